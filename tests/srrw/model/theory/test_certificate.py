import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller_policies import Regime
from srrw.model.theory import walk
from srrw.model.theory.curve import FOREVER, Curve
from srrw.model.theory.theory import Theory
from srrw.studies.certification.by_margins import by_margins
from tests.support.scenarios import HYSTERESIS, model


def certificate(**tables):
    return by_margins(Theory(model(**tables)))


@pytest.mark.parametrize(
    ("low", "high", "objection"),
    [(30, 30, None), (29, 29, None), (31, 40, "not viable at 30"), (20, 28, "not safe at 29")],
)
def test_the_demo_is_certified_around_its_balance_point_only(low, high, objection):
    result = certificate(corridor={"low": low, "high": high})
    assert result.certified is (objection is None)
    assert all(objection in reason for reason in result.reasons)


def test_a_corridor_from_one_still_needs_a_viable_single_token():
    assert not certificate(
        policy={"fork_probability": 0.005}, corridor={"low": 1, "high": 9}
    ).certified


def test_wanted_margins_give_the_edges():
    result = certificate(corridor={"viability_margin": 0.005, "safety_margin": 0.002})
    low, high = result.corridor
    assert (
        result.levels[low - 2].viability_margin >= 0.005 > result.levels[low - 1].viability_margin
    )
    assert result.levels[high - 1].safety_margin >= 0.002 > result.levels[high - 2].safety_margin


def test_safety_is_checked_far_beyond_the_corridor():
    # Old nodes terminate, but once tokens are many no node gets old, and all that is left is forks.
    policy = {"fork_probability": [[1, 0.01]], "terminate_age": 4, "terminate_probability": 0.5}
    result = certificate(policy=policy, corridor={"low": 1, "high": 3})
    assert all(level.safety_margin > 0 for level in result.levels)
    assert int(result.reasons[-1].split()[3]) > 100


def test_hysteresis_is_judged_by_the_rule_in_force():
    corridor = {"low": 5, "high": 9}
    assert certificate(
        policy=HYSTERESIS | {"switch_low": 6, "switch_high": 8}, corridor=corridor
    ).certified
    assert (
        "not viable at 3"
        in certificate(policy=HYSTERESIS | {"switch_low": 3}, corridor=corridor).reasons[0]
    )


def test_without_traps_wac_has_no_corridor_but_hysteresis_keeps_one():
    assert (certificate(traps={}).corridor, certificate(traps={}).certified) == (None, False)
    kept = certificate(traps={}, policy=HYSTERESIS, corridor={"low": 5, "high": 9})
    assert (kept.certified, kept.forecast.mean) == (True, 5)


def test_mean_time_back_of_a_pure_birth_and_a_pure_death_chain():
    policy = HYSTERESIS | {"fork_age": 1, "terminate_age": 1}
    chain = Theory(model(traps={}, policy=policy, corridor={"low": 5, "high": 9})).chain
    assert chain.mean_steps_back((5, 9), 2) == pytest.approx(sum(4 / z for z in (2, 3, 4)))
    assert chain.mean_steps_back((5, 9), 12) == pytest.approx(sum(4 / z for z in (10, 11, 12)))


@given(st.lists(st.tuples(st.floats(-1, 1), st.floats(0.5, 1)), max_size=5))
def test_the_search_of_a_curve_agrees_with_trying_every_population(terms):
    curve = Curve.of([round(c, 3) for c, _ in terms], [b for _, b in terms])
    failing = [z for z in range(3, 200) if curve(z) <= 0]
    assert curve.first_not_positive(3, 199) == min(failing, default=None)
    assert curve.last_not_positive(3, 199) == max(failing, default=None)


def test_a_curve_that_only_tends_to_zero_is_positive_for_ever():
    assert Curve.of([1], [0.5]).first_not_positive(1) is None
    assert Curve.of([1, -1e-30], [0.5, 0.6]).first_not_positive(1) == 380
    assert Curve.of([1, -1e-30], [0.5, 0.6]).last_not_positive() == FOREVER


@pytest.mark.parametrize(("nodes", "laziness"), [(10, 0.5), (10, 0.01), (3000, 0.5)])
def test_the_gap_of_a_ring(nodes, laziness):
    graph = model(graph={"generator": "cycle", "n": nodes}, traps={}).graph
    expected = min((1 - laziness) * (1 - math.cos(2 * math.pi / nodes)), 2 * laziness)
    assert walk.Walk(graph, laziness).spectral_gap == pytest.approx(expected, rel=1e-8)


def test_sparse_and_dense_eigenvalues_agree(monkeypatch):
    graph = model(graph={"generator": "barabasi_albert", "n": 500, "m": 2}, traps={}).graph
    trap_probabilities = np.where(np.arange(500) % 50 == 0, 1.0, 0.0)

    def values():
        one = walk.Walk(graph, 0.5)
        return one.spectral_gap, one.killing_rate(trap_probabilities)

    sparse = values()
    monkeypatch.setattr(walk, "DENSE_UP_TO_NODES", 500)
    assert sparse == pytest.approx(values(), abs=1e-11)


def test_a_policy_that_never_forks_is_told_to():
    result = certificate(policy={"fork_probability": 0}, corridor={"low": 22, "high": 38})
    assert "raise policy.fork_probability" in result.reasons[0]
    assert result.cost.least_fork_cap is None


def test_a_sampled_margin_counts_only_if_every_replicate_has_it():
    def theory(**corridor):
        graph = {"generator": "barabasi_albert", "n": 300, "m": 2}
        tables = {"graph": graph, "traps": {"50": 0.5}, "corridor": corridor | {"tails": "sampled"}}
        return Theory(model(**tables))

    # Here the estimate from all replicates together has both margins, with nothing to spare.
    balance = theory().margins.viability[Regime.IN].first_not_positive(1)
    for corridor, failure in ((1, balance - 1), "not safe"), ((balance, 9999), "not viable"):
        (reason,) = by_margins(theory(low=corridor[0], high=corridor[1])).reasons
        assert reason.startswith(failure)
        assert "within the sampling error" in reason
