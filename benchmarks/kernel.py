"""The compiled simulator against the loop that a user could write in an hour. Best of five."""

import os
import random
import time
from pathlib import Path

from benchmarks.support.commands import on_cores, scenario, srrw
from benchmarks.support.tables import heading, row
from srrw.model.scenario.files import load
from srrw.results.runlog.folder import finish_run

ROOT = Path(__file__).parents[1]
MODULES = os.pathsep.join([str(ROOT), str(ROOT / "examples")])


def plain_loop(steps=30_000):
    """Token-steps a second for the demo, over adjacency lists."""
    graph = load("demo").graph
    neighbours = [
        [graph.index[other] for other, _ in graph.neighbours(name)] for name in graph.names
    ]
    traps, last = {graph.index["51"], graph.index["52"]}, [-1] * len(neighbours)
    tokens, visits, started = [0], 0, time.perf_counter()
    for step in range(steps):
        following = []
        for node in tokens:
            copies = 1
            if node in traps:
                copies = random.random() >= 0.5
            elif step - last[node] >= 12 and random.random() < 0.25:
                copies = 2
            for _ in range(copies):
                following.append(node if random.random() < 0.5 else random.choice(neighbours[node]))
        for node in tokens:
            last[node] = step
        visits += len(tokens)
        tokens = following or [0]
    return visits / (time.perf_counter() - started)


class Waiting:
    """The demo's rule as a plain class."""

    def __init__(self, place):
        pass

    def decide(self, arrival):
        return (0.25 if arrival.age >= 12 else 0.0), 0.0


def rate(cores, *arguments, repeats=5):
    """Compiling a policy and certifying are not timed."""
    options = {"preexec_fn": on_cores(cores), "env": os.environ | {"PYTHONPATH": MODULES}}
    summaries = [srrw("simulate", *arguments, "--budget=0", **options) for _ in range(repeats)]
    assert not any("exploded" in summary["reasons"][0] for summary in summaries)
    return max(summary["token_steps"] / summary["seconds"] for summary in summaries)


def policy(name):
    return f"--set=policy.name={name}", "--corridor", 20, 40


def runs(count):
    return "--runs", count, "--steps", 5000


def deriving_over_stepping():
    srrw("simulate", "--steps", 3_000_000, "--budget=0", "--out", "long", preexec_fn=on_cores(1))
    times = []
    for _ in range(5):
        started = time.perf_counter()
        stepping = finish_run(Path("long")).summary.seconds
        times.append(time.perf_counter() - started)
    return min(times) / stepping


def main():
    baseline = max(plain_loop() for _ in range(5))
    heading("measure", "million token-steps a second", "ratio")

    def show(name, *arguments):
        speed = rate(1, *arguments)
        row(name, f"{speed / 1e6:.3g}", f"{speed / baseline:.2g}")
        return speed

    row("plain Python loop", f"{baseline / 1e6:.2f}", 1)
    one = show("`wac`", *runs(4000))
    show("`wac`, one run with every step logged", "--steps", 300_000)
    show("`wac`, 6 nodes in churn", "churn", *runs(2000))
    churn = "--set=faults=[{kind='churn',mean_steps_to_failure=800,mean_steps_to_repair=15}]"
    show("`wac`, all nodes in churn", "churn", churn, *runs(1000))
    show("`credit`", *policy("credit"), *runs(1000))
    show("`create_if_late`", *policy("create_if_late"), *runs(1000))
    show("`compiled_policy.py`", *policy("compiled_policy:Patient"), *runs(1000))
    show("a plain class with the rule of `wac`", *policy("benchmarks.kernel:Waiting"), *runs(20))
    show("`own_policy.py`, a plain class", *policy("own_policy:Patient"), *runs(20))
    show("`wac` in the reference simulator", "--engine", "reference", *runs(2))
    two = rate(2, *runs(4000))
    row("two cores over one", f"{two / 1e6:.0f}", f"{two / one:.2f}")
    path = scenario(
        graph={"generator": "random_regular", "d": 8, "n": 100_000},
        traps={str(node): 0.5 for node in range(0, 100_000, 100)},
        policy={"fork_age": 400},
        tokens={"initial": 1000, "max_population": 200_000},
    )
    large = rate(1, path, *runs(20), repeats=1)
    row("cost at 100,000 nodes over 52", f"{large / 1e6:.0f}", f"{one / large:.1f}")
    row("deriving a long run's files over its steps", "", f"{deriving_over_stepping():.1f}")
