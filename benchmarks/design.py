"""`srrw design --local-only` for [20, 40], checked once more on the scenario's own seed."""

import time

from benchmarks.support.graphs import GENERATED, NAMED_TRAPS, SLOW, real, trapped, with_named_traps
from benchmarks.support.tables import heading, row
from srrw.engines.simulator.simulation import pooled
from srrw.model.plan.certified_scenario import bare_spec
from srrw.studies.design.acceptance import DesignGoal
from srrw.studies.design.answer import designed_model
from srrw.studies.design.search import design
from srrw.views.report.terminal import keys_text

CORRIDOR = {"low": 20, "high": 40}


def cases():
    for name, graph in ((real() or GENERATED) | SLOW).items():
        yield name, trapped(graph, corridor=CORRIDOR)
    for name, (nodes, *_) in NAMED_TRAPS.items():
        yield f"{name}, {len(nodes)} traps apart", with_named_traps(name, corridor=CORRIDOR)


def share_inside(model):
    long = model.changed(steps=1_100_000, warmup=100_000)
    return f"{pooled(long, bare_spec(long), 4)[0].in_corridor:.2%}"


def main():
    heading("graph", "policy", "inside", "forks a step", "seconds", "`credit` as it comes")
    for name, source in cases():
        model, started = source.model(), time.perf_counter()
        result = design(model, DesignGoal(local_only=True))
        seconds = f"{time.perf_counter() - started:.0f}"
        default = share_inside(source.changed([(["policy", "name"], "credit")]).model())
        if not result.found:
            row(name, f"refused: {result.reasons[0]}", "", "", seconds, default)
            continue
        inside = share_inside(designed_model(model, result, keep_steps=False))
        keys = result.chosen.policy
        shown = keys_text(keys) if keys["name"] == "credit" else keys["name"]
        shown += ", scaled" * ("scale_fork_age" in keys)
        row(name, shown, inside, f"{result.chosen.forks_per_step:.3f}", seconds, default)
