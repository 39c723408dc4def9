"""Free mode with real processes. Nothing here depends on the machine's keeping up."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from collections import Counter
from itertools import accumulate
from pathlib import Path

import psutil
import pytest

from srrw.results.runlog.log import read_log
from srrw.results.runlog.records import ReportReceived
from tests.support.brokers import Outsider, own_count
from tests.support.outages import EAGER
from tests.support.processes import children, outcome, running
from tests.support.scenarios import HYSTERESIS, populations, write
from tests.support.tools import wait_for

FREE = {"timing": {"mode": "free", "slot_ms": 25}, "tokens": {"initial": 30}}


def trap_all(at):
    """Ends every token, so that the totals do not depend on when counting stops."""
    return {"at": at, "kind": "trap", "nodes": list(range(1, 53))}


def assert_ledger_equals_own_count(summary, outsider):
    count = own_count(outsider.bodies("/report/"))
    assert {key: summary[key] for key in count} == count


@pytest.mark.nats_in_system_tests
def test_a_calm_run_loses_no_token_whatever_the_wall_clock_does(srrw, broker_kind):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import random, time\n"
        "real = time.time\n"
        "time.time = lambda: real() + random.uniform(-1e8, 1e8)\n"
        "time.time_ns = lambda: int(time.time() * 1e9)\n"
    )
    environment = os.environ | {"PYTHONPATH": str(Path("site").absolute())}
    with running(write(steps=120, **FREE), "--broker", broker_kind, env=environment) as process:
        summary = outcome(process)
    path = populations("out")
    assert (summary["lost"], summary["gaps"], summary["missing_reports"]) == (0, [], 0)
    assert (path[0], len(path)) == (30, 120)
    assert summary["token_steps"] > 1000
    # A stay takes at least a slot. A move's hold depends on the latency, and so on the machine.
    stays = Counter()
    for record in read_log(Path("out"))[1]:
        for visit in record.report.visits if isinstance(record, ReportReceived) else ():
            assert record.time > stays[visit.token] - 1
            stays.update(move.token for move in visit.moves if move.to == visit.node)
    assert stays.total() > 500
    assert srrw("check", "out", "--json").json == summary


@pytest.mark.system
def test_a_slot_that_is_too_short_slows_the_network_and_keeps_its_population(srrw):
    summary = srrw("run", write(steps=8000, **FREE), "--set=timing.slot_ms=0.2", "--json").json
    assert (summary["pace"] > 1.05, summary["lost"]) == (True, 0)
    assert summary["suggested_slot_ms"] > 0.2
    assert max(map(int, summary["population_share"])) < 2 * 38


@pytest.mark.system
def test_a_frozen_broker_is_called_an_outage(any_broker):
    scenario = write(steps=200, timing={"mode": "free", "slot_ms": 25}, tokens={"initial": 30})
    with running(scenario, "--broker", any_broker.url) as process:
        wait_for(lambda: Path("out/events.jsonl").read_bytes().count(b'"mark"') > 30)
        any_broker.process.send_signal(signal.SIGSTOP)
        try:
            marks = Path("out/events.jsonl").read_bytes().count(b'"mark"')
            wait_for(lambda: Path("out/events.jsonl").read_bytes().count(b'"mark"') > marks + 90)
        finally:
            any_broker.process.send_signal(signal.SIGCONT)
        summary = outcome(process)
    assert (summary["slowed_by"][0], summary["lost"]) == ("outage", 0)
    assert summary["regenerations"] < 5  # Most nodes waited for longer than they usually may.


@pytest.mark.system
def test_the_monitors_regime_steers_hysteresis(srrw):
    policy = HYSTERESIS | {"fork_age": 1, "terminate_age": 1}
    scenario = write(steps=100, policy=policy, corridor={"low": 5, "high": 9}, **FREE)
    assert srrw("run", scenario, "--out", "out", "--json").json["terminations"] >= 15
    assert max(populations("out")[-30:]) <= 9


@pytest.mark.system
def test_the_corridor_survives_a_monitor_that_is_frozen_and_then_killed(any_broker):
    """The test counts the tokens itself, from the nodes' reports."""
    faults = [{"at": at, "kind": "monitor_crash", "down_ms": 3000} for at in (600, 830, 1060)]
    keys = {"policy": EAGER, "corridor": {"low": 5, "high": 9}, "timing": FREE["timing"]}
    with (
        Outsider(any_broker.port, "srrw/+/report/#") as outsider,
        running(write(steps=1350, faults=faults, **keys), "--broker", any_broker.url) as process,
    ):
        (monitor,) = children(process, "monitor_process")
        for _ in range(3):  # The first freeze comes while the population grows from one token.
            monitor.suspend()
            time.sleep(3)
            monitor.resume()
            time.sleep(1.2)
        summary = outcome(process)
    change = {"pass": 0, "fork": 1, "death": -1, "termination": -1}
    visits = [visit for body in outsider.bodies("/report/") for visit in body.get("visits", [])]
    path = list(accumulate(change[visit[4]] + (visit[2] == 0) for visit in visits))
    assert (max(path) <= 18, len(summary["gaps"]) >= 6) == (True, True), (
        max(path),
        summary["gaps"],
    )
    assert any(5 <= (population or 0) <= 9 for population in populations("out")[-40:])


