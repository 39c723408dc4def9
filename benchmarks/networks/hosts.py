"""A broker on each host: the speed against one broker, and what a host needs as they grow."""

import contextlib
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import psutil

from benchmarks.speed import NODES, steady, visits_a_second
from benchmarks.support.commands import scenario, srrw
from benchmarks.support.tables import heading, row
from broker_config.local import free_port

HOSTS, TOKENS, RUNS = 5, 1000, 3
SIZES, NODES_PER_HOST = (5, 20, 100), 4


def speed(brokers, handover):
    """So many tokens keep the machine busy, and the pace follows."""
    network = {"network": {"hosts": HOSTS, "brokers": brokers}} if brokers else {}
    timing = {"mode": "free", "slot_ms": 10}
    path = steady(NODES, TOKENS, handover, timing=timing, steps=1000, **network)
    return visits_a_second(srrw("run", path))


def speeds():
    heading("hand-overs", "no hosts", f"{HOSTS} hosts, one broker", f"{HOSTS} brokers", "ratio")
    for handover in ("unconfirmed", "confirmed"):
        runs = [[speed(kind, handover) for kind in (None, "one", "per-host")] for _ in range(RUNS)]
        plain, one, five = map(statistics.median, zip(*runs, strict=True))
        row(
            handover,
            *(f"{rate:,.0f} visits/s" for rate in (plain, one, five)),
            f"{five / max(plain, one):.2f}",
        )


@contextlib.contextmanager
def fleet(graph, hosts):
    """The bundles of a deployment with TLS, all on loopback. It yields their processes."""

    def start(*command):
        quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        process = stack.enter_context(psutil.Popen(command, **quiet))
        stack.callback(process.kill)
        return process

    ports = {}
    while len(ports) < hosts:
        ports.setdefault(free_port(), f"h{len(ports)}")
    tables = (
        f"[hosts.{name}]\naddress = '127.0.0.1'\nport = {port}\nnodes = 'rest'\n"
        for port, name in ports.items()
    )
    Path("hosts.toml").write_text(f"brokers = 'per-host'\n{''.join(tables)}")
    shutil.rmtree("deployment", ignore_errors=True)
    keys = {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40, "budget": 0}}
    tokens = {"initial": 30, "handover": "confirmed"}
    srrw("deploy", scenario(graph=graph, tokens=tokens, **keys), "--hosts=hosts.toml")
    with contextlib.ExitStack() as stack:
        brokers = []
        for folder in Path("deployment/brokers").absolute().glob("*/config"):
            for path in folder.glob("*.conf"):
                config = path.read_text().replace("/etc/srrw/broker", str(folder))
                path.write_text(f"{config}user root\n")
            brokers.append(start("sh", folder / "start.sh"))
        folders = Path("deployment/hosts").glob("*/config")
        nodes = [start(sys.executable, "-m", "node_daemon", folder) for folder in folders]
        yield brokers, nodes, start(sys.executable, "-m", "srrw", "monitor", "deployment")


def needs(processes):
    """The most connections and memory that one of them has."""
    connections = max(sum(bool(one.raddr) for one in each.net_connections()) for each in processes)
    return f"{connections}, {max(each.memory_info().rss for each in processes) / 1e6:.0f} MB"


def growth():
    heading("graph", "hosts", "a host's nodes", "its broker", "the monitor", "status")
    for hosts in SIZES:
        graphs = {
            f"4-regular, {NODES_PER_HOST} nodes a host": {
                "generator": "random_regular",
                "d": 4,
                "n": NODES_PER_HOST * hosts,
            },
            "complete, a node a host": {"generator": "complete", "n": hosts},
        }
        # A hundred hosts with all edges make 10,000 TLS connections, too many for two cores.
        for name, graph in list(graphs.items())[: 1 if hosts == 100 else None]:
            with fleet(graph, hosts) as (brokers, nodes, monitor):
                time.sleep(20 + hosts)
                status = srrw("status")
                online = sum(bool(node["online"]) for node in status["nodes"])
                seen = f"{online} online, {status['population']} tokens"
                row(name, hosts, *map(needs, (nodes, brokers, [monitor])), seen)


def main():
    speeds()
    print()
    growth()
