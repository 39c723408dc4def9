import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller_policies import Arrival, Credit, Place, Regime
from controller_policies.credit import FORK_ABOVE, GAMBLE_BELOW, MAX_BONUS, MAX_GAIN

CREDIT = Credit(target=8, gain=0.05)
UNPAID = Place("a", ("b",), 1e-12)


def note(credit, bonus=0):
    return struct.pack("<2d", credit, bonus)


def visit(controller, time, age, carried):
    """The odds, the token's credit and its bonus."""
    arrival = Arrival(age, time, 4, None, Regime.IN, 0.5, carried)
    return controller.decide(arrival), *struct.unpack("<2d", arrival.note)


@pytest.mark.parametrize(
    "carried",
    [b"x", note(math.nan), note(math.inf), note(1.7), note(0.3), note(1.5, 9), note(1.5, math.nan)],
)
def test_a_note_that_no_node_could_have_written_counts_as_new(carried):
    policy = Credit(target=8, gain=0.05, learning_rate=0.01)
    assert visit(policy.start(UNPAID), 0, 1, carried) == visit(policy.start(UNPAID), 0, 1, b"")


@given(st.lists(st.tuples(st.integers(0, 10**6), st.floats(), st.floats()), max_size=30))
def test_whatever_comes_in_a_valid_note_goes_out(visits):
    policy = Credit(target=1000, gain=MAX_GAIN, learning_rate=0.1)
    controller, time = policy.start(Place("a", ("b",), 0.5)), 0
    for wait, *carried in [(0, FORK_ABOVE, MAX_BONUS), *visits, (9, FORK_ABOVE, MAX_BONUS)]:
        _, credit, bonus = visit(controller, time := time + wait, max(wait, 1), note(*carried))
        assert (GAMBLE_BELOW <= credit <= FORK_ABOVE, bonus <= MAX_BONUS) == (True, True)


def test_the_best_note_earns_no_fork_without_a_wage():
    controller = Credit(target=8, gain=MAX_GAIN, learning_rate=0.1).start(UNPAID)
    odds = [visit(controller, time, 1, note(FORK_ABOVE, MAX_BONUS))[0] for time in range(200)]
    assert set(odds[1:]) == {(0, 0)}


def test_a_poor_token_ends_or_is_topped_up_at_fair_odds():
    controller = CREDIT.start(UNPAID)
    visit(controller, 0, 1, b"")
    (_, terminate), credit, _ = visit(controller, 0, 1, note(0.4))
    assert (1 - terminate) * credit == pytest.approx(0.4 * 0.95)


def test_a_long_absence_leaves_half_of_the_nodes_share_and_a_little_more():
    controller = CREDIT.start(Place("a", ("b",), 0.25))
    paid = [visit(controller, 1e6, 10**6, note(0.5))[1] - 0.475 for _ in range(6)]
    assert (max(paid), sum(paid)) == pytest.approx((10 * 0.05, 8 * 0.25 / 2 + 20 * 0.05))
