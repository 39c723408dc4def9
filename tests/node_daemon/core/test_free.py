import math

import pytest

from controller_policies import Wac
from node_daemon.config import Free, Rules
from node_daemon.core import effects
from node_daemon.core.clocks.ages import HalfStepAge
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Cull, Impose, Traffic
from node_daemon.core.node import Walker
from node_daemon.core.randomness import Origin, origin_of
from node_daemon.core.seen import GENERATION_TOKENS, SeenVisits

PASS = Wac(fork=())


def make(policy=PASS, trap=None, traffic=None, **timing):
    """A node with a slot of one second, whose tokens all but never stay. It goes by the clock."""
    rules = Rules("a", (("b", 1.0),), 1e-12, trap, policy, seed=1)
    return FreeNode(rules, Free(1000, pace="clock", **timing), traffic or Traffic(), now=0)


def visits(node):
    return [visit for report in node.drain()[1] for visit in report.visits]


def test_visits_under_half_a_slot_old_do_not_reset_the_age():
    age = HalfStepAge(0)
    assert [age.visit(time) for time in (0, 10, 10.4, 10.6, 11.2, 13.8)] == [1, 10, 10, 1, 1, 3]


def test_a_token_is_held_for_one_slot():
    node = make()
    node.receive(Walker(4, 0), 2.25)
    assert node.next_wake == 3.25
    node.wake(3.24)
    assert node.drain()[0] == []
    node.wake(3.25)
    assert node.drain()[0] == [("b", Walker(4, 1, "a"))]
    assert node.next_wake == math.inf


def test_repeated_and_outdated_deliveries_are_discarded():
    traffic = Traffic()
    node = make(traffic=traffic)
    for visit in (5, 5, 7, 5):
        node.receive(Walker(4, visit), 0)
    assert ([visit.number for visit in visits(node)], traffic.duplicates) == ([5, 7], 2)


def test_visits_are_remembered_over_a_pause_and_in_bounded_memory():
    seen = SeenVisits(now=0)
    seen.add(4, 5, now=1)
    seen.add(8, 0, now=10_000)
    assert (seen.has(4, 5), seen.has(4, 6)) == (True, False)
    seen.add(8, 1, now=20_000)
    assert not seen.has(4, 5)
    for token in range(5 * GENERATION_TOKENS):
        seen.add(token, 9, now=20_000)
    assert len(seen) <= 2 * GENERATION_TOKENS


def test_a_node_regenerates_after_its_wait_but_a_trap_does_not():
    node, trap = make(regenerate_after_slots=40), make(trap=0.5, regenerate_after_slots=40)
    assert node.next_wake == math.inf
    node.begin(0)
    trap.begin(0)
    assert (node.next_wake, trap.next_wake) == (39, math.inf)
    node.wake(39)
    assert [origin_of(visit.token) for visit in visits(node)] == [Origin.REGENERATION]


def test_time_without_a_broker_does_not_count_towards_regeneration():
    node = make(regenerate_after_slots=40)
    node.begin(0)
    node.reachable_from(math.inf)
    assert node.next_wake == math.inf
    node.reachable_from(500)
    assert node.next_wake == 540


def test_a_fast_clock_shortens_the_hold_and_raises_the_age_until_the_fault_ends():
    node = make()
    node.obey(Impose(effects.Clock(4.0, fault=0), slots=10), 0)
    node.receive(Walker(4, 0), 5)
    assert (visits(node)[0].age, node.next_wake) == (21, 5.25)
    node.wake(10)
    node.receive(Walker(8, 0), 12)
    assert (visits(node)[0].age, node.next_wake) == (22, 13)


def test_delay_with_jitter_reorders_tokens():
    node = make()
    node.obey(Impose(effects.Delay(3000, 2000, fault=0), slots=None), 0)
    for token in range(50):
        node.receive(Walker(token, 0), 0)
    sent = {}
    while (now := node.next_wake) < math.inf:
        node.wake(now)
        sent |= {token.token: now for _, token in node.drain()[0]}
    assert sorted(sent) == list(range(50)) != list(sent)
    assert all(2 <= time <= 6 for time in sent.values())


@pytest.mark.parametrize(("arrival", "removed"), [(0.9, [8, 12]), (1.6, [8])])
def test_a_cull_takes_held_tokens_and_those_in_flight(arrival, removed):
    node = make()
    node.receive(Walker(4, 0), 0)
    node.receive(Walker(8, 0), 0)
    node.obey(Cull(keep=(4,)), 0.5)
    node.receive(Walker(12, 0), arrival)
    assert [token for report in node.drain()[1] for token in report.removed] == removed


def test_a_dropped_token_is_reported_and_never_sent():
    node = make()
    node.obey(Impose(effects.Drop(1.0, fault=7), slots=None), 0)
    node.receive(Walker(4, 0), 0)
    assert [move.dropped_by for visit in visits(node) for move in visit.moves] == [7]
    node.wake(5)
    assert node.drain() == ([], [])
