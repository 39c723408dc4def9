"""A node that measures its pace. A slot is a second."""

import math

import pytest

from node_daemon.config import Free
from node_daemon.core.clocks.pace import MAX_REMEMBERED_TOKENS, Journey, Pace
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Cull, Traffic
from node_daemon.core.node import Walker
from tests.node_daemon.core.scripted import ALWAYS, NEVER, Scripted, rules


def make(laziness=NEVER, **timing):
    policy = Scripted()
    return FreeNode(rules(policy, laziness), Free(1000, **timing), Traffic(), 0), policy


def told(latency, token=4, number=100):
    return Walker(token, number, "b", journey=Journey(0, 50, 70.0, latency))


def after_a_trip(pace, seconds, moves=2, held=1.0, since=0, start=0.0):
    pace.arrive(4, 0, Journey(0), start)
    pace.arrive(4, 9, Journey(since, moves, held), start + seconds)
    return pace.latency


def knowing(latency):
    """It has measured that latency ten times."""
    pace = Pace(measures=True)
    for trip in range(11):
        pace.arrive(8, trip, Journey(0, trip), (trip - 10) * latency)
    return pace


def test_the_latency_is_the_time_of_a_trip_less_the_holds_over_the_moves():
    assert after_a_trip(Pace(measures=True), seconds=10, moves=2, held=3) == 3.5
    assert after_a_trip(knowing(2), seconds=7, moves=2, held=1) == pytest.approx(2.2)
    assert after_a_trip(Pace(measures=True), seconds=1, held=3) == 0  # Its clock is slow.


def test_the_first_measurements_outweigh_what_a_node_was_told():
    pace = Pace(measures=True)
    pace.arrive(8, 0, Journey(0, latency=3), 0)
    assert after_a_trip(pace, seconds=3) == 1
    pace.arrive(4, 11, Journey(0, 3, 1.0), 3 + 4)
    assert pace.latency == pytest.approx((1 * 1 + 2 * 4) / 3)


def test_a_node_times_each_token_by_itself_even_over_one_move():
    node, _ = make()
    node.receive(Walker(4, 0, "b", journey=Journey(0)), 10)
    node.receive(Walker(8, 0, "b", journey=Journey(0)), 12)
    node.receive(Walker(4, 2, "b", journey=Journey(0, 1, 1.0)), 14)
    assert node.drain()[1][0].latency == 3


def test_a_journey_begins_at_the_visit_that_lacks_one_and_outlasts_a_stay():
    node, _ = make(laziness=0.5)
    for token in range(4, 84, 4):
        node.receive(Walker(token, 7, "b"), 0)
    for second in range(1, 30):
        node.wake(second)
    sent = [walker for _, walker in node.drain()[0]]
    assert max(walker.number for walker in sent) > 8
    assert all(one.journey == Journey(7, 1, one.number - 7) for one in sent)


def test_an_outage_counts_as_four_steps():
    assert after_a_trip(knowing(2), seconds=1000) == pytest.approx(0.8 * 2 + 0.2 * 8)


def test_a_first_estimate_from_an_outage_holds_no_token_long_and_is_soon_dropped():
    pace = Pace(measures=True)
    assert after_a_trip(pace, seconds=801) == 400
    assert pace.hold(Journey(0, 2, 1.0), moves=False)[0] == 5
    pace.arrive(4, 12, Journey(0, 4, 6.0), 801 + 5 + 2 * 49)
    assert pace.latency == 49
    pace.arrive(4, 14, Journey(0, 6, 6.0), 904 + 2 * 9)
    assert pace.latency == pytest.approx(29)


def test_many_tokens_that_sat_out_one_outage_do_not_add_up():
    pace = knowing(1)
    for token in range(100, 200):
        pace.arrive(token, 0, Journey(0), 0)
    for token in range(100, 200):
        pace.arrive(token, 2, Journey(0, 2, 1.0), 1000)
    assert pace.latency == pytest.approx(4)


def test_counts_that_an_older_daemon_dropped_give_no_measurement():
    assert after_a_trip(Pace(measures=True), seconds=9, since=5) is None
    assert Pace(measures=True).arrive(4, 17, None, 0) == Journey(since=17)


def test_a_long_trip_counts_only_where_short_ones_are_rare():
    pace = knowing(1)
    assert after_a_trip(pace, seconds=22, moves=7) == 1
    pace.visit(51)
    assert after_a_trip(pace, seconds=22, moves=7, start=51) == pytest.approx(1.4)


def test_a_node_remembers_a_bounded_number_of_tokens():
    pace = Pace(measures=True)
    for token in range(MAX_REMEMBERED_TOKENS + 1):
        pace.arrive(token, 0, Journey(0), 0)
    pace.arrive(0, 2, Journey(0, 2, 1.0), 9)
    assert pace.latency is None
    pace.arrive(2, 2, Journey(0, 2, 1.0), 9)
    assert pace.latency == 4


@pytest.mark.parametrize(("idle", "latency"), [(0, 3.8), (20, 7.2), (2000, 10)])
def test_a_node_trusts_its_own_estimate_less_the_older_it_is(idle, latency):
    """What it is told is limited to four steps, or to the time for which it had no visit."""
    pace = knowing(2)
    pace.arrive(4, 0, Journey(0, latency=10), idle)
    assert pace.latency == pytest.approx(latency)


