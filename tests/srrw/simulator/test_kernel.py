import json
import random
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srrw as api
from node_daemon.core.randomness import run_key
from srrw.certification.certify import by_theory_alone
from srrw.simulator.interpreted import InterpretedRun
from srrw.simulator.reference import Reference
from srrw.simulator.simulation import simulate
from tests.support.scenarios import HYSTERESIS, model, populations, write


def random_tables(seed):
    dice = random.Random(seed)
    size, weighted = dice.randint(2, 14), dice.random() < 0.5
    nodes = [*range(1, size), *dice.choices(range(1, size), k=size)]
    edges = [
        [node, dice.randrange(node), *[10 ** dice.uniform(-3, 3)] * weighted] for node in nodes
    ]

    def by_age():
        return [
            [age, dice.choice([0, dice.random() / 2])] for age in sorted(dice.sample(range(9), 3))
        ]

    def rule():
        return {"fork_probability": by_age(), "terminate_probability": by_age()}

    regime = dice.choice([{}, {"regime": "local", "horizon": dice.uniform(1, 20)}])
    policy = dice.choice(
        [
            {"name": "wac", **rule(), "nodes": {"1": {"fork_age": 4}}},
            HYSTERESIS
            | regime
            | {"terminate_age": dice.randint(0, 3), "nodes": {"0": {"fork_probability": 1}}},
            {
                "name": "table",
                **rule(),
                "low": rule(),
                "high": {"terminate_probability": 0.3},
                **regime,
            },
            {"name": "census", "fork_below": dice.uniform(1, 9), "nodes": {"0": {"fork_below": 3}}},
            {"name": "conserve", "gain": dice.random(), "horizon": dice.uniform(1, 20)}
            | {"learn": dice.random() < 0.8, "nodes": {"1": {"target": 20}}},
        ]
    )
    faults = [
        {"at": dice.randrange(300), "kind": "shock", "to": dice.choice([0, 1, 5, 30])}
        for _ in range(dice.randint(0, 3))
    ]
    faults += [{"kind": "shocks", "mean_steps_between": 40, "to": [0, 2, 20]}] * (
        dice.random() < 0.3
    )
    return {
        "seed": dice.getrandbits(63),
        "steps": 300,
        "graph": {"edges": edges, "laziness": dice.choice([0.5, dice.uniform(0.01, 0.999)])},
        "traps": {
            str(node): dice.random() for node in dice.sample(range(size), dice.randint(0, 2))
        },
        "tokens": {
            "initial": dice.randint(1, 9),
            "regenerate": dice.random() < 0.8,
            "max_population": 60,
        },
        "policy": policy,
        "corridor": {"low": 3, "high": 8},
        "faults": faults,
    } | dice.choice([{}, {"warmup": 20}])


def log(tables, engine, runs):
    certified = by_theory_alone(model(**tables))
    folder = simulate(certified, None, runs, threading.Event(), choice=engine)
    lines = (folder / "events.jsonl").read_text().splitlines()
    return [json.loads(line) | {"seconds": 0} for line in lines]


@given(st.integers(0, 10**9))
def test_the_kernel_writes_the_same_log_as_the_reference(seed):
    tables = random_tables(seed)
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


@given(st.integers(0, 10**9), st.sampled_from([None, 2, 20]))
def test_a_run_in_python_has_the_population_of_the_reference(seed, spread):
    faults = [{"at": 0, "kind": "shock", "to": spread}] if spread else []
    certified = by_theory_alone(model(**random_tables(seed) | {"faults": faults}))
    scenario, spec = certified.model, certified.spec
    expected = [
        (one.population, one.forks, one.regenerations, one.remaining)
        for one in Reference(scenario, spec, threading.Event()).steps(5)
    ]
    run = InterpretedRun(scenario, spec, run_key(certified.scenario.seed, 5), spread)
    assert list(run.steps(spec.steps)) == expected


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
