"""A free-running node under the operator's commands, at its limits, and in its reports."""

import math

import pytest

from controller_policies import Regime
from node_daemon.config import Free
from node_daemon.core import free
from node_daemon.core.effects import Clock, Delay, Drop, Duplicate, Trap
from node_daemon.core.free import FreeNode
from node_daemon.core.imposed import MAX_EFFECTS
from node_daemon.core.messages import Begin, Cull, EventCounts, Impose, Insert, Traffic
from node_daemon.core.node import Outcome, Visit, Walker
from node_daemon.core.randomness import Origin, origin_of
from node_daemon.core.reporting import VISITS_PER_REPORT
from node_daemon.core.wire import RejectedError
from tests.node_daemon.core.scripted import ALWAYS, FORK, NEVER, Scripted, rules
from tests.support.work import work_of


def make(policy=None, laziness=NEVER, traffic=None, work=None, **timing):
    """A node that boots at second 100, with four slots to a second."""
    return FreeNode(
        rules(policy, laziness), Free(250, pace="clock", **timing), traffic or Traffic(), 100, work
    )


def visits(node):
    return [visit for report in node.drain()[1] for visit in report.visits]


def removed(node):
    return [token for report in node.drain()[1] for token in report.removed]


def departures(node):
    """Runs the node until it has nothing to do, and gives each token sent with its second."""
    sent = []
    for _ in range(100):
        if (now := node.next_wake) == math.inf:
            return sent
        node.wake(now)
        sent += [(walker.token, now) for _, walker in node.drain()[0]]
    pytest.fail("the node never comes to rest")


def test_only_the_first_begin_makes_the_initial_tokens_and_starts_the_age():
    node = make(initial_tokens=3)
    node.obey(Begin(), 110)
    node.obey(Begin(), 120)
    born = [(origin_of(visit.token), visit.number, visit.age) for visit in visits(node)]
    assert born == [(Origin.INITIAL, 0, 1)] * 3


def test_new_ids_differ_within_a_life_and_between_lives():
    nodes = [make(traffic=Traffic(meter), initial_tokens=3) for meter in ("0f", "f0")]
    for node in nodes:
        node.begin(100)
    assert len({visit.token for node in nodes for visit in visits(node)}) == 6


def test_before_begin_a_policy_sees_the_slots_since_boot_and_the_regime_in():
    policy = Scripted()
    make(policy).receive(Walker(4, 0), 102)
    assert [(one.time, one.age, one.regime) for one in policy.arrivals] == [(8, 9, Regime.IN)]


def test_a_token_that_stays_visits_again_a_slot_later_and_is_not_sent():
    node = make(laziness=ALWAYS)
    node.receive(Walker(4, 0), 100)
    node.wake(100.25)
    tokens, [report] = node.drain()
    assert (tokens, [visit.number for visit in report.visits]) == ([], [0, 1])


def test_a_token_leaves_with_what_the_handler_made():
    node = make(work=work_of(lambda *_: b"new"))
    node.receive(Walker(4, 0), 100)
    node.wake(101)
    assert node.drain()[0] == [("b", Walker(4, 1, "a", payload=b"new"))]


def test_a_visit_puts_off_regeneration():
    node = make(regenerate_after_slots=40)
    node.begin(100)
    node.receive(Walker(4, 0), 105)
    node.wake(114)
    assert (len(visits(node)), node.next_wake) == (1, 115)


def test_a_node_does_not_regenerate_while_a_fault_makes_it_a_trap():
    node = make(regenerate_after_slots=4)
    node.begin(100)
    node.obey(Impose(Trap(1, fault=0), slots=40), 100)
    assert node.next_wake == 110


def test_a_fault_ends_after_its_slots_and_leaves_the_others_in_force():
    node = make()
    node.obey(Impose(Duplicate(1, fault=0), slots=None), 100)
    node.obey(Impose(Drop(1, fault=1), slots=8), 100)
    node.receive(Walker(4, 0), 101)
    assert node.next_wake == 102
    node.wake(102)
    node.receive(Walker(8, 0), 102)
    assert departures(node) == [(8, 102.25)] * 2


def test_the_latest_clock_fault_sets_the_rate():
    node = make()
    for number, rate in enumerate([2, 4, 0.5]):
        node.obey(Impose(Clock(rate, fault=number), slots=None), 100)
    node.receive(Walker(4, 0), 100)
    assert departures(node) == [(4, 100.5)]


