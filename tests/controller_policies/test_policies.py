import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller_policies import (
    Arrival,
    Census,
    Conserve,
    Hysteresis,
    Odds,
    Place,
    Regime,
    Table,
    Wac,
)
from controller_policies.local_regime import VisitRate

PLACE = Place("a", ("b", "trap"), 0.02)


@pytest.mark.parametrize(
    ("age", "odds"), [(11, Odds()), (12, Odds(0.1)), (29, Odds(0.1, 0.5)), (30, Odds(0.25, 0.5))]
)
def test_wac_follows_its_steps_in_every_regime(age, odds):
    policy = Wac(fork=((12, 0.1), (30, 0.25)), terminate=((20, 0.5),))
    assert {policy.odds(age, regime) for regime in Regime} == {odds}


def test_wac_refuses_ages_out_of_order_and_odds_above_one():
    with pytest.raises(ValueError, match="must rise"):
        Wac(fork=((5, 0.1), (5, 0.2)))
    with pytest.raises(ValueError, match="at age 9"):
        Wac(fork=((5, 0.6),), terminate=((9, 0.5),))


@pytest.mark.parametrize(
    ("population", "age", "odds"),
    [
        (4, 4, Odds()),
        (4, 5, Odds(fork=0.25)),
        (5, 99, Odds()),
        (9, 99, Odds()),
        (10, 9, Odds()),
        (10, 10, Odds(terminate=0.5)),
    ],
)
def test_hysteresis_acts_only_outside_its_levels_and_on_old_nodes(population, age, odds):
    assert Hysteresis(5, 0.25, 10, 0.5).odds(age, Regime.of(population, 5, 9)) == odds


def arrival(time, token=1, sender=None, age=1, note=b""):
    return Arrival(age, time, token, sender, Regime.IN, 0.99, note)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=80), st.floats(1, 50))
def test_the_lazy_visit_rate_is_the_step_by_step_one(visits, horizon):
    lazy, rate = VisitRate(start=30, horizon=horizon, stationary=0.02), 30 * 0.02
    for step, count in enumerate(visits):
        assert [lazy.visit(step) for _ in range(count)] == pytest.approx([rate / 0.02] * count)
        rate += (count - rate) / horizon


def test_a_table_switches_rules_with_the_regime():
    table = Table(Wac(((1, 0.1),)), high=Wac((), ((3, 0.5),)))
    assert [table.odds(3, regime) for regime in Regime] == [Odds(0.1), Odds(0.1), Odds(0, 0.5)]


def test_census_forks_once_the_others_are_overdue():
    node = Census(fork_below=2, fork_probability=0.5).start(PLACE)
    for time in range(0, 100, 10):
        node.decide(arrival(time, token=1, sender="b"))
        crowded = node.decide(arrival(time + 1, token=2, sender="b"))
    assert crowded == Odds()
    assert node.decide(arrival(120, token=1, sender="b")) == Odds(fork=0.5)


def test_conserve_replaces_what_a_trap_takes_and_leaves_honest_edges_alone():
    node = Conserve(target=7, gain=0, horizon=100, learn=True).start(PLACE)
    for _ in range(30):
        node.sent(1, "b")
        assert node.decide(arrival(0, sender="b", note=b"garbage")) == Odds()
    for _ in range(30):
        node.sent(1, "trap")
        node.decide(arrival(0))
    node.sent(1, "trap")
    assert [node.decide(arrival(0)), node.decide(arrival(0))] == [Odds(fork=1), Odds()]
    assert node.decide(arrival(0, sender="trap")) == Odds(terminate=1)
