"""`srrw simulate` in free mode."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import srrw as api
from srrw.engines.simulator import sampler
from tests.support.scenarios import populations, write

SMALL = {
    "graph": {"generator": "complete", "n": 8},
    "traps": {"7": 0.1},
    "policy": {"fork_age": 3, "fork_probability": 0.5},
}
SLOW = {"mode": "free", "latency_ms": 150, "jitter_ms": 50}


def simulate(steps=900, faults=(), **timing):
    keys = SMALL | {"timing": {"mode": "free", **timing}, "faults": list(faults)}
    return api.simulate(write(steps=steps, **keys)).summary


@pytest.mark.system
def test_one_seed_gives_one_log_in_any_process_with_every_fault():
    nodes = {"nodes": [1, 2, 3], "steps": 8}
    faults = [
        *({"kind": kind, **nodes} for kind in ("trap", "crash", "pause", "partition")),
        {"kind": "clock", "rate": 2, **nodes},
        *({"kind": kind, "probability": 0.3, "steps": 9} for kind in ("drop", "duplicate")),
        {"kind": "delay", "delay_ms": 99, "edges": [[1, 2], [3, 4]], "steps": 9},
        *({"kind": kind, "down_ms": 300} for kind in ("broker_crash", "monitor_crash")),
        {"kind": "shock", "to": 20},
    ]
    faults = [fault | {"at": 60 * at} for at, fault in enumerate(faults, start=1)]
    scenario = write(steps=740, timing=SLOW, faults=faults, corridor={"budget": 0}, **SMALL)
    command = [sys.executable, "-m", "srrw", "simulate", scenario, "--no-report", "--out"]
    runs = [
        subprocess.Popen([*command, seed], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    ]
    assert {run.wait() for run in runs} <= {0, 1, 3}
    logs = [Path(seed, "events.jsonl").read_text().splitlines()[1:-1] for seed in "12"]
    assert logs[0] == logs[1]
    summary = json.loads(Path("1/summary.json").read_text())
    assert (len(summary["recoveries"]), len(summary["gaps"])) == (11, 2)
    assert summary["duplicates"] > 0 < summary["lost"]
    assert summary["recoveries"][-1]["highest"] >= 19


def test_runs_are_pooled_and_the_folder_is_like_any_other(srrw):
    scenario = write(steps=300, timing=SLOW, **SMALL)
    one = srrw("simulate", scenario, "--out", "one", "--json").json
    three = srrw("simulate", scenario, "--runs", 3, "--out", "three", "--json").json
    assert populations("one") == populations("three")
    assert (three["runs"], three["mode"], three["engine"]) == (3, "free", "simulator")
    assert 2 * one["token_steps"] < three["token_steps"] != 3 * one["token_steps"]
    assert 2 * one["messages"] < three["messages"]
    assert len(Path("three/mean_population.csv").read_text().splitlines()) == 301
    assert srrw("check", "three", "--json").json == three


@pytest.mark.system
def test_a_sweep_can_vary_the_network(srrw):
    scenario = write(steps=300, timing={"mode": "free"}, corridor={"budget": 0}, **SMALL)
    varied = ("--vary", "timing.latency_ms=0,200", "--runs", 1, "--jobs", 1)
    assert srrw("sweep", scenario, *varied, "--out", "out").code == 0
    with Path("out/results.csv").open() as file:
        paces = [float(row["pace"]) for row in csv.DictReader(file)]
    assert paces == pytest.approx([1, 4], abs=0.01)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("pace", ["measured", "clock"])
@pytest.mark.parametrize(
    ("network", "causes"),
    [
        ({"latency_ms": 2}, []),
        ({"latency_ms": 150, "jitter_ms": 50}, ["latency"]),
        ({"broker_messages_per_s": 60}, ["overload"]),
    ],
    ids=str,
)
def test_the_summary_names_the_cause_of_slowness(pace, network, causes):
    summary = simulate(pace=pace, **network)
    assert (summary.slowed_by, summary.lost) == (causes, 0)
    assert (summary.suggested_slot_ms is not None, len(summary.notes)) == (
        bool(causes),
        len(causes),
    )


def test_neither_jitter_nor_a_scheduled_pause_is_blamed_on_the_network():
    assert simulate(latency_ms=40, jitter_ms=40).slowed_by == []
    pause = {"kind": "pause", "at": 100, "steps": 200, "nodes": list(range(8))}
    assert simulate(steps=500, faults=[pause]).slowed_by == []


def test_an_early_shock_on_a_slow_network_is_late_only_by_its_messages():
    shock = {"kind": "shock", "at": 12, "to": 30}
    (recovery,) = simulate(steps=100, faults=[shock], latency_ms=500).recoveries
    assert recovery.end == 12 + 2 * 10  # The command's way, and then the report's.


def test_a_run_that_is_too_short_for_its_pace_is_inconclusive():
    summary = api.simulate(timing={"mode": "free", "latency_ms": 1000}, steps=500).summary
    assert (summary.verdict, "too few steps" in summary.reasons[0]) == ("inconclusive", True)


def test_the_pace_and_the_latency_are_in_the_summary_and_stretch_the_time_to_recover():
    quick, slow = simulate(steps=300), simulate(steps=300, latency_ms=150)
    assert (slow.pace, slow.latency_ms, slow.pace_rule) == (
        pytest.approx(3),
        pytest.approx(150),
        "measured",
    )
    assert slow.recover_within_steps == 3 * quick.recover_within_steps


def test_a_run_says_when_it_ignores_the_simulated_network():
    summary = api.simulate(timing={"latency_ms": 80}, steps=300).summary
    assert "ignored timing.latency_ms" in summary.notes[0]


@pytest.mark.full_certificates
def test_a_certificate_is_for_the_scenarios_network(monkeypatch):
    monkeypatch.setitem(sampler.DEFAULT_BUDGETS, "virtual", 4e4)

    def certificate(**timing):
        tiny = {"graph": {"generator": "complete", "n": 3}, "traps": {"2": 0.15}}
        keys = {"policy": {"fork_age": 3, "fork_probability": 0.8}, "tokens": {"initial": 3}}
        corridor = {"low": 1, "high": 6}
        return api.certify(write(timing=timing, corridor=corridor, **tiny, **keys))

    stepped = certificate()
    measured, clock = (certificate(**SLOW, pace=pace) for pace in ("measured", "clock"))
    assert (stepped.guarantee.mode, measured.guarantee.mode) == ("lockstep", "free")
    assert measured.guarantee.mean[0] < stepped.simulated.mean < measured.guarantee.mean[1]
    assert (measured.certified, clock.certified) == (True, False)
    assert clock.simulated.mean > 1.5 * stepped.simulated.mean
