import json
import random
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srrw as api
from srrw.engines.simulator import interpreted
from srrw.engines.simulator.compiled import world
from srrw.engines.simulator.reference import Reference
from srrw.engines.simulator.simulation import fits_kernel, simulate
from srrw.model.faults.kinds import Crash
from srrw.studies.certification.certify import by_theory_alone
from tests.support.random_scenarios import (
    POLICIES,
    WALKS,
    random_tables,
    random_walk_tables,
    with_rogues,
)
from tests.support.scenarios import HYSTERESIS, balance, model, populations, write
from tests.support.stepped import conducted


def log(tables, engine, runs):
    certified = by_theory_alone(model(**tables))
    folder = simulate(certified, None, runs, threading.Event(), choice=engine)
    lines = (folder / "events.jsonl").read_text().splitlines()
    return [json.loads(line) | {"seconds": 0} for line in lines]


@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=6)
@given(st.integers(0, 10**9))
def test_the_kernel_writes_the_same_log_as_the_reference(policy, seed):
    tables = random_tables(seed, policy)
    assert log(tables, "kernel", 3) == log(tables, "reference", 3)


@pytest.mark.parametrize("policy", [{"name": "census", "fork_below": 6}, {"name": "conserve"}])
def test_the_kernel_forgets_as_a_node_does(policy):
    """The hub sees more tokens, returns and crossings than either policy remembers."""
    tables = {
        "steps": 2500,
        "graph": {"edges": [[0, 1], [0, 2], [0, 3], [1, 2]]},
        "traps": {"3": 0.9},
        "tokens": {"initial": 8, "max_population": 2000},
        "policy": policy,
        "corridor": {"low": 5, "high": 9},
        "faults": [{"at": 0, "kind": "shock", "to": 1500}],
    }
    assert log(tables, "kernel", 1) == log(tables, "reference", 1)


@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=6)
@given(st.integers(0, 10**9))
def test_the_reference_does_what_the_conductor_and_the_nodes_do(policy, seed):
    certified = by_theory_alone(model(**random_tables(seed, policy)))
    reference = Reference(certified.model, certified.spec, threading.Event())
    assert (list(reference.steps(0)), reference.node_counts, reference.traffic.duplicates) == (
        conducted(certified.model, certified.spec)
    )


@pytest.mark.sampled(3)
@pytest.mark.parametrize("walk", WALKS)
@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=2)
@given(st.integers(0, 10**9))
@pytest.mark.computes
def test_all_three_agree_on_other_walks(policy, walk, seed):
    tables = random_walk_tables(seed, policy, walk)
    assert log(tables, "kernel", 2) == log(tables, "reference", 2)
    certified = by_theory_alone(model(**tables))
    reference = Reference(certified.model, certified.spec, threading.Event())
    steps, counts, _ = conducted(certified.model, certified.spec)
    assert (list(reference.steps(0)), reference.node_counts) == (steps, counts)


@pytest.mark.sampled(7)
@pytest.mark.parametrize("walk", WALKS)
@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=3)
@given(st.integers(0, 10**9))
@pytest.mark.computes
def test_all_three_agree_on_confirmed_hand_overs(policy, walk, seed):
    tables = random_walk_tables(seed, policy, walk)
    tables["tokens"]["handover"] = "confirmed"
    if policy == "conserve" and "links" in tables:
        tables["links"]["loss"] = "there"
    certified = by_theory_alone(model(**tables))
    reference = Reference(certified.model, certified.spec, threading.Event())
    steps, counts, duplicates = conducted(certified.model, certified.spec)
    assert (list(reference.steps(0)), reference.node_counts) == (steps, counts)
    assert reference.traffic.duplicates == duplicates
    crashes = {one.number for one in certified.model.incidents() if isinstance(one.fault, Crash)}
    assert {loss.fault for step in steps for loss in step.losses} <= crashes
    assert not any(step.lost_on_links for step in steps)
    if not fits_kernel(certified.model):
        faults = tables["faults"]
        tables["faults"] = [one for one in faults if one["kind"] not in ("drop", "partition")]
    assert log(tables, "kernel", 2) == log(tables, "reference", 2)


@pytest.mark.sampled(9)
@pytest.mark.parametrize("walk", WALKS)
@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=2)
@given(st.integers(0, 10**9))
@pytest.mark.computes
def test_all_three_agree_on_guards_and_rogues(policy, walk, seed):
    guarded = with_rogues(random_walk_tables(seed, policy, walk), seed, rogues=False)
    assert log(guarded, "kernel", 2) == log(guarded, "reference", 2)
    certified = by_theory_alone(model(**with_rogues(random_walk_tables(seed, policy, walk), seed)))
    reference = Reference(certified.model, certified.spec, threading.Event())
    steps, counts, _ = conducted(certified.model, certified.spec)
    assert (list(reference.steps(0)), reference.node_counts) == (steps, counts)


def test_the_reference_draws_alike_for_tokens_too_many_to_draw_ahead(monkeypatch):
    monkeypatch.setattr(interpreted, "MAX_TOKENS_DRAWN_AHEAD", 3)
    tables = {"steps": 300, "corridor": {"low": 20, "high": 40}}
    assert log(tables, "kernel", 1) == log(tables, "reference", 1)


def test_the_kernel_logs_more_losses_than_it_has_room_for():
    tables = {
        "steps": 450,
        "tokens": {"max_population": 50},
        "corridor": {"low": 5, "high": 9},
        "faults": [
            {"kind": "shocks", "every_steps": 1, "to": 25},
            {"at": 0, "kind": "drop", "probability": 1},
        ],
    }
    assert log(tables, "kernel", 1) == log(tables, "reference", 1)


