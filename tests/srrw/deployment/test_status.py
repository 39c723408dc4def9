"""What `srrw status` must not take for well."""

import shutil
import signal
from pathlib import Path

import pytest

from tests.support.brokers import Outsider, deployed_broker
from tests.support.fleets import deploy, host, monitoring, offline, status_when
from tests.support.tools import wait_for

pytestmark = pytest.mark.system
WIDE = {"corridor": {"low": 1, "high": 200, "budget": 0}}


def problems(srrw, condition=lambda status: status["population"] and not offline(status)):
    return " ".join(status_when(srrw, condition)["problems"])


def test_a_dead_monitor_is_a_problem_unless_none_is_meant_to_run(srrw):
    deploy(srrw, **WIDE)
    with deployed_broker("deployment"), host("a"), host("b"):
        with monitoring():
            assert status_when(srrw, lambda status: status["ok"])["monitor"]
        assert "the monitor does not answer" in problems(srrw)
        assert srrw("deploy", "--no-monitor", "--json").json["uninstall"] == {"a": ["srrw-monitor"]}
        assert (srrw("status").code, Path("deployment/monitor").exists()) == (0, False)
    assert "Give --monitor" in srrw("deploy", "hysteresis", "--set=faults=[]", "--budget=0").err


@pytest.mark.parametrize(("allowed", "is_problem"), [(0, True), (1, False)])
def test_a_handler_that_fails_is_a_problem_beyond_its_allowed_share(srrw, allowed, is_problem):
    Path("mine.py").write_text("def work(call):\n    raise OSError('no sensor')")
    tables = {"payload": {"handler": "mine:work"}, "expect": {"handler_failures": allowed}}
    deploy(srrw, "--no-monitor", **tables, **WIDE)
    with deployed_broker("deployment"), host("a"), host("b"):
        assert ("no sensor" in problems(srrw)) == is_problem


def test_a_rotated_key_is_a_problem_until_the_broker_is_rolled_out(srrw):
    deploy(srrw, "--no-monitor", **WIDE)
    with deployed_broker("deployment"), host("a"), host("b"):
        assert problems(srrw) == ""
        srrw("deploy", "--rotate=1")
        assert "has earlier access rules" in problems(srrw)
    with deployed_broker("deployment"), host("a"), host("b"):
        assert problems(srrw) == ""


def test_a_removed_node_that_still_runs_is_named(srrw, any_broker):
    deploy(srrw, "--broker", any_broker.url, graph={"generator": "complete", "n": 9}, **WIDE)
    shutil.copytree("deployment/hosts", "before/hosts")
    deploy(srrw, **WIDE)
    with host("b"), monitoring() as monitor:
        with host("a", "before") as old:
            assert "still running: '8'" in problems(srrw, lambda status: status["unknown_nodes"])
            wait_for(lambda: monitor.seen()["srrw_nodes_unknown"] == 1)
            old.terminate()
            wait_for(lambda: monitor.seen()["srrw_nodes_unknown"] == 0)
        with host("a"):
            assert status_when(srrw, lambda status: status["ok"])["unknown_nodes"] == []


def test_a_stalled_node_is_not_called_offline_nor_a_foreign_one_old(srrw, any_broker):
    deploy(srrw, "--broker", any_broker.url, "--run=r", "--no-monitor")
    presence = {"version": 1, "run": "r", "body": {"online": True, "boot": "1"}}
    with host("b") as stalled, Outsider(any_broker.port) as foreign:
        status_when(srrw, lambda status: len(offline(status)) == 4)
        foreign.publish("srrw/r/presence/0", presence, retain=True)
        stalled.send_signal(signal.SIGSTOP)
        said = srrw("status").out
    rows = {line.split()[0]: line for line in said.splitlines() if line.strip()}
    assert ("online" in rows["0"], "0.2" in rows["0"], "silent" in rows["1"]) == (True, False, True)
    assert "offline: '2', '4', '6'; no answer from '1', '3', '5', '7'" in said
