"""What the free ledger makes of hops and silences while it knows of faults. A slot is 100 ms."""

from itertools import count

import pytest

from node_daemon.core.messages import EventCounts, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.model.faults import kinds
from srrw.model.faults.hindrances import Hindrances
from srrw.results.ledger.free import FreeLedger
from srrw.results.ledger.hops import FaultShares

DELAY = kinds.Delay(at=20, steps=10, delay_ms=300)
OUTAGE = kinds.BrokerCrash(at=20, down_ms=500)


def pause(node, at=20, steps=5):
    return kinds.Pause(at=at, steps=steps, nodes=(node,))


def known(*faults):
    hindrances = Hindrances(100, 10)
    for number, fault in enumerate(faults):
        hindrances.add(kinds.incident(number, fault, 100))
    return hindrances


def visit(number=0, to="b", delay_ms=0.0, token=4):
    return Visit("a", token, number, 1, Outcome.PASS, (Move(token, to, delay_ms=delay_ms),))


def ledger_after(faults, *reports):
    """Each report is a time and a visit."""
    ledger, sequence = FreeLedger(10, joins_late=False, hindrances=known(*faults)), count()
    for time, one in reports:
        ledger.hear(Report(next(sequence), Traffic("a"), EventCounts(), (one,)), time)
    return ledger


@pytest.mark.parametrize(
    ("to", "latency", "slots"),
    [("b", None, 6), ("b", 0.25, 5.25), ("b", 2, 3), ("a", None, 6), ("a", 0.25, None)],
)
def test_a_delay_and_a_slow_clock_add_to_a_hop_but_a_measured_stay_tells_nothing(
    to, latency, slots
):
    shares, faults = FaultShares(), known(kinds.Clock(at=20, nodes=("a",), rate=0.25))
    shares.hear(visit(to=to, delay_ms=300), latency, 25, faults)
    assert shares.added(4, ("a", to), 25, 30, faults) == slots


def test_a_share_is_known_only_for_a_hop_that_began_under_the_faults():
    shares, faults = FaultShares(), known(DELAY)
    shares.hear(visit(delay_ms=300), None, 10, faults)
    assert [shares.added(4, "ab", 10, until, faults) for until in (19, 21)] == [0, None]
    for token in (4, 8, 12):
        shares.hear(visit(delay_ms=300, token=token), None, 25, faults)
    shares.hear(visit(delay_ms=300), None, 500, faults)
    shares.keep_only({4, 8})
    assert shares.by_token == {8: 3}


@pytest.mark.parametrize(
    ("fault", "since", "slots"),
    [
        (pause("a"), 25.4, None),
        (pause("b"), 25.4, None),
        (pause("b"), 25.5, 3),
        (pause("b", at=31), 25, 3),
        (pause("c"), 22, 3),
        (OUTAGE, 25, None),
        (OUTAGE, 26, 3),
        (kinds.BrokerCrash(at=31, down_ms=500), 25, 3),
    ],
)
def test_a_hop_through_a_pause_or_an_outage_tells_nothing(fault, since, slots):
    assert FaultShares({4: 3}).added(4, ("a", "b"), since, 30, known(DELAY, fault)) == slots


def test_a_step_says_which_of_its_hops_and_slots_are_due_to_faults():
    firsts = [visit(delay_ms=300), visit(delay_ms=200, token=8), visit(to="c", token=12)]
    seconds = [visit(1, token=one.token) for one in firsts]
    reports = [(21, one) for one in firsts] + [(25, one) for one in seconds]
    step = ledger_after([DELAY, pause("c")], *reports).open_steps[22]
    assert (step.hops, step.hop_slots, step.faulted) == (3, 12, (1, 3 + 2 + 4))
    assert ledger_after([DELAY], (1, visit()), (5, visit(1))).open_steps[2].faulted is None


@pytest.mark.parametrize(
    ("delay_ms", "silence", "stalled"), [(0, 12, 12), (300, 13, 0), (300, 14, 11)]
)
def test_a_silence_is_a_stall_as_far_as_no_delay_explains_it(delay_ms, silence, stalled):
    ledger = ledger_after([DELAY], (21, visit(delay_ms=delay_ms)), (21 + silence, visit(1)))
    assert sum(step.stalled_slots for step in ledger.open_steps.values()) == stalled


def test_a_hop_that_waited_out_a_gap_is_booked_where_the_gap_began():
    ledger = ledger_after([], (3, visit()), (6, visit(token=8)))
    ledger.disconnect()
    ledger.gap_tracker.listen(8, 2, first=False)
    ledger.hear(Report(2, Traffic("a"), EventCounts(), (visit(1),)), 9)
    assert [step.step for step in ledger.open_steps.values() if step.hops] == [6]


@pytest.mark.parametrize(("heard", "first_unknown"), [(18.5, 18), (19.5, 20), (22.5, 22)])
def test_the_gap_of_a_known_outage_starts_no_earlier_than_its_step(heard, first_unknown):
    ledger = ledger_after([OUTAGE], (heard, visit()))
    ledger.disconnect()
    is_known = ledger.gap_tracker.is_known
    assert (is_known(first_unknown - 1), is_known(first_unknown)) == (True, False)
    assert ledger.now == max(heard, first_unknown)


@pytest.mark.parametrize(
    ("faults", "lost_in"),
    [
        ([], 11),
        ([kinds.Crash(at=15, nodes=("b",))], 14),
        ([kinds.Crash(at=15, nodes=("c",))], 11),
        ([kinds.Crash(at=20, nodes=("b",))], 19),
        ([kinds.Crash(at=21, nodes=("b",))], 11),
        ([kinds.Crash(at=5, steps=5, nodes=("b",)), kinds.Crash(at=15, nodes=("b",))], 11),
        ([kinds.Crash(at=5, steps=4, nodes=("b",)), kinds.Crash(at=15, nodes=("b",))], 14),
        ([pause("b", at=11, steps=40), kinds.Crash(at=45, nodes=("b",))], 44),
        ([OUTAGE], 20),
        ([kinds.BrokerCrash(at=21, down_ms=500)], 11),
        ([kinds.BrokerCrash(at=2, down_ms=100), OUTAGE], 20),
        ([pause("b", at=11, steps=40), kinds.BrokerCrash(at=45, down_ms=500)], 45),
    ],
)
def test_a_token_is_never_lost_before_the_fault_that_can_have_taken_it(faults, lost_in):
    ledger = ledger_after(faults, (10, visit()))
    ledger.advance(100)
    assert [step.step for step in ledger.open_steps.values() if step.losses] == [lost_in]


def test_a_token_is_where_it_last_went_and_alive_until_the_step_of_its_end():
    ledger = ledger_after([], (3, visit(token=5)))
    assert ledger.positions() == {5: "b"}
    ledger.advance(100)
    assert [ledger.alive_after(step) for step in (2, 3, 4)] == [[], [5], []]