def test_census_on_a_large_graph_runs_as_a_plain_class(monkeypatch):
    tables = {"steps": 600, "policy": {"name": "census"}, "corridor": {"low": 20, "high": 40}}
    expected = log(tables, "kernel", 2)
    monkeypatch.setattr(world, "MAX_CENSUS_NODES", 51)
    assert log(tables, "kernel", 2) == expected


def test_a_plain_class_keeps_the_notes_of_live_tokens_only():
    tables = {
        "steps": 1500,
        "policy": {"name": "tests.support.policies:Plain", "eagerness": 20, "regime": "monitor"},
        "corridor": {"low": 20, "high": 40},
    }
    assert log(tables, "kernel", 1) == log(tables, "reference", 1)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("policy", ["credit", "create_if_late", "Compiled", "Watching"])
def test_lockstep_gives_the_kernels_population_under_every_fault(srrw, policy):
    scenario = write(
        steps=150,
        graph={"generator": "cycle", "n": 8},
        traps={"3": 0.2},
        policy=POLICIES[policy](random.Random(1)),
        corridor={"low": 3, "high": 8},
        faults=[
            {"at": 20, "kind": "drop", "probability": 0.3, "steps": 20},
            {"at": 30, "kind": "duplicate", "probability": 0.5, "steps": 20},
            {"at": 50, "kind": "partition", "nodes": [0, 1], "steps": 10},
            {"at": 70, "kind": "trap", "nodes": [5], "steps": 15},
            {"at": 100, "kind": "shock", "to": 0},
            {"at": 110, "kind": "crash", "nodes": [6, 7], "steps": 10},
        ],
    )
    emulated = srrw("run", scenario, "--out", "run", "--processes", 2, "--json").json
    simulated = srrw("simulate", scenario, "--engine", "kernel", "--out", "kernel", "--json").json
    assert Path("kernel/population.csv").read_bytes() == Path("run/population.csv").read_bytes()
    for key in ("forks", "creations", "lost", "recoveries", "drift"):
        assert emulated[key] == simulated[key]
    assert (emulated["creations"] > 0) == (policy != "credit")
    assert balance(emulated) == emulated["final_population"]


def test_both_simulators_agree_with_an_emulation(srrw):
    policy = HYSTERESIS | {
        "regime": "local",
        "switch_low": 18,
        "switch_high": 30,
        "fork_age": 1,
        "terminate_age": 1,
        "fork_probability": 0.05,
    }
    scenario = write(
        steps=300,
        policy=policy,
        corridor={"low": 20, "high": 40},
        faults=[{"at": 150, "kind": "shock", "to": 70}],
    )
    summary = srrw("run", scenario, "--out", "run", "--json").json
    for engine in ("kernel", "reference"):
        srrw("simulate", scenario, "--engine", engine, "--out", engine)
        assert (
            Path(engine, "population.csv").read_bytes() == Path("run/population.csv").read_bytes()
        )
    assert (summary["certified"], summary["terminations"] > 0, populations("run")[150]) == (
        False,
        True,
        70,
    )


def test_the_mean_path_of_a_pure_birth_process_and_its_band():
    runs, policy = 4000, {"fork_age": 1, "fork_probability": 0.1}
    result = api.simulate("demo", traps={}, policy=policy, corridor=(1, 50), steps=12, runs=runs)
    step, mean, low, middle, high = result.mean_population.T
    growth = 1.1**step
    variance = 0.09 * growth / 1.1 * (growth - 1) / 0.1
    assert (np.abs(mean - growth) <= 4 * np.sqrt(variance / runs)).all()
    # Z stays 1 with probability 0.9^t: above a half until step 6, and below 95% from step 1.
    assert (low.tolist(), middle[:7].tolist(), middle[8], high[:2].tolist()) == (
        [1] * 12,
        [1] * 7,
        2,
        [1, 2],
    )


def test_a_recovery_that_beats_the_stationary_bound_is_reported():
    policy = HYSTERESIS | {"terminate_probability": 1, "switch_low": 6, "switch_high": 8}
    summary = api.simulate(
        "hysteresis",
        policy=policy,
        steps=260,
        runs=2000,
        faults=[{"at": 200, "kind": "shock", "to": 13}],
    ).summary
    recovery = summary.recoveries[0]
    assert (recovery.band_steps, round(recovery.bound_steps, 1), recovery.always_bound_steps) == (
        1,
        2.6,
        0,
    )
    assert "beats the stationary bound" in summary.notes[0]


def test_theory_stands_beside_observation():
    summary = api.simulate(steps=200_000).summary
    row = next(row for row in summary.drift if row.z == 30)
    assert row.predicted == pytest.approx(30 * (0.25 * 0.017415217342 - 0.004506125707), abs=1e-9)
    assert row.error == row.predicted - row.mean
    assert summary.cost.ratio == summary.cost.fork_bound / (summary.deaths / summary.token_steps)
    assert summary.cost.stationary_ratio == pytest.approx(summary.cost.fork_bound / 0.007352941176)
    eligibility = api.certify(corridor=(1, 99)).column("eligibility")
    path = api.simulate(steps=2000)
    expected = (
        0.25
        * (path.population @ eligibility[path.population.astype(int) - 1])
        / path.population.sum()
    )
    assert path.summary.cost.fork_bound == pytest.approx(expected)
