"""Ten tokens of 16 MB over both brokers, beside a bare relay that moves the same messages."""

import asyncio
import json
import random
from pathlib import Path

import networkx as nx

from benchmarks.support.commands import measured, scenario
from benchmarks.support.relays import aiomqtt_relay
from benchmarks.support.tables import heading, row
from broker_config import mosquitto, nats
from broker_config.local import KINDS, LocalBroker

SIZE, TOKENS = 16_000_000, 10
GRAPH = nx.random_regular_graph(4, 20, seed=1)


def run(kind, mode, steps):
    """Megabytes a second, and the peak memory of all processes."""
    tables = {
        "graph": {"edges": [list(edge) for edge in GRAPH.edges]},
        "tokens": {"initial": TOKENS, "max_payload_bytes": SIZE, "payload_file": "model.bin"},
        "policy": {"fork_probability": 0},
        "corridor": {"low": TOKENS, "high": TOKENS, "budget": 0},
        "timing": {"mode": mode},
    }
    tables["tokens"]["regenerate"] = False
    command = ["-m", "srrw", "run", scenario(steps=steps, **tables), "--broker", kind]
    output, _, peak = measured([*command, "--json", "--no-report"])
    summary = json.loads(output)
    assert summary["final_population"] == TOKENS, summary["reasons"]
    return summary["bytes_moved"] / summary["seconds"] / 1e6, peak


async def relay(kind, payload, qos):
    """On a broker that is told to take such messages whole."""
    mosquitto._TUNING = mosquitto._TUNING.replace("max_packet_size", "# max_packet_size")
    usual = nats.local_config
    nats.local_config = lambda *given: usual(*given) + "max_payload: 32MB\n"
    try:
        async with LocalBroker(kind, Path(), queue_bytes=64 * SIZE) as broker:
            neighbours = {node: list(GRAPH[node]) for node in GRAPH}
            return await aiomqtt_relay(broker.port, neighbours, TOKENS, payload, qos) * SIZE / 1e6
    finally:
        nats.local_config = usual


def main():
    Path("model.bin").write_bytes(payload := random.Random(1).randbytes(SIZE))
    heading("broker", "mode", "MB/s", "bare relay", "ratio", "peak MB at 50 and 200 steps")
    for kind in KINDS:
        for mode, qos in (("lockstep", 0), ("free", 1)):
            bare = asyncio.run(relay(kind, payload, qos))
            (_, early), (rate, late) = (run(kind, mode, steps) for steps in (50, 200))
            row(
                kind,
                mode,
                f"{rate:.0f}",
                f"{bare:.0f}",
                f"{rate / bare:.2f}",
                f"{early:.0f}, {late:.0f}",
            )
