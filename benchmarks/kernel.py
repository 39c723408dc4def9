"""The compiled simulator against the loop that a user could write in an hour. Best of five."""

import random
import time

from benchmarks.support.commands import on_cores, scenario, srrw
from benchmarks.support.tables import heading, row
from srrw.scenario.files import load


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


def rate(cores, *arguments, repeats=5):
    summaries = [srrw("simulate", *arguments, preexec_fn=on_cores(cores)) for _ in range(repeats)]
    assert not any("exploded" in summary["reasons"][0] for summary in summaries)
    return max(summary["token_steps"] / summary["seconds"] for summary in summaries)


def main():
    baseline = max(plain_loop() for _ in range(5))
    many = ("--runs", 4000, "--steps", 5000)
    one, two, single = rate(1, *many), rate(2, *many), rate(1, "--steps", 300_000)
    reference = rate(1, "--steps", 5000, "--engine", "reference")
    graph = {"generator": "random_regular", "d": 8, "n": 100_000}
    traps = {str(node): 0.5 for node in range(0, 100_000, 100)}
    path = scenario(
        graph=graph,
        traps=traps,
        policy={"fork_age": 400},
        tokens={"initial": 1000, "max_population": 200_000},
    )
    large = rate(1, path, "--runs", 20, "--steps", 5000, repeats=1)
    heading("measure", "million token-steps a second", "ratio", "target")
    row("plain Python loop", f"{baseline / 1e6:.2f}", 1, "")
    row("reference simulator", f"{reference / 1e6:.2f}", f"{reference / baseline:.2f}", "")
    row("kernel, 4,000 runs, one core", f"{one / 1e6:.0f}", f"{one / baseline:.0f}", 60)
    row(
        "kernel, one run with every step logged",
        f"{single / 1e6:.0f}",
        f"{single / baseline:.0f}",
        "",
    )
    row("two cores over one", f"{two / 1e6:.0f}", f"{two / one:.2f}", 1.7)
    row("cost at 100,000 nodes over 52", f"{large / 1e6:.0f}", f"{one / large:.1f}", "5 at most")
