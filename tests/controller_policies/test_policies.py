import pytest

from controller_policies import Hysteresis, Odds, Regime, Wac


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
