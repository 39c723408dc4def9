"""Hosts in an emulation, with real brokers and processes, and in virtual time."""

import time
from pathlib import Path

import pytest

from tests.support.processes import children, outcome, running
from tests.support.scenarios import populations, write

FIXED = {
    "graph": {"generator": "complete", "n": 6},
    "traps": {},
    "policy": {"fork_probability": 0},
    "tokens": {"initial": 12, "regenerate": False},
    "corridor": {"low": 1, "high": 30, "budget": 0},
    "timing": {"mode": "free", "slot_ms": 25},
}
"""Only faults change this population."""
PER_HOST = {"hosts": 3, "brokers": "per-host"}


@pytest.mark.sampled(2)
@pytest.mark.parametrize("brokers", ["per-host", "one"])
@pytest.mark.parametrize("command", ["run", "simulate"])
def test_stalls_lose_no_token_and_leave_no_gap(srrw, command, brokers):
    faults = [
        {"kind": "host_partition", "hosts": [2], "at": 10, "steps": 20},
        {"kind": "host_pause", "hosts": [1], "at": 25, "steps": 15},
        {"kind": "broker_pause", "at": 50},
    ]
    network = PER_HOST | {"brokers": brokers}
    scenario = write(**FIXED, network=network, faults=faults, steps=70)
    summary = srrw(command, scenario, "--out=out", "--json").json
    assert (summary["lost"], summary["gaps"], summary["rejected"]) == (0, [], 0)
    assert set(populations("out")) == {12}
    assert summary["token_steps"] < 12 * 40
    assert srrw("check", "out", "--json").json == summary


@pytest.mark.parametrize("command", ["simulate", pytest.param("run", marks=pytest.mark.system)])
@pytest.mark.parametrize(("brokers", "has_gap"), [("per-host", False), ("one", True)])
def test_the_first_hosts_crash_is_an_outage_only_with_one_broker(srrw, command, brokers, has_gap):
    tables = FIXED | {"tokens": FIXED["tokens"] | {"handover": "confirmed"}}
    faults = [{"kind": "host_crash", "hosts": [1], "at": 30}]
    scenario = write(**tables, network=PER_HOST | {"brokers": brokers}, faults=faults, steps=120)
    summary = srrw(command, scenario, "--out=out", "--json").json
    assert (bool(summary["gaps"]), summary["recoveries"][0]["nodes"]) == (has_gap, ["0", "1"])
    if not has_gap:
        assert 0 < summary["lost"] == summary["recoveries"][0]["lost"] < 12
        assert summary["token_steps"] > 80 * summary["final_population"]


def test_the_operators_commands_reach_all_hosts_and_work_with_those_that_answer(srrw):
    tables = FIXED | {"tokens": FIXED["tokens"] | {"handover": "confirmed"}}
    tables["payload"] = {"handler": "mine:count"}
    Path("mine.py").write_text("def count(call):\n    return call.payload or b'.'")
    Path("work").write_bytes(b"work")
    with running(write(**tables, network=PER_HOST), "--steps", 10**6) as process:
        assert len(children(process, "mosquitto") or children(process, "nats")) == 3
        assert srrw("status", "out", "--json").json["hidden_hosts"] == []
        refused = srrw("inject", "out", "host_partition", "hosts=2")
        assert (refused.code, "Put the fault in the scenario" in refused.err) == (2, True)
        assert srrw("inject", "out", "host_crash", "hosts=1").code == 0
        assert srrw("put", "out", "--node=5", "work").code == 0
        fetched = srrw("get", "out", "--out=got", "--json").json
        status = srrw("status", "out", "--json").json
        assert srrw("inject", "out", "shock", "to=3").code == 0
        process.terminate()
        summary = outcome(process)
    assert (fetched["missing"], "5" in fetched["files"]) == (["0", "1"], True)
    assert (status["hidden_hosts"], status["population"], status["ok"]) == (["1"], None, False)
    assert [node["online"] for node in status["nodes"]] == [None] * 2 + [True] * 4
    assert 1 <= status["population_at_least"] <= 13 + summary["copies"]
    assert summary["recoveries"][0]["nodes"] == ["0", "1"]


@pytest.mark.system
def test_an_injected_pause_of_the_only_broker_is_logged_as_of_its_start(srrw):
    with running(write(**FIXED), "--steps", 10**6) as process:
        struck = srrw("inject", "out", "broker_pause", "steps=40", "--json").json
        time.sleep(2)
        process.terminate()
        summary = outcome(process)
    assert abs(summary["recoveries"][0]["at"] - struck["at"]) < 10
    assert (summary["lost"], summary["gaps"]) == (0, [])
