"""Five hosts in network namespaces lose power, are split, and drop packets.

A witness on each host notes its reports. Their clocks are all this machine's, so they give the
truth. `SRRW_OUTAGE_S` makes the faults last longer.
"""

import json
import math
import os
import random
import subprocess
import time
from bisect import bisect
from pathlib import Path

import msgspec
import numpy as np
import pytest

from node_daemon.core.messages import EventCounts, Report
from srrw.results.ledger.free import FreeLedger
from tests.support.fleets import COUNTING
from tests.support.lan import Lan
from tests.support.processes import outcome
from tests.support.scenarios import balance, write
from tests.support.tools import ROOT, wait_for

pytestmark = [pytest.mark.system, pytest.mark.timeout(1200)]

HOSTS, SLOT_S = "abcde", 0.25
OUTAGE_S = float(os.environ.get("SRRW_OUTAGE_S", "8"))
DEAD_LINK_S = 40
"""By then every connection over a cut has been given up."""
STALE_S = 1 + 6 * SLOT_S
"""The metrics are taken once a second, from a ledger that is a few steps behind."""


class Fleet(Lan):
    def __init__(self, srrw, brokers):
        super().__init__(HOSTS)
        Path("mine.py").write_text((ROOT / "tests/support/handlers.py").read_text())
        tables = COUNTING | {"traps": {}, "timing": {"slot_ms": 1000 * SLOT_S}}
        tables["graph"] = {"generator": "random_regular", "d": 4, "n": 10}
        tables["payload"] = tables["payload"] | {"handler": "mine:training"}
        hosts = self.hosts_file(f"brokers = '{brokers}'")
        assert srrw("deploy", write(**tables), "--hosts", hosts).code == 0
        self._has_one_broker, self.host_of = brokers == "one", {}
        for path in Path("deployment/hosts").glob("*/config/node-*.json"):
            config = json.loads(path.read_text())
            self.host_of[config["rules"]["name"]] = path.parts[2]

    def boot(self, *names):
        self.heal(*names)
        for name in names:
            if name == "a" or not self._has_one_broker:
                self.start_broker(name, is_own=not self._has_one_broker)
                seen = f"reports-{name}", self.addresses[name]
                self.start(name, "tests.support.witness", "reports", 8883, *seen)
        if "a" in names:
            service = "monitor", "deployment", "--out=run", "--resume", "--json", "--metrics=9464"
            self.monitor = self.start(
                "a", "srrw", *service, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
            )
            self.start("a", "tests.support.witness", "metrics", 9464, "metrics")
            booted = time.monotonic()
            wait_for(
                lambda: any(at > booted and one["srrw_connected"] for at, one in scraped()), 90
            )
        for name in names:
            self.start_nodes(name)

    def settle(self):
        """Wait until the monitor has all nodes and a count again."""
        since = time.monotonic() + STALE_S

        def is_whole(at, seen):
            return at > since and seen["srrw_nodes_missing"] == 0 and seen["srrw_population"] > 0

        wait_for(lambda: is_whole(*scraped()[-1]) or time.sleep(0.25), 90)

    def summary(self):
        self.monitor.terminate()
        return outcome(self.monitor)


def whole_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines(True) if line[-1] == "\n"]


def scraped():
    return whole_lines(Path("metrics")) if Path("metrics").exists() else []


def true_reports():
    sent = (one["body"] for path in Path().glob("reports-*") for one in whole_lines(path))
    unique = {(one["traffic"][0], one["sequence"]): msgspec.convert(one, Report) for one in sent}
    return sorted(unique.values(), key=lambda one: (one.clock, one.sequence))


def longest_pause_steps(reports, hosts_of, since, until):
    """Between two visits of a token at the nodes of `hosts_of`, also under a new id."""
    last, longest = {}, 0
    for report in (one for one in reports if since - 3 <= one.clock <= until):
        last |= {one.goes_on_as: last.pop(one.token) for one in report.kept if one.token in last}
        for visit in report.visits:
            before = last.pop(visit.token, report.clock)
            if visit.node in hosts_of:
                longest = max(longest, report.clock - before)
                last |= {move.token: report.clock for move in visit.moves}
    return longest / SLOT_S


def best_count(reports, nodes, until):
    carried = (one for report in reports if report.clock <= until for one in report.carried)
    return max(one.measured["count"] for one in carried if one.node in nodes)


def true_path(reports):
    """The times of the reports, and the tokens alive after each. No token may have been lost."""
    ledger, counts = FreeLedger(math.inf, joins_late=False), []
    for report in reports:
        ledger.hear(report, (report.clock - reports[0].clock) / SLOT_S)
        counts.append(len(ledger.alive))
    return [one.clock for one in reports], counts


def wrong_metrics(reports, since, until):
    (times, counts), wrong = true_path(reports), []
    for at, seen in (one for one in scraped() if since <= one[0] <= until):
        true = counts[bisect(times, at - STALE_S) - 1 : bisect(times, at)]
        exact, least = seen["srrw_population"], seen["srrw_population_at_least"]
        if least > max(true) or exact > max(true) or exact < min(true):
            wrong.append((at - since, exact, least, min(true), max(true)))
    return wrong


