"""Ten minutes of churn, partitions and broker kills, on a machine whose cores are all busy."""

import contextlib
import time
from collections import defaultdict
from pathlib import Path

import psutil
import tomli_w

from benchmarks.support.commands import busy_cores, result, start
from benchmarks.support.tables import heading, row

STEPS, SLOT_MS = 24_000, 25


def scenario():
    churn = {"mean_steps_to_failure": 2000, "mean_steps_to_repair": 60}
    faults = [{"kind": "churn", "nodes": [5, 10, 15, 30, 35, 49], **churn}]
    for at in range(1000, STEPS, 2000):
        faults.append({"kind": "partition", "at": at, "nodes": list(range(1, 14)), "steps": 80})
        faults.append({"kind": "broker_crash", "at": at + 700, "down_ms": 500})
    return {
        "steps": STEPS,
        "graph": {"generator": "modular52"},
        "traps": {"51": 0.5, "52": 0.5},
        "policy": {"name": "wac"},
        "timing": {"mode": "free", "slot_ms": SLOT_MS},
        "faults": faults,
    }


def main():
    with busy_cores():
        soak()


def soak():
    Path("soak.toml").write_text(tomli_w.dumps(scenario()))
    process = start("run", "soak.toml")
    sizes = defaultdict(list)
    for _ in range(20):
        time.sleep(STEPS * SLOT_MS / 1000 / 20 - 0.1)
        for child in psutil.Process(process.pid).children():
            with contextlib.suppress(psutil.Error):
                words = child.cmdline()
                if "monitor_process" in " ".join(words):
                    sizes["the monitor"].append(child.memory_info().rss)
                elif "node_daemon" in words and len(words) > 4:
                    sizes[f"{len(words) - 3} daemons, from {words[3]}"].append(
                        child.memory_info().rss
                    )
    summary = result(process)
    heading("process", "MB after 1 min", "after 5 min", "after 10 min", "10 min / 5 min")
    for name, samples in sizes.items():
        shown = (f"{samples[at] / 1e6:.1f}" for at in (1, 9, -1))
        row(name, *shown, f"{samples[-1] / samples[9]:.3f}")
    gains = ("initial", "forks", "regenerations", "inserted")
    endings = ("deaths", "terminations", "removed", "lost", "final_population")
    imbalance = sum(summary[key] for key in gains) - sum(summary[key] for key in endings)
    print(f"\n{len(summary['recoveries'])} faults; out of balance by {imbalance}")
    print(
        {key: summary[key] for key in (*gains, *endings, "missing_reports", "verdict", "reasons")}
    )
