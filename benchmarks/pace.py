"""Free mode in virtual time against the stepped model, on slow networks and other graphs."""

import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.support.tables import heading, row
from srrw.engines.simulator.simulation import pooled
from srrw.engines.virtual.engine import true_steps
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.scenario.files import Source
from srrw.studies.certification.certify import by_theory_alone

RUNS, VISITS, WARMUP_STEPS = 6, 100_000, 300

MODULAR = {"graph": {"generator": "modular52"}, "traps": {"51": 0.5, "52": 0.5}}
RING = {"graph": {"generator": "cycle", "n": 30}, "traps": {"15": 0.5}}
STAR = {"graph": {"generator": "star", "n": 30}, "traps": {"7": 0.5}}
LARGE = {
    "graph": {"generator": "random_regular", "d": 8, "n": 1000},
    "traps": {str(node): 0.5 for node in range(50, 1000, 50)},
}
SLOW = {"latency_ms": 150, "jitter_ms": 75}
LIMITED = {"broker_messages_per_s": 120}
"""Two moves a slot, with the four reports that go with them."""

HOST = [str(node) for node in range(1, 52, 8)]
SLOW_LINK = {"kind": "delay", "at": 0, "delay_ms": 500, "edges": [[1, 3]]}


def cases():
    for age in (6, 12, 55):
        yield f"modular52, θ = {age}", "3 slots ± 1.5", MODULAR, age, SLOW, []
        yield f"modular52, θ = {age}", "2 moves a slot", MODULAR, age, LIMITED, []
    for name, tables, age in (("ring", RING, 8), ("star", STAR, 20), ("1,000 nodes", LARGE, 90)):
        yield name, "3 slots ± 1.5", tables, age, SLOW, []
        yield name, "2 moves a slot", tables, age, LIMITED, []
    graph = scenario(MODULAR, 12).graph
    edges = [[node, other] for node in HOST for other, _ in graph.neighbours(node)]
    faults = {
        "one link of 10 slots": SLOW_LINK | {"edges": edges[:1]},
        "a host of 7 nodes, with links of 3 slots": SLOW_LINK | {"delay_ms": 150, "edges": edges},
        "a host of 7 nodes, at half speed": {"kind": "clock", "at": 0, "rate": 0.5, "nodes": HOST},
    }
    for name, fault in faults.items():
        yield "modular52, θ = 12", name, MODULAR, 12, {"latency_ms": 2, "jitter_ms": 2}, [fault]


def scenario(tables, age, **more):
    return Source("pace", tables | {"policy": {"fork_age": age}} | more, Path()).model()


def mean_of_a_run(job):
    """Over slots, after a warm-up in steps."""
    tables, age, keys, run = job
    steps = counted_visits = slots = total = 0
    for population, _, visits in true_steps(by_theory_alone(scenario(tables, age, **keys)), run):
        steps += visits / population if population else 1
        if steps > WARMUP_STEPS:
            counted_visits, slots, total = counted_visits + visits, slots + 1, total + population
        if counted_visits >= VISITS:
            return total / slots
    raise AssertionError("a network has no last step")


def main():
    heading("graph", "network", "stepped", "virtual time", "ratio")
    with ProcessPoolExecutor() as pool:
        for name, network, tables, age, timing, faults in cases():
            model = scenario(tables, age, steps=200_000, warmup=2000)
            stepped = pooled(model, bare_spec(model, (1, 1)), 8)[0].mean_population
            keys = {
                "steps": 10**9,
                "timing": {"mode": "free", **timing},
                "tokens": {"initial": round(stepped)},
                "faults": faults,
            }
            means = list(pool.map(mean_of_a_run, [(tables, age, keys, n) for n in range(RUNS)]))
            mean, error = statistics.fmean(means), statistics.stdev(means) / RUNS**0.5
            ratio = f"{mean / stepped:.3f} ± {error / stepped:.3f}"
            row(name, network, f"{stepped:.1f}", f"{mean:.1f}", ratio)