@pytest.mark.system
def test_crash_and_pause_signal_just_their_own_processes(any_broker):
    faults = [
        {"at": 20, "kind": "pause", "nodes": [7, 8], "steps": 50},
        {"at": 90, "kind": "crash", "nodes": [3, 49], "steps": 30},
        trap_all(at=200),
    ]
    with (
        Outsider(any_broker.port, "srrw/+/report/#") as outsider,
        running(write(steps=240, faults=faults, **FREE), "--broker", any_broker.url) as process,
    ):
        before = {len(child.cmdline()) - 3: child for child in children(process, "node_daemon")}
        pair = [child for child in children(process, "node_daemon") if len(child.cmdline()) == 5]
        paused = wait_for(
            lambda: [child for child in pair if child.status() == psutil.STATUS_STOPPED]
        )[0]
        crashed = next(child for child in pair if child != paused)
        wait_for(lambda: not crashed.is_running())
        assert paused.status() != psutil.STATUS_STOPPED
        assert before[24].is_running()
        wait_for(lambda: len(children(process, "node_daemon")) == 4)
        summary = outcome(process)
    pause, crash, _ = summary["recoveries"]
    assert (pause["lost"], crash["lost"]) == (0, summary["lost"])
    assert crash["lost"] > 0
    assert_ledger_equals_own_count(summary, outsider)


@pytest.mark.system
def test_link_faults_and_traps_act_on_real_messages(srrw, any_broker):
    faults = [
        {"at": 10, "kind": "duplicate", "probability": 0.5, "steps": 20},
        {"at": 10, "kind": "delay", "delay_ms": 60, "jitter_ms": 50, "steps": 20},
        {"at": 30, "kind": "clock", "nodes": [1, 3], "rate": 2, "steps": 10},
        {"at": 50, "kind": "drop", "probability": 0.1, "steps": 10},
        {"at": 70, "kind": "partition", "nodes": list(range(1, 52, 2)), "steps": 3},
        trap_all(at=100),
    ]
    scenario = write(steps=160, faults=faults, **FREE)
    with Outsider(any_broker.port, "srrw/+/report/#") as outsider:
        summary = srrw("run", scenario, "--broker", any_broker.url, "--json").json
    lost = [recovery["lost"] for recovery in summary["recoveries"]]
    assert [count > 0 for count in lost] == [False, False, False, True, True, False]
    assert sum(lost) == summary["lost"]
    assert_ledger_equals_own_count(summary, outsider)
    assert summary["duplicates"] > 20


