"""A node beside stalls. A slot is a second."""

import math

import pytest
from msgspec.structs import replace

from node_daemon.config import Free
from node_daemon.core.clocks.pace import TICKS, Journey, Stamp
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Traffic
from node_daemon.core.node import Walker
from tests.node_daemon.core.scripted import ALWAYS, NEVER, Scripted, rules


class Visited:
    def __init__(self, laziness=NEVER, handover=None, **timing):
        self.policy, self.owed_since, self.sent, self.tokens = Scripted(), math.inf, [], 0
        own = replace(rules(self.policy, laziness), **{"handover": handover} if handover else {})
        self.node = FreeNode(
            own, Free(1000, **timing), Traffic(), 0, unacknowledged_since=lambda: self.owed_since
        )
        self.node.begin(0)

    def visit(self, now, tick, *, took=0, late_moves=0):
        self.until(now)
        self.tokens += 4
        stamp = None if tick is None else Stamp(tick % TICKS, now - took + 500, late_moves)
        journey = Journey(0, 50, 70.0, 0.0)
        self.node.receive(Walker(self.tokens, 100, "b", journey=journey, stamp=stamp), now)
        return self

    def until(self, time):
        while (now := self.node.next_wake) <= time:
            self.node.wake(now)
            self.sent += (walker for _, walker in self.node.drain()[0])
            if self.node.take_echo_request():
                self.node.hear_echo(now)
        return self

    @property
    def ages(self):
        return [one.age for one in self.policy.arrivals]


@pytest.mark.parametrize(
    ("tick", "age"),
    [(13, 3), (28, 18), (29, 20), (30, 20), (99, 20), (9, 1), (None, 20)],
    ids=["stall", "short stall", "jitter", "calm", "ahead", "behind", "from an old daemon"],
)
def test_an_age_is_the_ticks_where_they_fall_far_short_of_the_steps(tick, age):
    node = Visited().visit(10, 10).visit(30, tick)
    assert node.ages[1] == age
    assert node.policy.arrivals[1].time - node.policy.arrivals[0].time == age


def test_tokens_of_one_tick_find_the_same_age_on_both_sides_of_a_stall():
    assert Visited().visit(3, 3).visit(10, 10).visit(30, 10).ages[1:] == [7, 7]


@pytest.mark.parametrize(
    ("time", "tick", "leaves_with"),
    [(9, 45, 46), (2, 45, 44), (2, 37, 40), (2, 7, 42), (2, 70, 71), (5, None, 45)],
    ids=["alone", "ahead", "behind", "far behind", "far ahead", "from an old daemon"],
)
def test_a_tick_grows_by_one_and_tokens_that_meet_average_theirs(time, tick, leaves_with):
    node = Visited().visit(1, 40).visit(time, tick).until(12)
    assert [one.stamp.tick for one in node.sent] == [41, leaves_with]


def test_ticks_wrap_round_so_that_no_token_can_stop_the_clock():
    node = Visited().visit(1, TICKS // 2 - 1).visit(2, TICKS - 2).visit(3, -1).visit(23, 3)
    assert (node.ages[-1], [one.stamp.tick for one in node.sent][-2:]) == (4, [TICKS - 1, 0])


def test_by_the_clock_a_stall_counts_and_no_token_waits():
    node = Visited(pace="clock").visit(10, 10)
    node.owed_since = 10
    assert (node.visit(30, 11).ages[1], node.sent[0].stamp) == (20, None)


def test_a_token_waits_for_the_broker_and_then_for_a_step():
    node = Visited(ALWAYS).visit(10, 10)
    node.owed_since = 10
    assert len(node.until(30.1).ages) == 1
    node.owed_since = math.inf
    assert (len(node.until(31.2).ages), node.until(31.3).ages[1:]) == (1, [1])
    assert node.node.tokens[0].journey.held == 70 + 21.25 + 1


def test_with_confirmed_hand_overs_a_node_that_seems_cut_off_works_on():
    node = Visited(ALWAYS, "confirmed").visit(10, 10)
    node.owed_since = 10
    assert (len(node.until(41).ages), len(node.until(51).ages)) == (1, 11)


@pytest.mark.parametrize(
    ("took", "late_moves", "since", "after"),
    [(3, 0, 0, 0), (4, 0, 100, 1), (4, 1, 100, 2), (4, 2, 0, 2), (2, 2, 0, 0)],
)
def test_a_late_move_is_not_timed_unless_the_last_two_were_late_too(took, late_moves, since, after):
    node = Visited().visit(5, 5, took=2).visit(10, 10, took=took, late_moves=late_moves).until(20)
    assert (node.sent[1].journey.since, node.sent[1].stamp.late_moves) == (since, after)


def test_a_link_that_stays_slow_is_timed_again():
    node = Visited().visit(1, 1)
    for now in range(10, 18):
        node.visit(now, now, took=5)
    assert [one.journey.since for one in node.until(30).sent[1:]] == [100] * 6 + [0] * 2


@pytest.mark.parametrize(("tick", "since"), [(9, 0), (2, 100)])
def test_the_first_move_over_a_link_is_late_if_the_ticks_show_a_stall(tick, since):
    assert Visited().visit(1, None).visit(9, tick).until(20).sent[1].journey.since == since


def test_a_node_that_has_seen_many_stalls_waits_longer_before_it_regenerates():
    node = Visited(regenerate_after_slots=40)
    for visit in range(1, 41):
        node.visit(25 * visit, 5 * visit)
    assert (len(node.until(1195).ages), len(node.until(1205).ages)) == (40, 41)


def test_a_regenerated_token_does_not_take_the_silence_for_ticks():
    node = Visited(regenerate_after_slots=40).visit(10, 10).until(52)
    assert [one.stamp.tick for one in node.sent] == [11, 11]
