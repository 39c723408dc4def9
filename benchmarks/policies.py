"""All policies on the corridor [5, 9].

Parameters were chosen on modular52 with the seed 11, and are judged here on the seeds from 100.
On the second graph, only `wac` is tuned again, by `srrw design`.
"""

import math
import statistics
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

from benchmarks.support.tables import heading, row
from srrw.engines.simulator.simulation import pooled
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.scenario.files import Source
from srrw.studies.design.acceptance import DesignGoal
from srrw.studies.design.search import design

RUNS, LEARNING_STEPS, CALM_STEPS, SHOCK_EVERY = 100, 20_000, 40_000, 3000

GRAPHS = {
    "modular52": ({"generator": "modular52"}, {"51": 0.5, "52": 0.5}),
    "small world, 60 nodes": (
        {"generator": "connected_watts_strogatz", "n": 60, "k": 6, "p": 0.3},
        {"0": 0.5},
    ),
}
_HYSTERESIS = {
    "name": "hysteresis",
    "fork_age": 5,
    "terminate_age": 10,
    "terminate_probability": 0.25,
}
_LOCAL = {
    "regime": "local",
    "horizon": 25,
    "switch_low": 1,
    "switch_high": 40,
    "fork_probability": 0.2,
}
POLICIES = {
    "`hysteresis`, monitor": _HYSTERESIS,
    "`hysteresis`, monitor, at [6, 8]": _HYSTERESIS | {"switch_low": 6, "switch_high": 8},
    "`wac`": None,
    "`wac`, scaled": {"fork_age": 58, "fork_probability": 0.243, "scale_fork_age": True},
    "`table`, rising with age": {
        "name": "table",
        "fork_probability": [[40, 0.0375], [52, 0.1], [68, 0.3]],
    },
    "`hysteresis`, local": _HYSTERESIS | {"fork_age": 1, "terminate_age": 1} | _LOCAL,
    "`census`": {"name": "census"},
    "`conserve`, `learn = false`": {
        "name": "conserve",
        "learn": False,
        "target": 9,
        "gain": 0.3,
        "horizon": 60,
    },
    "`conserve`": {"name": "conserve"},
    "`create_if_late`": {"name": "create_if_late", "create_age": 90, "create_probability": 1},
    "`credit`": {"name": "credit"},
    "`credit`, tuned": {"name": "credit", "target": 9.8, "gain": 0.016, "learning_rate": 0},
}


def model_of(graph, policy, **tables):
    document = {"graph": GRAPHS[graph][0], "traps": GRAPHS[graph][1], "policy": policy}
    return Source(
        "benchmark", document | {"corridor": {"low": 5, "high": 9}} | tables, Path()
    ).model()


def summary_of(graph, policy, **tables):
    model = model_of(graph, policy, **tables)
    return pooled(model, bare_spec(model), 1)[0]


def one_seed(graph, policy, seed):
    early = summary_of(graph, policy, seed=seed, steps=5000, warmup=500)
    calm = summary_of(
        graph, policy, seed=seed, steps=LEARNING_STEPS + CALM_STEPS, warmup=LEARNING_STEPS
    )
    shocks = [
        {"kind": "shock", "at": LEARNING_STEPS + n * SHOCK_EVERY, "to": (1, 18)[n % 2]}
        for n in range(6)
    ]
    shaken = summary_of(
        graph, policy, seed=seed, steps=LEARNING_STEPS + 6 * SHOCK_EVERY, faults=shocks
    )
    steps = [min(one.steps or SHOCK_EVERY, SHOCK_EVERY) for one in shaken.recoveries]
    recoveries = statistics.fmean(steps[0::2]), statistics.fmean(steps[1::2])
    return (
        calm.in_corridor,
        early.in_corridor,
        calm.mean_population,
        calm.forks / calm.steps,
        *recoveries,
    )


def main():
    heading(
        "graph",
        "policy",
        "inside",
        "in steps 500 to 5,000",
        "visits a step",
        "forks a step",
        "back from 1",
        "back from 18",
    )
    with ProcessPoolExecutor() as pool:
        for graph, (name, policy) in product(GRAPHS, POLICIES.items()):
            policy = (
                policy
                or design(model_of(graph, {}, seed=11), DesignGoal(local_only=True))
                .trials[0]
                .policy
            )
            columns = list(
                zip(
                    *pool.map(one_seed, [graph] * RUNS, [policy] * RUNS, range(100, 100 + RUNS)),
                    strict=True,
                )
            )
            inside, early, visits, forks, up, down = map(statistics.fmean, columns)
            error = statistics.stdev(columns[0]) / math.sqrt(RUNS)
            row(
                graph,
                name,
                f"{inside:.1%} ± {error:.1%}",
                f"{early:.1%}",
                f"{visits:.1f}",
                f"{forks:.3f}",
                f"{up:.0f}",
                f"{down:.0f}",
            )
