"""A week of a deployment in virtual time, with churn, outages and the monitor's real log."""

import random
from collections import Counter
from pathlib import Path

import msgspec
import psutil

from benchmarks.support.tables import heading, row
from node_daemon.core.messages import EventCounts
from srrw.engines.virtual.network import VirtualNetwork
from srrw.model.scenario.files import Source
from srrw.results.ledger.counters import ENDINGS, GAINS
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.folder import examine
from srrw.results.runlog.log import file_number, log_files
from srrw.results.runlog.monitor_log import Keeping, MonitorLog
from srrw.studies.certification.certify import by_theory_alone

DAYS, SLOTS_A_MINUTE = 7, 240
KEEPING = Keeping(32_000_000)
TABLES = {
    "graph": {"generator": "cycle", "n": 6},
    "traps": {"5": 0.1},
    "policy": {"name": "credit"},
    "corridor": {"low": 5, "high": 13, "budget": 0},
    "timing": {"mode": "free", "slot_ms": 250, "latency_ms": 20, "jitter_ms": 10},
}


class Fleet:
    def __init__(self):
        certified = by_theory_alone(Source("week", TABLES, Path()).model())
        header = records.Header(records.VERSION, "deployment", certified.spec, {}, [], line=1)
        header.endless, header.open_slots = True, KEEPING.open_slots
        self.audit = Audit(header)
        self.log = MonitorLog(Path("run"), self.audit, b"", KEEPING)
        self.made, self.faults, self.dice = EventCounts(), Counter(), random.Random(1)
        self.network = VirtualNetwork(
            certified, on_record=self.log.write, on_report=self.count, audit=self.audit
        )
        self.slot = 0

    def count(self, report):
        self.made += EventCounts.of(report.visits, report.removed)

    def minute(self, *, with_faults=True):
        """On average a node crashes every 5 minutes, and broker and monitor every 4 hours."""
        network, dice = self.network, self.dice
        draw = dice.random() if with_faults else 1
        if draw < 1 / 240:
            self.faults["broker"] += 1
            network.crash_brokers(dice.uniform(1, 50))
        elif draw < 2 / 240:
            self.faults["monitor"] += 1
            network.crash_monitor(dice.uniform(1, 50))
        elif draw < 2 / 240 + 1 / 5:
            self.faults["node"] += 1
            network.crash_node(dice.choice(sorted(network.nodes)), dice.uniform(4, 200))
        self.slot += SLOTS_A_MINUTE
        network.run_until(self.slot)
        self.log.flush()

    def knows_every_token(self):
        """Compared at a moment with no message on its way."""
        self.minute(with_faults=False)
        later = 0
        while self.network.undelivered:
            self.network.run_until(self.slot + (later := later + 0.01))
        held = [one.token for node in self.network.nodes.values() for one in node.core.tokens]
        return sorted(held) == sorted(self.audit.ledger.alive)


def main():
    fleet = Fleet()
    heading("day", "memory, MB", "checkpoint, MB", "log, MB", "files so far", "tokens agree")
    for day in range(1, DAYS + 1):
        for _ in range(24 * 60 - 1):
            fleet.minute()
        agrees, files = fleet.knows_every_token(), log_files(Path("run"))
        sizes = (
            psutil.Process().memory_info().rss,
            len(msgspec.json.encode(fleet.audit.checkpoint())),
            sum(path.stat().st_size for path in files if path.exists()),
        )
        row(day, *(f"{size / 1e6:.1f}" for size in sizes), file_number(files[-1]), agrees)
    fleet.network.stop()
    fleet.log.close(records.End("finished", 0.0))
    summary = examine(Path("run")).summary
    gained, ended = (sum(getattr(summary, key) for key in keys) for keys in (GAINS, ENDINGS))
    print(f"\n{summary.verdict}: {summary.reasons[0]}; crashes: {dict(fleet.faults)}")
    print(f"out of balance by {gained - ended - summary.final_population}")
    print(f"the log gives the monitor's own summary: {summary == fleet.audit.finish()}\n")
    heading("events", "at the nodes", "in the ledger")
    for key in ("forks", "regenerations", "deaths", "terminations"):
        row(key, f"{getattr(fleet.made, key):,}", f"{getattr(summary, key):,}")