@pytest.mark.parametrize(
    ("latency", "stay", "move"), [(None, 1, 1), (0.25, 1, 0.75), (1, 1, 0), (3, 3, 0)]
)
def test_a_stay_and_a_move_both_take_a_step(latency, stay, move):
    staying, moving = make(ALWAYS)[0], make()[0]
    staying.receive(told(latency), 10)
    moving.receive(told(latency), 10)
    assert (staying.next_wake, moving.next_wake) == (10 + stay, 10 + move)
    moving.wake(20)
    ((_, walker),), (report,) = moving.drain()
    assert (walker.journey, report.latency) == (Journey(0, 51, 70 + move, latency), latency)


def test_the_time_since_the_last_visit_counts_at_the_pace_that_the_visitor_tells():
    node, policy = make()
    node.receive(told(4), 40)
    node.wake(node.next_wake)
    node.receive(told(4, token=8), 52)
    assert [(one.age, one.time) for one in policy.arrivals] == [(11, 10), (3, 13)]


@pytest.mark.parametrize("wakes_first", [False, True])
@pytest.mark.parametrize(("latency", "second"), [(0, 11.6), (0, 500), (4, 30)])
def test_a_node_does_not_age_while_it_is_stalled(wakes_first, latency, second):
    node, policy = make()
    node.receive(told(latency), 10)
    if wakes_first:
        node.wake(second)
    node.receive(told(latency, token=8), second)
    assert policy.arrivals[1].age == 1


@pytest.mark.parametrize(
    ("pace", "wakes_at", "age"), [("measured", 12, 5), ("measured", 22, 3), ("clock", 22, 20)]
)
def test_a_node_ages_again_once_its_token_has_left(pace, wakes_at, age):
    node, policy = make(pace=pace)
    node.receive(told(4), 10)
    node.wake(wakes_at)
    node.receive(told(4, token=8), 30)
    assert policy.arrivals[1].age == age


@pytest.mark.parametrize(("late", "steps"), [(2, 1.5), (2.1, 1)])
def test_a_timer_shows_a_stall_only_if_it_is_over_half_a_step_late(late, steps):
    node, policy = make(ALWAYS)
    node.receive(told(4), 10)
    node.wake(14 + late)
    assert policy.arrivals[1].time - policy.arrivals[0].time == pytest.approx(steps)


def test_without_a_pace_no_node_is_older_than_its_visitor():
    node, policy = make()
    node.receive(Walker(4, 2, "b"), 80)
    assert policy.arrivals[0].age == 3


def test_by_the_clock_a_node_ignores_what_it_is_told_and_tells_nothing():
    node, policy = make(pace="clock")
    node.receive(told(4), 40)
    node.wake(41)
    assert (node.drain()[0], policy.arrivals[0].age) == ([("b", Walker(4, 101, "a"))], 41)


def test_a_cull_waits_for_tokens_on_a_slow_network():
    node, _ = make()
    node.receive(told(4), 0)
    node.obey(Cull(keep=(4,)), 0)
    node.receive(told(4, token=8), 7.9)
    node.receive(told(4, token=12), 8)
    assert [token for report in node.drain()[1] for token in report.removed] == [8]


def regenerates_at(node, policy, echo_s):
    while not policy.arrivals or policy.arrivals[-1].sender:
        node.wake(now := node.next_wake)
        if node.take_echo_request():
            assert node.next_wake == math.inf
            node.hear_echo(now := now + echo_s(now))
    return now


@pytest.mark.parametrize(
    ("echo_s", "second"),
    [
        (lambda now: 0.01, 39.01),
        (lambda now: 3, 128),  # The first answer that comes after 40 echo times.
        (lambda now: max(0.01, 500 - now), 540.01),  # The broker is frozen until second 500.
    ],
)
def test_regeneration_waits_for_the_brokers_echo(echo_s, second):
    node, policy = make(regenerate_after_slots=40)
    node.begin(0)
    assert regenerates_at(node, policy, echo_s) == pytest.approx(second)


def test_a_node_asks_for_one_echo_and_counts_its_silence_from_the_last_visit():
    node, policy = make(regenerate_after_slots=40)
    node.begin(1000)
    node.receive(told(0), 1000)
    node.reachable_from(0)
    node.wake(1040)
    assert [node.take_echo_request() for _ in range(2)] == [True, False]
    node.hear_echo(1043)
    assert len(policy.arrivals) == 1


def test_the_wait_for_regeneration_counts_steps():
    node, policy = make(regenerate_after_slots=40)
    node.begin(0)
    node.receive(told(3), 10)
    assert regenerates_at(node, policy, lambda now: 0) == 130


def test_an_echo_that_comes_after_a_token_regenerates_nothing():
    node, policy = make(regenerate_after_slots=40)
    node.begin(0)
    node.wake(39)
    node.receive(told(0), 39.5)
    node.hear_echo(39.6)
    assert (node.take_echo_request(), len(policy.arrivals)) == (True, 1)


def test_an_estimate_ages_from_the_last_visit_and_not_from_the_start():
    pace = knowing(2)
    pace.visit(500)
    pace.arrive(4, 0, Journey(0, latency=4), 500)
    assert pace.latency == pytest.approx(0.7 * 2 + 0.3 * 4)


def test_a_short_trip_puts_off_the_long_ones():
    pace = knowing(2)
    pace.visit(1000)
    assert after_a_trip(pace, 13, moves=6, start=1000) == 2
    assert after_a_trip(pace, 50, moves=7, start=1013) == 2
