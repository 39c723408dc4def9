"""The time and memory of a certificate as graphs grow. It is timed with and without simulation."""

import json

from benchmarks.support.commands import measured, scenario
from benchmarks.support.tables import heading, row

FAMILIES = {"random_regular": {"d": 8}, "barabasi_albert": {"m": 4}}


def main():
    heading("graph", "nodes", "tails", "theory alone, s", "in all, s", "ratio", "MB", "guaranteed")
    for generator, arguments in FAMILIES.items():
        for nodes in (2000, 20_000, 100_000):
            traps = {str(node): 0.5 for node in range(100, nodes, 200)}
            path = scenario(
                graph={"generator": generator, "n": nodes, **arguments},
                traps=traps,
                policy={"fork_age": min(nodes // 200, 400)},
            )
            command = ["-m", "srrw", "certify", path, "--json"]
            _, baseline, _ = measured([*command, "--budget=0"])
            output, seconds, memory = measured(command)
            certificate = json.loads(output)
            guarantee = certificate["guarantee"]
            row(
                *(generator, f"{nodes:,}", "sampled" if certificate["sampled_nodes"] else "exact"),
                *(
                    f"{baseline:.1f}",
                    f"{seconds:.1f}",
                    f"{seconds / baseline:.1f}",
                    f"{memory:.0f}",
                ),
                f"{guarantee['in_corridor']:.1%}" if guarantee else "none",
            )
