"""The simulator against the exact Markov chains, within four standard errors of batch means."""

import threading

import numpy as np
import pytest

import srrw as api
from srrw.engines.simulator.reference import Reference
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import REFERENCE, model, reference_tables

BATCHES = 40
WAC = {"name": "wac", "fork_age": 2, "fork_probability": 0.5}


def path(steps, **tables):
    certified = by_theory_alone(model(steps=steps + 500, **tables))
    rows = Reference(certified.model, certified.spec, threading.Event()).steps(0)
    return np.array([(row.population, row.deaths, row.regenerations) for row in rows])[500:].T


def assert_mean(series, expected, its_steps=np.inf):
    means = series.reshape(BATCHES, -1).mean(axis=1)
    error = means.std(ddof=1) / np.sqrt(BATCHES) * np.sqrt(1 + series.size / its_steps)
    assert abs(means.mean() - expected) <= 4 * error


@pytest.mark.parametrize(
    ("name", "chain", "policy", "corridor"),
    [
        ("path3", "hysteresis switching at [2, 4], regime from the monitor", None, (2, 4)),
        ("path3", "wac, fork_age 2, fork_probability 0.5", WAC, (2, 4)),
        ("irregular5", "hysteresis switching at [2, 5], regime from the monitor", None, (2, 5)),
    ],
)
def test_small_graphs(name, chain, policy, corridor):
    exact, tables = (
        REFERENCE[name]["long_run_from_the_full_markov_chain"][chain],
        reference_tables(name),
    )
    tables |= {
        "policy": policy or tables["policy"],
        "corridor": dict(zip(("low", "high"), corridor, strict=True)),
    }
    populations, deaths, regenerations = path(40_000, **tables)
    for population, share in enumerate(exact["share_z1_onward"][:7], start=1):
        assert_mean(populations == population, share)
    assert_mean(populations, exact["mean"])
    assert_mean(regenerations, exact["regenerations_per_step"])
    assert_mean(deaths - exact["deaths_per_token_step"] * populations, 0)


def test_the_demo():
    expected = REFERENCE["modular52"]["simulated_over_2_million_steps"]
    populations = api.simulate(steps=100_500).population[500:]
    assert_mean(populations, expected["mean"], 2e6)
    assert_mean((populations - expected["mean"]) ** 2, expected["sd"] ** 2, 2e6)
    assert_mean((populations >= 22) & (populations <= 38), expected["share_in_22_38"], 2e6)