def test_a_delay_comes_on_top_of_the_hold():
    node = make()
    node.obey(Impose(Delay(2000, 0, fault=0), slots=None), 100)
    node.receive(Walker(4, 0), 100)
    node.receive(Walker(8, 0), 101)
    assert departures(node) == [(4, 102.25), (8, 103.25)]


def test_a_cull_takes_delayed_tokens_and_lets_the_kept_ones_go_on():
    node = make()
    node.obey(Impose(Delay(2000, 0, fault=0), slots=None), 100)
    node.receive(Walker(4, 0), 100)
    node.receive(Walker(8, 0), 100)
    node.wake(100.25)
    node.receive(Walker(12, 0), 100.25)
    node.receive(Walker(16, 0), 100.25)
    node.obey(Cull(keep=(4, 12, 20)), 100.25)
    node.receive(Walker(20, 0), 100.375)
    assert sorted(removed(node)) == [8, 16]
    assert [token for token, _ in departures(node)] == [4, 12, 20]


def test_a_cull_lasts_one_slot_and_removes_a_repeated_token_once():
    node = make()
    node.obey(Cull(keep=()), 100)
    for token, time in [(4, 100.1), (4, 100.2), (8, 100.25)]:
        node.receive(Walker(token, 3), time)
    assert removed(node) == [4]


def test_an_insertion_ends_a_cull_and_counts_once_if_it_is_repeated():
    node = make()
    node.obey(Cull(keep=()), 100)
    node.obey(Insert((3, 7)), 100.1)
    node.obey(Insert((3, 7)), 100.2)
    assert [(visit.token, visit.number) for visit in visits(node)] == [(3, 0), (7, 0)]


def test_a_node_that_is_full_of_held_and_delayed_tokens_rejects_the_next(monkeypatch):
    monkeypatch.setattr(free, "MAX_TOKENS", 2)
    node = make()
    node.obey(Impose(Delay(2000, 0, fault=0), slots=None), 100)
    node.receive(Walker(4, 0), 100)
    node.wake(100.25)
    node.receive(Walker(8, 0), 100.25)
    with pytest.raises(RejectedError, match="tokens"):
        node.receive(Walker(12, 0), 100.25)


def test_a_node_is_full_by_the_bytes_that_it_holds_and_not_by_those_that_arrive():
    timing = Free(250, pace="clock")
    node = FreeNode(rules(laziness=NEVER), timing, Traffic(), 100, max_held_bytes=1000)
    for token, size in enumerate([1, 1, 1, 600, 600]):
        node.receive(Walker(4 * token, 0, payload=bytes(size)), 100)
    with pytest.raises(RejectedError, match="MB of tokens"):
        node.receive(Walker(40, 0, payload=b"x"), 100)


def test_a_node_that_is_full_of_faults_rejects_the_next():
    node = make()
    for number in range(MAX_EFFECTS):
        node.obey(Impose(Drop(0, fault=number), slots=None), 100)
    with pytest.raises(RejectedError, match="faults"):
        node.obey(Impose(Drop(0, fault=MAX_EFFECTS), slots=None), 100)


def test_reports_are_numbered_from_zero_and_carry_running_counts():
    traffic, tokens = Traffic(), VISITS_PER_REPORT + 1
    node = make(Scripted(FORK), traffic=traffic)
    node.obey(Insert(tuple(4 * index + Origin.INSERTED for index in range(tokens))), 100)
    reports = node.drain()[1]
    node.obey(Cull(keep=()), 100)
    reports += node.drain()[1]
    assert [(one.sequence, len(one.visits), one.events, one.traffic) for one in reports] == [
        (0, VISITS_PER_REPORT, EventCounts(forks=VISITS_PER_REPORT), traffic),
        (1, 1, EventCounts(forks=tokens), traffic),
        (2, 0, EventCounts(forks=tokens, removed=2 * tokens), traffic),
    ]


def test_events_are_counted_by_outcome_and_a_regeneration_at_its_first_visit():
    outcomes = [Outcome.FORK] * 2 + [Outcome.DEATH] * 3 + [Outcome.TERMINATION] * 4
    made = [Visit("a", Origin.REGENERATION, 5, 1, outcome, ()) for outcome in outcomes]
    made += [Visit("a", token, 0, 1, Outcome.PASS, ()) for token in (2, 6, 4, 3, 7)]
    assert EventCounts.of(tuple(made), (8,)) == EventCounts(2, 2, 3, 4, 1)
