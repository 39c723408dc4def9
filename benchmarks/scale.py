"""The time and memory of a certificate as graphs grow. Each has about 100 to 200 tokens."""

import json

from benchmarks.support.commands import measured, scenario
from benchmarks.support.tables import heading, row

FAMILIES = {"random_regular": {"d": 8}, "barabasi_albert": {"m": 4}}


def main():
    heading("graph", "nodes", "tails", "seconds", "over 2,000 nodes", "MB", "forecast mean")
    for generator, arguments in FAMILIES.items():
        first = None
        for nodes in (2000, 20_000, 100_000):
            traps = {str(node): 0.5 for node in range(100, nodes, 200)}
            path = scenario(
                graph={"generator": generator, "n": nodes, **arguments},
                traps=traps,
                policy={"fork_age": nodes // 20},
            )
            output, seconds, memory = measured(["-m", "srrw", "certify", path, "--json"])
            certificate, first = json.loads(output), first or seconds
            mean = "{mean:.1f} ± {mean_error:.1f}".format_map(certificate["forecast"])
            tails = "sampled" if certificate["sampled_nodes"] else "exact"
            row(
                generator,
                f"{nodes:,}",
                tails,
                f"{seconds:.1f}",
                f"{seconds / first:.1f}",
                f"{memory:.0f}",
                mean,
            )
