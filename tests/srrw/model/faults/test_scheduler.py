"""The free-mode fault scheduler in virtual time. A slot is 50 ms."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from node_daemon.core import effects
from node_daemon.core.messages import Crash, EventCounts, Impose, Insert, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.model.faults import kinds
from srrw.model.faults.admission import Capabilities, no_processes
from srrw.model.faults.census import TokenCensus
from srrw.model.faults.hindrances import Hindrances
from srrw.model.faults.scheduler import Announce, FaultScheduler, Listen, Outage, Send, Signal
from srrw.model.faults.timeline import Timeline
from tests.support.scenarios import model

GRAPH = model(graph={"edges": [["a", "b"], ["b", "c"]]}, traps={}).graph
RUN = Capabilities(steps=100, slot_ms=50)
A = ("a",)


def incidents(*faults):
    return [kinds.incident(number, fault, 50) for number, fault in enumerate(faults)]


def report(*visits, removed=()):
    return Report(0, Traffic(), EventCounts(), visits, removed)


def passing(token, dropped_by=None):
    return Visit("a", token, 0, 1, Outcome.PASS, (Move(token, "b", dropped_by),))


def played(*faults, run=RUN, tokens=(), connect_slots=1):
    """Each action with its time. `tokens` are reported whenever the scheduler wakes."""
    scheduler, actions = FaultScheduler(GRAPH, run, incidents(*faults), key=1), []
    while (now := scheduler.next_wake) < math.inf:
        scheduler.hear(report(*map(passing, tokens)), now)
        scheduler.wake(now, GRAPH.names)
        for action in scheduler.drain():
            actions.append((now, action))
            if action == Listen(wanted=True):
                scheduler.listening(now + connect_slots)
    return actions


def test_crashes_that_overlap_or_touch_are_one():
    spans = [(10, 10), (15, 10), (25, 5), (40, 1)]
    assert played(*(kinds.Crash(at=at, nodes=A, steps=steps) for at, steps in spans)) == [
        (9.5, Signal("kill", A)),
        (29.5, Signal("restart", A)),
        (39.5, Signal("kill", A)),
        (40.5, Signal("restart", A)),
    ]


@given(st.lists(st.tuples(st.integers(0, 60), st.sampled_from("abc"), st.integers(1, 20))))
def test_free_mode_and_lockstep_have_the_same_nodes_down(crashes):
    faults = [kinds.Crash(at=at, nodes=(node,), steps=n) for at, node, n in sorted(crashes)]
    timeline, signals, down = Timeline(GRAPH, incidents(*faults)), played(*faults), set()
    for step in range(100):
        timeline.advance(step)
        down ^= {signal.group[0] for time, signal in signals if time == step - 0.5}
        assert down == timeline.down.keys()
        assert down == {node for at, node, steps in crashes if at <= step < at + steps}


def test_a_process_that_restarts_during_its_pause_is_paused_again():
    assert played(kinds.Pause(at=5, nodes=A, steps=30), kinds.Crash(at=10, nodes=A, steps=5)) == [
        (4.5, Signal("pause", A)),
        (9.5, Signal("kill", A)),
        (14.5, Signal("restart", A)),
        (14.5, Signal("pause", A)),
        (34.5, Signal("resume", A)),
    ]


def test_what_outlasts_the_run():
    faults = (
        kinds.Pause(at=90, nodes=A),
        kinds.Crash(at=91, nodes=("b",), steps=9),
        kinds.MonitorCrash(at=99, down_ms=60_000),
    )
    assert played(*faults) == [
        (89.5, Signal("pause", A)),
        (90.5, Signal("kill", ("b",))),
        (98.5, Outage("monitor", 100)),
        (100.5, Signal("resume", A)),
    ]


def test_a_node_that_no_signal_reaches_is_told_to_crash():
    run = RUN._replace(split=no_processes)
    assert played(kinds.Crash(at=3, nodes=A, steps=7), run=run) == [(2.5, Send("a", Crash(7)))]


def test_a_node_that_returns_during_a_second_crash_is_told_to_crash_again():
    faults = incidents(kinds.Crash(at=3, nodes=A, steps=7), kinds.Crash(at=5, nodes=A, steps=20))
    scheduler = FaultScheduler(GRAPH, RUN._replace(split=no_processes), faults, key=1)
    scheduler.wake(10, ())
    scheduler.drain()
    for node, now in (("a", 10.5), ("b", 10.5), ("a", 24.6)):
        scheduler.node_arrived(node, now)
    assert scheduler.drain() == [Send("a", Crash(14))]


def test_a_late_wake_skips_no_fault():
    faults = incidents(kinds.Trap(at=3, nodes=A, steps=2), kinds.Crash(at=9, nodes=A, steps=1))
    scheduler = FaultScheduler(GRAPH, RUN, faults, key=1)
    scheduler.wake(50, GRAPH.names)
    assert scheduler.drain() == [
        Send("a", Impose(effects.Trap(1.0, fault=0), 2)),
        Signal("kill", A),
        Signal("restart", A),
    ]


def test_a_node_that_arrives_is_told_of_what_is_left_of_a_fault():
    scheduler = FaultScheduler(GRAPH, RUN, incidents(kinds.Trap(at=3, nodes=A, steps=20)), key=1)
    scheduler.wake(2.5, ())
    scheduler.drain()
    for node, now in (("a", 10.5), ("b", 11), ("a", 23)):
        scheduler.node_arrived(node, now)
    assert scheduler.drain() == [Send("a", Impose(effects.Trap(1.0, fault=0), 12))]


@pytest.mark.parametrize(("connect_slots", "strikes"), [(1, 49.5), (30, 73.5)])
def test_a_shock_waits_for_a_whole_census(connect_slots, strikes):
    actions = played(kinds.Shock(at=50, to=5), tokens=(4, 8), connect_slots=connect_slots)
    (start, _), *sends, last = actions
    assert (start, last) == (pytest.approx(37.5), (pytest.approx(strikes), Listen(wanted=False)))
    assert [type(send.command) for _, send in sends] == [Insert] * 3


def test_of_two_shocks_at_one_step_the_last_strikes():
    actions = played(kinds.Shock(at=50, to=9), kinds.Shock(at=50, to=1), tokens=(4, 8, 12))
    sends = [action for _, action in actions if isinstance(action, Send)]
    assert [send.node for send in sends] == ["a", "b", "c"]
    (cull,) = {send.command for send in sends}
    assert (len(cull.keep), sorted([*cull.keep, *cull.remove])) == (1, [4, 8, 12])


def test_a_census_counts_a_token_for_as_long_as_a_handler_may_hold_it():
    for handler_ms, inserted in ((0, 2), (2000, 1)):
        shocks = incidents(kinds.Shock(at=50, to=2))
        scheduler = FaultScheduler(GRAPH, RUN, shocks, key=1, handler_ms=handler_ms)
        scheduler.wake(start := scheduler.next_wake, GRAPH.names)
        scheduler.listening(start)
        scheduler.hear(report(passing(4)), max(start, 20))
        scheduler.wake(49.5, GRAPH.names)
        assert sum(isinstance(action, Send) for action in scheduler.drain()) == inserted


def test_a_shock_that_is_injected_during_a_pause_knows_the_frozen_tokens():
    pause = incidents(kinds.Pause(at=20, nodes=("b",), steps=70))
    scheduler = FaultScheduler(GRAPH, RUN, pause, key=1, expects_injections=True)
    scheduler.wake(start := scheduler.next_wake, GRAPH.names)
    scheduler.listening(start)
    scheduler.hear(report(passing(4), passing(8)), 19)
    scheduler.wake(60, GRAPH.names)
    scheduler.drain()
    scheduler.inject(kinds.incident(9, kinds.Shock(at=75, to=1), 50))
    scheduler.wake(74.5, GRAPH.names)
    culls = {one.node: one.command for one in scheduler.drain() if isinstance(one, Send)}
    assert (len(culls["a"].keep), culls["b"].keep, len(culls["b"].remove)) == (1, None, 1)


def test_only_an_injected_fault_is_announced_and_before_it_strikes():
    scheduler = FaultScheduler(GRAPH, RUN, (), key=1)
    fault = kinds.BrokerCrash(at=scheduler.earliest_step(kinds.Trap(at=0, nodes=A), 7.6), down_ms=9)
    scheduler.inject(incident := incidents(fault)[0])
    assert (scheduler.next_wake, scheduler.has_pending_injection) == (8.5, True)
    scheduler.wake(8.5, ())
    assert scheduler.drain() == [Announce(incident), Outage("broker", 9)]
    assert not scheduler.has_pending_injection


def test_a_census_leaves_out_tokens_that_ended_or_fell_silent():
    census = TokenCensus(Hindrances(50, 6))
    census.hear(report(passing(4)), 1)
    census.hear(report(Visit("b", 8, 1, 1, Outcome.DEATH, ()), removed=(12,)), 5)
    census.hear(report(passing(8), passing(12), passing(16, dropped_by=0), passing(20)), 6)
    census.forget(now=7, wait=4)
    assert list(census.alive(now=7, wait=4)) == [20]
