"""What the guard keeps under floods, what it costs without one, and how soon a flooder is named."""

import math
import statistics
from pathlib import Path

from benchmarks.support.tables import heading, row
from srrw.engines.simulator.repeats import Repeats
from srrw.engines.simulator.simulation import one_run
from srrw.model.scenario.files import Source
from srrw.studies.certification.certify import by_theory_alone

GRAPHS = {
    "modular52": ({"generator": "modular52"}, {"51": 0.5, "52": 0.5}),
    "karate club": ({"generator": "karate_club"}, {"16": 0.5}),
    "ring of 60": ({"generator": "cycle", "n": 60}, {"20": 0.3, "45": 0.3}),
}
FORGED_RATES = (0.2, 0.5, 1, 1.5, 3, 30)
LOSSES = {"kind": "drop", "at": 0, "probability": 0.01}
CHURN = {"kind": "churn", "mean_steps_to_failure": 1000, "mean_steps_to_repair": 30}


def certified(name, *, guard, **keys):
    tables = dict(zip(("graph", "traps"), GRAPHS[name], strict=True))
    tables |= {"policy": {"name": "credit", "guard": guard}, "corridor": {"low": 20, "high": 40}}
    tables |= {"steps": 4000, "warmup": 500}
    return by_theory_alone(Source("rogues", tables | keys, Path()).model())


def busiest(name):
    graph, traps = certified(name, guard=False).model.graph, GRAPHS[name][1]
    return max(
        (one for one in graph.names if one not in traps),
        key=lambda one: graph.stationary[graph.index[one]],
    )


def flood(name, rate, **keys):
    return {"kind": "flood", "at": 500, "nodes": [busiest(name)], "tokens_per_step": rate} | keys


def shares(name, runs, **keys):
    repeats = Repeats(certified(name, **keys))
    repeats.add(range(runs))
    return repeats.shares


def inside(name, runs, **keys):
    return statistics.fmean(shares(name, runs, **keys))


def named(name, seeds, mode, faults):
    scenario = certified(name, guard=True, steps=1000, timing={"mode": mode}, faults=faults)
    return [
        {one.node for one in one_run(scenario.with_seed(seed)).suspects} for seed in range(seeds)
    ]


def main():
    heading("graph", "cost, in points", "5 a step", "guarded", "in free mode", "forged, at worst")
    for name in GRAPHS:
        pairs = zip(*(shares(name, 2000, guard=guard) for guard in (False, True)), strict=True)
        costs = [100 * (without - guarded) for without, guarded in pairs]
        error, five = statistics.stdev(costs) / math.sqrt(len(costs)), [flood(name, 5)]
        share, rate = min(
            (inside(name, 10, guard=True, faults=[flood(name, rate, forged=True)]), rate)
            for rate in FORGED_RATES
        )
        row(
            *(name, f"{statistics.fmean(costs):.2f} ± {error:.2f}"),
            f"{inside(name, 2, guard=False, faults=five):.1%}",
            f"{inside(name, 20, guard=True, faults=five):.1%}",
            f"{inside(name, 2, guard=True, faults=five, timing={'mode': 'free'}):.1%}",
            f"{share:.1%} at {rate:g} a step",
        )
    print()
    heading("graph", "mode", "seeds", "flooder named", "another named")
    for name, mode in [*((name, "lockstep") for name in GRAPHS), ("karate club", "free")]:
        # The flooder is spared by no fault, so it is also down at times.
        found = named(name, 100, mode, [LOSSES, CHURN, flood(name, 1, at=0)])
        node = busiest(name)
        row(
            name,
            mode,
            100,
            sum(node in one for one in found),
            sum(bool(one - {node}) for one in found),
        )