@pytest.mark.system
def test_the_ledger_goes_on_after_a_broker_crash(srrw, broker_kind):
    faults = [{"at": 30, "kind": "broker_crash", "down_ms": 200}]
    summary = srrw(
        "run",
        write(steps=260, faults=faults, **FREE),
        "--broker",
        broker_kind,
        "--out",
        "out",
        "--json",
    ).json
    ((first, last),) = summary["gaps"]
    path = populations("out")
    assert first <= 35 < last
    assert path[first : last + 1] == [None] * (last - first + 1)
    assert path[-1] > 0


@pytest.mark.system
def test_tokens_go_on_without_the_monitor_and_return_from_zero(srrw, any_broker):
    """The run goes on until every node has told the new monitor its counts."""

    def since_the_restart():
        return Path("out/events.jsonl").read_bytes()[logged:]

    faults = [
        {"at": 20, "kind": "monitor_crash", "down_ms": 6000},
        {"at": 50, "kind": "shock", "to": 0},
    ]
    scenario = write(steps=10**6, faults=faults, **FREE)
    with (
        Outsider(any_broker.port, "srrw/+/token/#") as outsider,
        Outsider(any_broker.port, "srrw/+/report/#") as reports,
        running(scenario, "--broker", any_broker.url) as process,
    ):
        wait_for(lambda: not children(process, "monitor_process"))
        outsider.messages.clear()
        logged = Path("out/events.jsonl").stat().st_size
        wait_for(lambda: children(process, "monitor_process"))
        unwatched = [
            json.loads(message.payload)["body"]["token"] for message in list(outsider.messages)
        ]
        wait_for(lambda: len(set(re.findall(rb'"visits":\[\["(\d+)"', since_the_restart()))) == 52)
        wait_for(lambda: 22 <= srrw("status", "out", "--json").json["population"] <= 38)
        assert srrw("inject", "out", "trap", f"nodes={','.join(map(str, range(1, 53)))}").code == 0
        wait_for(lambda: since_the_restart().rpartition(b'"heard"')[2].count(b'"mark"') > 60)
        process.terminate()
        summary = outcome(process)
    before, after = set(unwatched[:100]), set(unwatched[-300:])
    assert len(before) > 10
    assert not before & after
    assert summary["regenerations"] > 0
    assert summary["removed"] > 10
    assert any(last - first >= 240 for first, last in summary["gaps"])
    assert_ledger_equals_own_count(summary, reports)  # With what happened in the gap.


@pytest.mark.system
def test_inject_and_garbage_in_a_running_network(srrw):
    """With no forks and no traps, and until it is stopped, so that nothing depends on timing."""

    def logged(text):
        return Path("out/events.jsonl").read_bytes().partition(text)[2].count(b'"mark"') > 10

    scenario = write(steps=10**6, traps={}, policy={"fork_probability": 0}, **FREE)
    with running(scenario, "--corridor", 1, 30) as process:
        access = json.loads(Path("out/network.json").read_text())["broker"]
        with Outsider(int(access["urls"][0].rpartition(":")[2])) as outsider:
            for topic in ("report/1", "report/nobody", "fault"):
                outsider.publish(f"srrw/{access['run']}/{topic}", b"{garbage")
        assert srrw("inject", "out", "shock", "to=90").code == 0
        wait_for(lambda: logged(b'"shock"'))
        assert srrw("inject", "out", "crash", "nodes=3", "steps=10").code == 0
        refused = srrw("inject", "out", "pause", "nodes=3")
        wait_for(lambda: logged(b'"crash"'))
        process.terminate()
        summary = outcome(process)
    assert (refused.code, "shares its process" in refused.err) == (2, True)
    assert [recovery["kind"] for recovery in summary["recoveries"]] == ["shock", "crash"]
    assert 60 <= summary["inserted"] <= 90  # More than 60 if the census missed slow tokens.
    assert summary["rejected"] == 3
    assert any("dropped its connection" in note for note in summary["notes"])


def test_the_monitor_loads_no_numerics_so_that_it_is_small_and_soon_back():
    code = "import sys, srrw.engines.emulator.monitor_process; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "srrw.results.runlog.audit" in loaded
    assert not {"numpy", "scipy", "networkx"} & set(loaded)