def test_each_host_can_lose_its_power(srrw):
    with Fleet(srrw, "per-host") as fleet:
        fleet.lay()
        fleet.boot(*HOSTS)
        outages = []
        for name in HOSTS:
            fleet.settle()
            since = time.monotonic()
            fleet.power_off(name)
            status = fleet.srrw("e" if name == "d" else "d", "status")
            time.sleep(max(0, since + OUTAGE_S - time.monotonic()))
            outages.append((name, since, time.monotonic()))
            assert (status["hidden_hosts"], status["population"]) == ([name], None)
            assert status["population_at_least"] > 0
            fleet.boot(name)
        fleet.settle()
        summary = fleet.summary()
    reports = true_reports()
    for name, since, until in outages:
        others = {node for node, host in fleet.host_of.items() if host != name}
        pause = longest_pause_steps(reports, others, since, until)
        gain = best_count(reports, others, until) - best_count(reports, others, since)
        print(f"without {name}: a pause of {pause:.1f} steps, and {gain:.0f} more in the count")
        assert pause <= 10
        assert gain >= (until - since) / SLOT_S - 10
    assert balance(summary) == summary["final_population"]


def test_both_sides_of_a_split_work_and_the_ledger_has_no_gap(srrw):
    with Fleet(srrw, "per-host") as fleet:
        fleet.lay()
        fleet.boot(*HOSTS)
        fleet.settle()
        time.sleep(12 + STALE_S)  # A monitor's first steps are a gap.
        since = time.monotonic()
        fleet.cut("d", "e")
        time.sleep(max(OUTAGE_S, DEAD_LINK_S))
        fleet.heal("d", "e")
        until = time.monotonic()
        fleet.settle()
        time.sleep(5)
        stopped, summary = time.monotonic(), fleet.summary()
    reports = true_reports()
    for side in ("abc", "de"):
        nodes = {node for node, host in fleet.host_of.items() if host in side}
        gain = best_count(reports, nodes, until) - best_count(reports, nodes, since)
        pause = longest_pause_steps(reports, nodes, since, until)
        print(f"{side}: a pause of {pause:.1f} steps, and {gain:.0f} more in the count")
        assert gain >= (until - since) / SLOT_S / 2
        assert pause <= 10
    print(summary["gaps"], summary["copies"])
    assert [first for first, _ in summary["gaps"]] == [0]
    assert (summary["lost"], summary["missing_reports"]) == (0, 0)
    assert balance(summary) == summary["final_population"]
    assert wrong_metrics(reports, since, stopped) == []
    in_split = [seen for at, seen in scraped() if since + STALE_S < at < until]
    assert {
        (seen["srrw_hosts_hidden"], math.isnan(seen["srrw_population"])) for seen in in_split
    } == {(2, True)}

    def terminations(until):
        visits = tuple(visit for one in reports if one.clock < until for visit in one.visits)
        return EventCounts.of(visits, ()).terminations

    assert terminations(stopped - STALE_S) <= summary["terminations"] <= terminations(math.inf)


@pytest.mark.parametrize("brokers", ["per-host", "one"])
def test_a_host_that_keeps_dropping_packets_upsets_neither_the_corridor_nor_the_count(
    srrw, brokers
):
    with Fleet(srrw, brokers) as fleet:
        fleet.lay()
        fleet.boot(*HOSTS)
        fleet.settle()
        since, dice = time.monotonic(), random.Random(1)
        while time.monotonic() < since + 5 * OUTAGE_S:
            fleet.cut("c")
            time.sleep(dice.uniform(1, 4))
            fleet.heal("c")
            time.sleep(dice.uniform(2, 5))
        until = time.monotonic()
        fleet.settle()
        summary = fleet.summary()
    reports = true_reports()
    times, counts = true_path(reports)
    path = [
        counts[bisect(times, since + at * SLOT_S) - 1]
        for at in range(int((until - since) / SLOT_S))
    ]
    inside = sum(5 <= count <= 15 for count in path) / len(path)
    known = [
        not math.isnan(seen["srrw_population"]) for at, seen in scraped() if since < at < until
    ]
    print(f"{inside:.1%} inside, {min(path)} to {max(path)}, with {summary['copies']} copies")
    print(f"the metrics had a number in {sum(known) / len(known):.0%} of samples")
    batches = np.array_split((np.array(path) >= 5) & (np.array(path) <= 15), 8)
    assert inside >= 0.9 - 4 * np.std([one.mean() for one in batches], ddof=1) / math.sqrt(8)
    assert np.mean(path) < 15
    assert wrong_metrics(reports, since, until) == []
    assert summary["lost"] == 0
    best = [best_count(reports, fleet.host_of, at) for at in (since, until)]
    assert best[1] - best[0] >= len(path) - 10
