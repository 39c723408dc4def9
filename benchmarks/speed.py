"""The emulator against a bare relay on the same broker, and its size."""

import asyncio
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import networkx
import psutil

from benchmarks.support.commands import measured, scenario, srrw
from benchmarks.support.relays import aiomqtt_relay, raw_relay
from benchmarks.support.tables import heading, row
from broker_config.local import LocalBroker, choose

NODES, TOKENS, DEGREE = 100, 60, 8
FREE_SLOT_MS = 100


def steady(nodes, tokens=TOKENS, handover=None, **tables):
    """No traps and no forks, so the population stays as it is."""
    return scenario(
        graph={"generator": "random_regular", "d": DEGREE, "n": nodes},
        policy={"fork_probability": 0},
        tokens={"initial": tokens, "regenerate": False}
        | ({"handover": handover} if handover else {}),
        corridor={"low": tokens, "high": tokens, "budget": 0},
        **tables,
    )


def visits_a_second(summary):
    return summary["token_steps"] / summary["seconds"]


def lockstep(url, nodes):
    return statistics.median(
        visits_a_second(srrw("run", steady(nodes), "--broker", url)) for _ in range(3)
    )


def free(url, handover=None):
    """The most visits a second, as tokens are added, at which the stretch stays under 1.1."""
    best, tokens = 0, 400
    while True:
        shock = [{"kind": "shock", "at": 5, "to": tokens}]
        timing = {"mode": "free", "slot_ms": FREE_SLOT_MS}
        path = steady(NODES, handover=handover, timing=timing, faults=shock, steps=150)
        summary = srrw("run", path, "--broker", url)
        if summary["stretch"] >= 1.1:
            return best
        best, tokens = tokens * 1000 / FREE_SLOT_MS / summary["stretch"], round(tokens * 1.25)


def many_daemons():
    graph = {"generator": "random_regular", "d": DEGREE, "n": 2000}
    path = scenario(
        graph=graph,
        traps={"0": 0.5},
        policy={"fork_age": 400},
        tokens={"initial": TOKENS},
        steps=600,
    )
    output, seconds, memory = measured(
        ["-m", "srrw", "run", path, "--out=run", "--json", "--no-report"]
    )
    srrw("simulate", path, "--out=simulated")
    same = Path("run/population.csv").read_bytes() == Path("simulated/population.csv").read_bytes()
    return seconds - json.loads(output)["seconds"], memory, same


def idle_daemon(url):
    srrw(
        "deploy", scenario(graph={"edges": [[1, 2]]}, tokens={"regenerate": False}), "--broker", url
    )
    with psutil.Popen(
        [sys.executable, "-m", "node_daemon", "deployment/hosts/localhost/config/node-2.json"]
    ) as daemon:
        time.sleep(2)
        before = daemon.num_ctx_switches().voluntary
        time.sleep(15)
        wakes, memory = daemon.num_ctx_switches().voluntary - before, daemon.memory_info().rss / 1e6
        daemon.terminate()
    return wakes * 4, memory


def start_seconds(*arguments):
    def once():
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - started

    return min(once() for _ in range(10))


async def measure():
    graph = networkx.random_regular_graph(DEGREE, NODES, seed=1)
    neighbours = {node: list(graph[node]) for node in graph}
    async with LocalBroker(choose(None), Path()) as broker:
        baseline = await aiomqtt_relay(broker.port, neighbours, TOKENS)
        heading("measure", "result", "ratio")
        row(f"baseline on {broker.kind}", f"{baseline:,.0f} hops/s", 1)
        ceiling = await raw_relay(broker.port, neighbours, TOKENS)
        row("ceiling", f"{ceiling:,.0f} hops/s", f"{ceiling / baseline:.2f}")
        small = lockstep(broker.url, NODES)
        row(
            "lockstep, with monitor and log",
            f"{small:,.0f} visits/s",
            f"{small / baseline:.2f}",
        )
        sustained = free(broker.url)
        row(
            "free mode, stretch under 1.1",
            f"{sustained:,.0f} visits/s",
            f"{sustained / baseline:.2f}",
        )
        confirmed = free(broker.url, "confirmed")
        row(
            "the same with confirmed hand-overs, over that",
            f"{confirmed:,.0f} visits/s",
            f"{confirmed / sustained:.2f}",
        )
        large = lockstep(broker.url, 2000)
        row(
            "time a visit, 2,000 nodes over 100",
            f"{1e6 / large:.0f} and {1e6 / small:.0f} µs",
            f"{small / large:.2f}",
        )
        wakes, memory = idle_daemon(broker.url)
        row("an idle daemon", f"{memory:.1f} MB, {wakes} wake-ups a minute", "")


def main():
    asyncio.run(measure())
    ready, memory, same = many_daemons()
    result = (
        f"{ready:.1f} s to start and stop, {memory:,.0f} MB, "
        f"{'same as' if same else 'UNLIKE'} the simulator"
    )
    row("2,000 daemons", result, "")
    short, long = (
        measured(["-m", "srrw", "run", "--steps", steps, "--no-report"])[2]
        for steps in (2000, 20_000)
    )
    row(
        "memory, 20,000 steps over 2,000",
        f"{long:.0f} and {short:.0f} MB",
        f"{long / short:.2f}",
    )
    helping, bare = start_seconds("-m", "srrw", "--help"), start_seconds("-c", "pass")
    row(
        "`srrw --help` over bare Python",
        f"{helping * 1000:.0f} and {bare * 1000:.0f} ms",
        f"{helping / bare:.1f}",
    )
