import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

import srrw as api
from benchmarks.bounds import PATH, exact, tiny
from srrw.studies.certification.certify import certificate_of
from srrw.studies.certification.extinction import from_repeats
from srrw.studies.certification.splitting import SplitWeights, resample
from tests.support.scenarios import write

pytestmark = pytest.mark.full_certificates


@given(st.lists(st.tuples(st.integers(0, 5), st.floats(1e-30, 1)), min_size=1, max_size=20))
def test_resampling_keeps_each_copys_expected_weight(copies):
    bins, weights = map(np.array, zip(*copies, strict=True))
    draws = (np.arange(200) + 0.5) / 200
    results = [resample(bins, weights, 60, draw) for draw in draws]
    children, child_weights = np.mean([one for one, _ in results], axis=0), results[0][1]
    assert children == pytest.approx(weights / child_weights, abs=2 / len(draws))
    assert max(one.sum() for one, _ in results) <= 61


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("case", "steps", "below", "widest"),
    [
        (tiny(PATH, 0.1, 4, 6, initial=4), 30, 1e-2, 2),
        (tiny(PATH, 0.01, 6, 12, initial=6), 40, 1e-9, 5),
    ],
)
def test_splitting_agrees_with_the_exact_chain(case, steps, below, widest):
    """With a thirtieth of the default budget."""
    truth = exact(case, regenerate=False).laws(steps)[-1, 0]
    case = case.changed(corridor=replace(case.scenario.corridor, budget=6e7))
    chance = certificate_of(case, steps).extinction
    assert chance.low < truth < min(chance.high, below)
    assert chance.low < chance.probability < chance.high < widest * chance.low


def test_the_steps_count_from_the_start(srrw):
    """One token on a trap of ½ with a harmless neighbour, and no forks."""
    tables = {"graph": {"edges": [[1, 2]]}, "traps": {"1": 0.5}, "tokens": {"start": 1}}
    scenario = write(
        **tables, policy={"fork_probability": 0}, corridor={"low": 1, "high": 1, "budget": 1e7}
    )
    first, second = (
        srrw("certify", scenario, "--extinction-within", steps, "--json").json["extinction"]
        for steps in (1, 2)
    )
    assert (first["within_steps"], first["probability"]) == (1, pytest.approx(0.5))
    assert second["low"] < 0.5 + 0.5**3 < second["high"]


def test_a_chance_too_small_to_estimate_gets_only_an_upper_bound():
    chance = api.certify(
        tokens={"initial": 30}, corridor={"budget": 3e7}, extinction_within=20
    ).extinction
    assert (chance.low, 0 < chance.high < 1e-3) == (0, True)


def test_without_traps_or_terminations_the_chance_is_zero():
    keys = {"traps": {}, "policy": {"fork_probability": 0}, "corridor": (1, 1)}
    assert api.certify(extinction_within=10**9, **keys).extinction.high == 0


def test_a_policy_with_state_is_counted():
    keys = {"policy": {"name": "census", "fork_probability": 0}, "traps": {"1": 0.5}}
    corridor = {"low": 1, "high": 2, "budget": 30_000}
    chance = api.certify(
        extinction_within=1, tokens={"start": 1}, corridor=corridor, **keys
    ).extinction
    assert (chance.method, chance.low < 0.5 < chance.high < 1.5 * chance.low) == ("counting", True)


def test_more_steps_than_the_budget_pays_for_are_refused(srrw):
    result = srrw("certify", "--extinction-within", 10**8)
    assert (result.code, "--budget" in result.err) == (2, True)


def test_the_interval_allows_for_repeats_that_are_skewed():
    """Student's interval alone misses the mean of these about one time in twenty."""
    samples = np.random.default_rng(0).lognormal(-0.72, 1.2, (1000, 32)) * 1e-9
    found = [
        from_repeats([SplitWeights(x, 0, np.ones(2), 0) for x in row], 1, 0.99) for row in samples
    ]
    missed = sum(not one.low <= 1e-9 <= one.high for one in found)
    assert missed <= 10 + 4 * 10**0.5
