"""Half an hour of a real deployment, with a full disk and a rotated key. It needs root."""

import contextlib
import errno
import shutil
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import psutil

from benchmarks.support.commands import result, scenario, srrw, start
from benchmarks.support.tables import heading, row
from broker_config.local import free_port
from srrw.results.ledger.counters import ENDINGS, GAINS

TABLES = {
    "graph": {"generator": "karate_club"},
    "traps": {"5": 0.3, "24": 0.3},
    "policy": {"name": "credit"},
    "corridor": {"low": 20, "high": 40},
}
HOSTS = ("a", "b", "c")


class Fleet:
    def __init__(self, stack):
        self.stack, self.processes, self.metrics_port = stack, {}, free_port()
        hosts = "".join(f"[hosts.{one}]\naddress = '127.0.0.1'\nnodes = 'rest'\n" for one in HOSTS)
        Path("hosts.toml").write_text(f"port = {free_port()}\n{hosts}")
        srrw("deploy", scenario(**TABLES), "--hosts", "hosts.toml")
        Path("disk").mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", "disk"], check=True)
        stack.callback(subprocess.run, ["umount", "disk"], check=True)
        for name in ("broker", *HOSTS):
            self.roll_out(name)
        options = ("--out=disk/run", "--resume", "--log-mb=16", "--metrics", self.metrics_port)
        self.monitor = stack.enter_context(start("monitor", "deployment", *options))
        stack.callback(self.monitor.kill)

    def roll_out(self, name):
        if old := self.processes.get(name):
            old.terminate()
            old.wait()
        bundle = "broker" if name == "broker" else f"hosts/{name}"
        shutil.rmtree(name, ignore_errors=True)
        shutil.copytree(f"deployment/{bundle}/config", name)
        for path in Path(name).glob("*.conf"):
            text = path.read_text().replace("/etc/srrw/broker", str(Path(name).absolute()))
            path.write_text(f"{text}user root\n")
        command = [sys.executable, "-m", "node_daemon", name]
        if name == "broker":
            command = ["sh", "broker/start.sh"]
        process = self.stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self.stack.callback(process.kill)
        self.processes[name] = process

    def fill_the_disk(self):
        try:
            with Path("disk/filler").open("wb", buffering=0) as file:
                while True:
                    file.write(bytes(4096))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise

    def rotate(self):
        srrw("deploy", "--rotate", "1")
        self.roll_out("broker")

    def look(self):
        with urllib.request.urlopen(f"http://127.0.0.1:{self.metrics_port}/metrics") as page:
            metrics = dict(line.rsplit(" ", 1) for line in page.read().decode().splitlines())
        sizes = (
            psutil.Process(one.pid).memory_info().rss for one in (self.monitor, self.processes["c"])
        )
        return (
            *(f"{float(metrics[f'srrw_{key}']):g}" for key in ("population", "log_failing")),
            "; ".join(srrw("status")["problems"]) or "ok",
            *(f"{size / 1e6:.1f}" for size in sizes),
        )


def main():
    with contextlib.ExitStack() as stack:
        fleet, started = Fleet(stack), time.monotonic()
        events = {
            6: ("the disk is filled", fleet.fill_the_disk),
            14: ("it is freed", Path("disk/filler").unlink),
            18: ("node 1's key is rotated, and the broker rolled out", fleet.rotate),
            20: ("its host is rolled out", lambda: fleet.roll_out("b")),
            30: ("the end", lambda: None),
        }
        heading(
            "minute", "population", "log failing", "status", "monitor, MB", "11 nodes, MB", "then"
        )
        for minute, (text, action) in events.items():
            time.sleep(started + 60 * minute - time.monotonic())
            row(minute, *fleet.look(), text)
            action()
        fleet.monitor.terminate()
        summary = result(fleet.monitor)
        print(f"\nthe log gives the same summary: {srrw('check', 'disk/run') == summary}")
    imbalance = sum(summary[key] for key in GAINS) - sum(summary[key] for key in ENDINGS)
    print(f"out of balance by {imbalance - summary['final_population']}")
    print(
        {
            key: summary[key]
            for key in ("verdict", "reasons", "unlogged", "gaps", "rejected", "lost")
        }
    )
