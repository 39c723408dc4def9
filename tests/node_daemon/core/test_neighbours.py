from collections import Counter

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from controller_policies import Credit, Regime
from node_daemon.config import Contacts, Free, Rules
from node_daemon.core.free import FreeNode
from node_daemon.core.lockstep import SteppedNode
from node_daemon.core.messages import Order, Traffic
from node_daemon.core.moves.neighbours import Absences, Moment, Neighbours, Rests, TraceClock
from node_daemon.core.node import Outcome, Walker
from tests.node_daemon.core.scripted import ALWAYS, Scripted, rules

DRAWS = 4000
HUB = replace(rules(laziness=0.2), neighbours=(("b", 1.0), ("c", 3.0), ("d", 4.0)))
CONTACTS = Contacts(10, ((0, 2), (1, 3), (1, 2, 8, 10)), rests=True)
NIGHTS = Contacts(10, ((0, 3),), rests=True)


@pytest.mark.parametrize(
    ("changes", "moment", "shares"),
    [
        ({}, Moment(0, {"d"}), {"a": 0.2, "b": 0.1, "c": 0.3, "d": 0.4}),
        ({"on_absence": "skip"}, Moment(0, {"d"}), {"a": 0.2, "b": 0.2, "c": 0.6}),
        ({"on_absence": "stay"}, Moment(0, {"d"}), {"a": 0.6, "b": 0.1, "c": 0.3}),
        ({"on_absence": "skip"}, Moment(0, {"b", "c", "d"}), {"a": 1}),
        ({"contacts": CONTACTS}, Moment(11, {"d"}), {"a": 0.2, "b": 0.1, "c": 0.3, "d": 0.4}),
        ({"contacts": CONTACTS}, Moment(22), {"a": 0.2, "c": 0.8}),
        ({"contacts": CONTACTS}, Moment(3), {"a": 1}),
        (
            {"contacts": CONTACTS, "on_absence": "skip"},
            Moment(1, {"c"}),
            {"a": 0.2, "b": 0.16, "d": 0.64},
        ),
    ],
)
def test_a_token_picks_among_the_neighbours_that_it_can_reach(changes, moment, shares):
    neighbours = Neighbours(replace(HUB, **changes))
    counts = Counter(neighbours.destination(7, token, 3, moment) for token in range(DRAWS))
    assert counts.keys() == shares.keys()
    for node, share in shares.items():
        assert abs(counts[node] / DRAWS - share) <= 4 * (share * (1 - share) / DRAWS) ** 0.5


@given(st.lists(st.sets(st.integers(0, 12), min_size=2), min_size=1, max_size=3))
def test_a_nodes_own_steps_are_those_with_an_edge_up(edges):
    changes = tuple(tuple(sorted(own)[: len(own) // 2 * 2]) for own in edges)
    rests, awake = Rests(Contacts(12, changes, rests=True)), 0
    for step in range(40):
        is_up = any(sum(change <= step % 12 for change in own) % 2 for own in changes)
        assert (rests.own_steps(step), rests.at(step)) == (awake, not is_up)
        assert rests.rested(step + 0.25) == step - awake + 0.25 * (not is_up)
        awake += is_up


@pytest.mark.parametrize("changes", [((0,),), ((2, 2),), ((0, 11),), ((0, 1), (0, 1))])
def test_contacts_that_make_no_sense_are_refused(changes):
    config = msgspec.to_builtins(rules(Credit(5, 0.1)))
    config["contacts"] = {"period": 10, "changes": changes, "rests": True}
    with pytest.raises(msgspec.ValidationError, match="changes"):
        msgspec.convert(config, Rules)


def test_a_token_waits_even_at_a_trap_and_keeps_what_it_carries():
    node, walker = (
        SteppedNode(replace(rules(trap=1), contacts=NIGHTS)),
        Walker(4, 5, "b", b"n", b"p"),
    )
    ((visit, leaving),) = node.obey(5, Regime.IN, Order("a", (4,)), {4: walker})
    assert (visit.outcome, visit.age, visit.moves[0].to) == (Outcome.WAIT, 0, "a")
    assert leaving == [Walker(4, 6, None, b"n", b"p")]


@pytest.mark.parametrize(
    ("rests", "seen"), [(True, [(2, 1), (3, 4)]), (False, [(2, 1), (4, 5), (6, 11)])]
)
def test_in_both_timings_the_age_stands_still_during_a_rest(rests, seen):
    contacts = replace(NIGHTS, rests=rests)
    stepped, free = Scripted(), Scripted()
    node = SteppedNode(replace(rules(stepped), contacts=contacts))
    for step in (1, 5, 11):
        node.obey(step, Regime.IN, Order("a", create=(step,)), {})
    assert [(one.age, one.time) for one in stepped.arrivals] == seen
    timing = Free(1000, pace="clock")
    node = FreeNode(replace(rules(free), contacts=contacts), timing, Traffic(), 0, None, float)
    node.begin(0)
    for second in (1, 5, 11):
        node.receive(Walker(second, 1), second)
    assert [(one.age, one.time) for one in free.arrivals] == seen


def outcomes_until(node, seconds):
    """By the second of each report. It also returns how often the node woke."""
    outcomes, wakes = {}, 0
    while (now := node.next_wake) <= seconds:
        node.wake(now)
        wakes += 1
        for report in node.drain()[1]:
            outcomes[now] = report.visits[0].outcome
    return outcomes, wakes


def test_a_free_node_reports_a_waiting_token_at_every_step():
    resting = replace(rules(laziness=ALWAYS), contacts=NIGHTS)
    node = FreeNode(resting, Free(1000, pace="clock"), Traffic(), 0, None, float)
    node.receive(Walker(4, 1), 0)
    node.drain()
    assert [*outcomes_until(node, 10)[0].values()] == ["pass"] * 2 + ["wait"] * 7 + ["pass"]


@pytest.mark.parametrize(("wait", "earliest"), [(5, 11), (3.51, 9.5)])
def test_rests_do_not_count_towards_regeneration(wait, earliest):
    timing = Free(1000, pace="clock", regenerate_after_slots=wait)
    node = FreeNode(replace(rules(), contacts=NIGHTS), timing, Traffic(), 0, None, float)
    node.begin(0)
    outcomes, wakes = outcomes_until(node, 12.9)
    assert earliest <= min(outcomes) <= earliest + 1
    assert wakes < 15


def test_a_jump_of_the_wall_clock_is_no_rest():
    clock = TraceClock(lambda now: now + 1000 * (now > 5), Rests(NIGHTS))
    assert (clock.advance(5, 5), clock.step) == (2.5, 5)
    assert (clock.advance(6, 6), clock.step) == (1, 1006)


def test_the_will_of_an_earlier_boot_does_not_make_a_neighbour_absent():
    absences = Absences()
    for boot, online, retained, expected in [
        ("1", False, False, {"b"}),
        ("2", True, False, set()),
        ("1", False, False, set()),
        ("2", False, False, {"b"}),
        ("3", True, True, set()),
        ("4", False, True, {"b"}),
    ]:
        absences.hear("b", boot, online=online, retained=retained)
        assert absences.names == expected


def test_a_token_from_a_neighbour_shows_that_it_is_back():
    node = FreeNode(replace(rules(), on_absence="skip"), Free(1000, pace="clock"), Traffic(), 0)
    node.handovers.absences.hear("b", "1", online=False, retained=False)
    node.receive(Walker(4, 1), 0)
    node.receive(Walker(8, 1, "b"), 0)
    assert [visit.moves[0].to for visit in node.drain()[1][0].visits] == ["a", "b"]
