"""`credit` with its defaults on the karate club: against every pair of traps, and on a broker."""

import statistics
from itertools import combinations
from pathlib import Path

from benchmarks.support.commands import result, scenario, settings, start
from benchmarks.support.tables import heading, row
from srrw.engines.simulator.simulation import pooled
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.scenario.files import Source

RUNS, STEPS, WARMUP = 4, 4000, 200


def tables(traps):
    return {
        "graph": {"generator": "karate_club"},
        "traps": {str(node): 0.3 for node in traps},
        "policy": {"name": "credit"},
        "corridor": {"low": 20, "high": 40, "budget": 0},
        "steps": STEPS,
        "warmup": WARMUP,
    }


def stepped(traps):
    model = Source("karate", tables(traps), Path()).model()
    return pooled(model, bare_spec(model), 50)[0].in_corridor


def on_a_broker(traps):
    keys = scenario(**tables(traps)), *settings(timing__mode="free", timing__slot_ms=20)
    runs = [start("run", *keys, "--seed", seed) for seed in range(RUNS)]
    shares = [result(run)["in_corridor"] for run in runs]
    return f"{statistics.fmean(shares):.1%} ± {statistics.stdev(shares) / RUNS**0.5:.1%}"


def main():
    shares = {pair: stepped(pair) for pair in combinations(range(34), 2)}
    ranked = sorted(shares, key=shares.get)
    cases = {"none": (), "the median pair": ranked[len(ranked) // 2], "the worst pair": ranked[0]}
    heading("traps", "stepped model", "real broker, free mode")
    for name, traps in cases.items():
        row(f"{name} {traps or ''}", f"{stepped(traps):.1%}", on_a_broker(traps))
