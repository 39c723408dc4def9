"""A token that its sender takes back is a copy exactly if it arrived, whichever is heard first."""

from collections import Counter
from itertools import permutations

import pytest

from node_daemon.core.messages import EventCounts, Kept, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.results.ledger.free import FreeLedger

OLD, NEW, NEWER = 4, 5, 9


def passes(node, token, number):
    return Visit(node, token, number, 1, Outcome.PASS, (Move(token, "b"),))


def report(node, sequence, *visits, kept=(), kept_total=0, **events):
    counts = EventCounts(**events) + EventCounts.of(visits, ())
    return Report(sequence, Traffic(node), counts, visits, kept=kept, kept_total=kept_total)


SENT = report("a", 0, passes("a", OLD, 0))
KEPT = report("a", 1, passes("a", NEW, 1), kept=(Kept(OLD, 1, NEW),), kept_total=1)
GOES_ON = report("c", 0, passes("c", NEW, 2))
ARRIVED = report("b", 0, passes("b", OLD, 1))
DIED = report("b", 0, Visit("b", OLD, 1, 1, Outcome.DEATH, ()))


def orders(reports):
    return list(permutations(reports))


def heard(*timed):
    ledger = FreeLedger(10, joins_late=False)
    for time, one in timed:
        ledger.advance(time)
        ledger.hear(one, time)
    return ledger


def totals(ledger, before):
    """The counts that are not zero, and the populations."""
    steps, counts = list(ledger.close(before, final=True)), Counter()
    for step in steps:
        counts.update({name: getattr(step, name) for name in ("forks", "copies", "deaths")})
        counts.update(lost=len(step.losses), initial=step.initial)
    assert steps[-1].remaining == len(ledger.alive)
    return {name: count for name, count in counts.items() if count}, [s.population for s in steps]


@pytest.mark.parametrize("order", orders([KEPT, GOES_ON]))
@pytest.mark.parametrize("time", [4.5, 20.5])
def test_one_that_never_arrived_changes_no_count_even_after_it_was_written_off(order, time):
    ledger = heard((0.5, SENT), *((time, one) for one in order))
    assert totals(ledger, 25) == ({"initial": 1}, [1] * 25)
    assert list(ledger.alive) == [NEW]


@pytest.mark.parametrize("order", orders([KEPT, GOES_ON, ARRIVED]))
def test_one_that_arrived_is_a_copy_from_the_step_in_which_it_was_taken_back(order):
    ledger = heard((0.5, SENT), *((4.5, one) for one in order))
    assert totals(ledger, 7) == ({"initial": 1, "copies": 1}, [1] * 5 + [2] * 2)


@pytest.mark.parametrize("order", orders([KEPT, DIED]))
def test_one_that_died_on_arrival_was_a_copy_too(order):
    ledger = heard((0.5, SENT), *((4.5, one) for one in order))
    assert totals(ledger, 7) == ({"initial": 1, "copies": 1, "deaths": 1}, [1] * 7)


def test_a_late_arrival_corrects_the_steps_between():
    ledger = heard((0.5, SENT), (2.5, KEPT), (6.5, ARRIVED))
    assert totals(ledger, 8)[1] == [1] * 3 + [2] * 5


def test_a_token_may_be_taken_back_twice_without_a_visit():
    kept = (Kept(OLD, 1, NEW),), (Kept(NEW, 1, NEWER),)
    twice = (report("a", n, kept=one, kept_total=n) for n, one in enumerate(kept, start=1))
    ledger = heard((0.5, SENT), *((3.5, one) for one in twice))
    assert (totals(ledger, 7), list(ledger.alive)) == (({"initial": 1}, [1] * 7), [NEWER])


@pytest.mark.parametrize("arrived", [False, True])
def test_the_running_count_tells_of_one_that_was_taken_back_in_a_gap(arrived):
    ledger = heard((0.5, SENT))
    ledger.gap_tracker.listen(20, 10, first=False)
    ledger.advance(20)
    ledger.hear(report("a", 9, passes("a", NEW, 9), kept_total=1), 21)
    if arrived:
        ledger.hear(report("b", 0, passes("b", OLD, 9)), 21)
    assert totals(ledger, 31)[0] == {"initial": 1} | ({"copies": 1} if arrived else {})


def test_one_that_was_born_in_a_gap_and_taken_back_at_its_end_is_no_copy():
    ledger = heard((0.5, SENT))
    ledger.gap_tracker.listen(20, 10, first=False)
    ledger.hear(report("a", 9, passes("a", OLD, 9), forks=1), 21)
    kept = (Kept(NEW, 9, NEWER),)
    ledger.hear(report("a", 10, passes("a", NEWER, 9), kept=kept, kept_total=1, forks=1), 22)
    assert totals(ledger, 31)[0] == {"initial": 1, "forks": 1}


@pytest.mark.parametrize("reports", [[KEPT], [SENT, KEPT]])
def test_a_monitor_that_is_joining_counts_the_token_once(reports):
    ledger = FreeLedger(10, joins_late=True)
    ledger.gap_tracker.listen(0, 10, first=True)
    for time, one in enumerate(reports, start=1):
        ledger.hear(one, time)
    assert totals(ledger, 11)[0] == {"initial": 1}
