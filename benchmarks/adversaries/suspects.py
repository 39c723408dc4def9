"""How often a silent trap is named, and how often an honest node is."""

from pathlib import Path

from benchmarks.support.tables import heading, row
from srrw.engines.simulator.simulation import one_run
from srrw.model.scenario.files import Source
from srrw.studies.certification.certify import by_theory_alone

STEPS = 3000
LOSSES = {"kind": "drop", "at": 0, "probability": 0.01}
CHURN = {"kind": "churn", "mean_steps_to_failure": 1000, "mean_steps_to_repair": 30}
BURST = {"kind": "drop", "at": 1500, "steps": 30, "probability": 0.3}
CASES = {
    "karate club, a leaf": ({"generator": "karate_club"}, "11", "lockstep", 100),
    "ring of 60": ({"generator": "cycle", "n": 60}, "30", "lockstep", 100),
    "star of 41, the hub": ({"generator": "star", "n": 40}, "0", "lockstep", 100),
    "tree of 255, a leaf": ({"generator": "balanced_tree", "r": 2, "h": 7}, "254", "lockstep", 100),
    "modular52, free mode": ({"generator": "modular52"}, "7", "free", 20),
}


def named(graph, mode, seeds, faults):
    tables = {"graph": graph, "steps": STEPS, "faults": faults, "timing": {"mode": mode}}
    tables |= {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}}
    tables |= {"tokens": {"initial": 30, "start": "1"}}
    certified = by_theory_alone(Source("suspects", tables, Path()).model())
    for seed in range(seeds):
        yield {one.node for one in one_run(certified.with_seed(seed)).suspects}


def main():
    heading("graph and trap", "seeds", "trap named", "another named", "any named with no trap")
    for name, (graph, node, mode, seeds) in CASES.items():
        trap = {"kind": "trap", "at": 0, "nodes": [node], "probability": 0.5, "silent": True}
        found = list(named(graph, mode, seeds, [LOSSES, trap]))
        # The stepped simulator follows the moves only under a silent trap, so it gets one of 0.
        calm = named(graph, mode, seeds, [LOSSES, BURST, CHURN, trap | {"probability": 0}])
        row(
            *(name, seeds, sum(node in nodes for nodes in found)),
            *(sum(bool(nodes - {node}) for nodes in found), sum(map(bool, calm))),
        )
