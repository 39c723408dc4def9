"""`srrw design` for [20, 40] on real graphs, checked once more on the scenario's own seed."""

import dataclasses
import time

from msgspec.structs import replace

from benchmarks.support.graphs import GENERATED, real, trapped
from benchmarks.support.tables import heading, row
from srrw.designer.search import DesignGoal, design, designed_model
from srrw.plan.certified_scenario import bare_spec
from srrw.simulator.simulation import pooled


def main():
    heading("graph", "result", "inside, by design", "inside, again", "seconds")
    for name, graph in (real() or GENERATED).items():
        model, started = (
            trapped(graph, corridor={"low": 20, "high": 40}).model(),
            time.perf_counter(),
        )
        result = design(model, DesignGoal())
        seconds = f"{time.perf_counter() - started:.0f}"
        if not result.found:
            row(name, f"refused; nearest {result.nearest_corridor}", "", "", seconds)
            continue
        model = designed_model(model, result, keep_steps=True)
        model = dataclasses.replace(
            model, scenario=replace(model.scenario, steps=1_000_000, warmup=100_000)
        )
        again = pooled(model, bare_spec(model), 4)[0].in_corridor
        kind = (
            f"{result.chosen.policy['name']}, "
            f"{'local' if result.chosen.is_local else 'with the monitor'}"
        )
        row(name, kind, f"{result.chosen.in_corridor:.2%}", f"{again:.2%}", seconds)
