"""How the free-running ledger follows the nodes' pace, and times the hops."""

import pytest

from node_daemon.core.messages import EventCounts, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.results.ledger.free import MAX_OVERTAKEN, FreeLedger
from srrw.results.ledger.gaps import GapTracker
from srrw.results.ledger.steps import Loss


def heard(*reports):
    """A ledger after one node's reports, each a time, a latency, and (token, number) pairs."""
    ledger = FreeLedger(10, joins_late=False, times_every_hop=True)
    for sequence, (time, latency, *passes) in enumerate(reports):
        visits = tuple(Visit("a", *one, 1, Outcome.PASS, (Move(one[0], "b"),)) for one in passes)
        ledger.hear(Report(sequence, Traffic("a"), EventCounts(), visits, (), latency), time)
    return ledger


def booked(ledger, *names):
    rows = {
        step.step: tuple(getattr(step, name) for name in names)
        for step in ledger.close(200, final=True)
    }
    return {step: row for step, row in rows.items() if any(row)}


def test_the_pace_is_a_running_mean_and_each_estimate_is_booked():
    ledger = heard((2.1, 3), (2.2, 0.5))
    assert ledger.pace == pytest.approx(3 - 2.5 / 20)
    assert booked(ledger, "paced", "pace_slots", "latency_slots") == {2: (2, 4, 3.5)}


@pytest.mark.parametrize(("time", "counted"), [(1.5, 4 * 2), (11, 4 * 10)])
def test_an_estimate_counts_as_at_most_four_steps_or_four_times_the_silence(time, counted):
    assert heard((1, 2), (time, 9999)).latency == pytest.approx(2 + (counted - 2) / 20)


@pytest.mark.parametrize(("hops", "timed"), [(2, 2), (MAX_OVERTAKEN,) * 2, (MAX_OVERTAKEN + 1, 0)])
def test_a_report_that_overtook_others_times_all_their_hops(hops, timed):
    ledger = heard((1, None, (4, 0)), (4, None, (4, hops)))
    assert booked(ledger, "hops", "hop_slots") == ({2: (timed, 3)} if timed else {})
    assert ledger.recent_hop_slots == pytest.approx(1 + (3 / hops - 1) / 100 if timed else 1)


def test_only_the_hops_that_waited_out_a_silence_are_stalled():
    ledger = heard(
        *((19, None, (4, 0)), (20, None, (8, 0))),
        *((60, None, (4, 1)), (60, None, (8, 1)), (61, None, (4, 2))),
    )
    assert booked(ledger, "stalled_hops", "stalled_slots", "silent_slots") == {40: (2, 81, 40)}


@pytest.mark.parametrize("gap", [(2.2, 2.4), (20, 22)], ids=["at the start", "in the middle"])
def test_a_silence_in_a_gap_is_the_monitors_own(gap):
    ledger = heard((1, None, (4, 0)))
    ledger.gap_tracker.gaps.append(gap)
    visit = Visit("a", 4, 1, 1, Outcome.PASS, (Move(4, "b"),))
    ledger.hear(Report(1, Traffic("a"), EventCounts(), (visit,)), 41)
    assert booked(ledger, "hops", "stalled_hops") == {2: (1, 0)}


def test_on_a_slow_network_a_visit_may_be_two_steps_late_for_a_gap():
    ledger = heard((1, 4, (4, 0)), (9, None))
    ledger.gap_tracker.listen(20, 1, first=False)
    ledger.advance(100)
    assert ledger.open_steps[9].losses == (Loss(nodes=("a", "b")),)


def test_a_gap_lasts_until_slow_tokens_have_been_found():
    ledger = FreeLedger(10, joins_late=True)
    tracker = ledger.gap_tracker
    tracker.listen(10, 2, first=True)
    ledger.hear(Report(0, Traffic("a"), EventCounts(), latency=5), 11)
    assert (tracker.gaps, tracker.steady_since, tracker.first_gap_end) == ([(0, 30)], 30, 30)
    for time in (50, 100):
        tracker.last_heard = time - 5
        tracker.listen(time, 2, first=False)
    tracker.allow_for(5, 101)
    assert (tracker.gaps, tracker.first_gap_end) == ([(0, 30), (45, 52), (95, 120)], 30)


@pytest.mark.parametrize(("latency", "time"), [(0.25, 10.5), (5, 30)])
def test_the_pace_neither_shortens_a_gap_nor_opens_it_again(latency, time):
    tracker = GapTracker()
    tracker.listen(10, 2, first=True)
    tracker.allow_for(latency, time)
    assert tracker.gaps == [(0, 12)]


def test_the_pace_leaves_a_forgotten_gap_alone():
    tracker = GapTracker()
    tracker.listen(10, 2, first=True)
    tracker.forget_before(100)
    tracker.allow_for(500, 101)
    assert (tracker.gaps, tracker.steady_since) == ([], 12)
