import pytest

from node_daemon.core.messages import EventCounts, Report, Traffic
from node_daemon.core.node import Outcome, Visit
from srrw.results.ledger import gaps
from srrw.results.ledger.gaps import GapTracker

DEATH = Visit("a", 4, 1, 1, Outcome.DEATH, ())


def hear(tracker, sequence, time, meter="a"):
    """Each report of a sender tells of one death and one removal."""
    events = EventCounts(deaths=sequence + 1, removed=sequence + 1)
    return tracker.is_new(Report(sequence, Traffic(meter), events, (DEATH,), (8,)), time)


def unknown(tracker):
    return [step for step in range(60) if not tracker.is_known(step)]


def with_hole():
    """Reports 1 to 3 are missing, and were made between slots 10 and 20."""
    tracker = GapTracker()
    hear(tracker, 0, 10)
    hear(tracker, 4, 20)
    return tracker


def with_gap(since=10.5, until=20):
    tracker = GapTracker()
    hear(tracker, 0, since)
    tracker.disconnected = True
    tracker.listen(until - 3, resync_slots=3, first=False)
    return tracker


def test_reports_in_order_leave_no_doubt_and_a_repeat_is_no_news():
    tracker = GapTracker()
    news = [hear(tracker, sequence, 10) for sequence in (0, 1, 1, 0, 2)]
    assert news == [True, True, False, False, True]
    assert (unknown(tracker), tracker.missing_reports) == ([], 0)


def test_missing_reports_cast_doubt_from_the_report_before_until_just_after_the_next():
    tracker = with_hole()
    hear(tracker, 6, 20)
    assert (unknown(tracker), tracker.missing_reports) == (list(range(10, 23)), 4)


@pytest.mark.parametrize("late", [(1, 2, 3), (3, 2, 1), (2, 1, 3), (2, 3, 1)])
def test_late_reports_count_once_and_the_last_of_them_lifts_the_doubt(late):
    tracker = with_hole()
    assert not hear(tracker, 4, 30)
    for missing, sequence in zip((2, 1, 0), late, strict=True):
        assert unknown(tracker)
        assert (hear(tracker, sequence, 30), hear(tracker, sequence, 30)) == (True, False)
        assert tracker.missing_reports == missing
    assert unknown(tracker) == []


def test_what_missing_reports_would_have_told_is_given_once():
    tracker = with_hole()
    hear(tracker, 2, 21)
    hear(tracker, 6, 22)
    assert tracker.claim_unheard(0, 30)[0] == EventCounts(deaths=3, removed=3)
    assert tracker.claim_unheard(0, 30)[0] == EventCounts()


@pytest.mark.parametrize(
    ("first", "last", "deaths"), [(0, 9, 0), (0, 10, 3), (20, 30, 3), (21, 30, 0)]
)
def test_missing_reports_explain_only_the_steps_around_them(first, last, deaths):
    assert with_hole().claim_unheard(first, last)[0].deaths == deaths


def test_a_gap_runs_from_the_last_report_until_every_token_has_been_heard_again():
    assert unknown(with_gap()) == list(range(10, 21))


@pytest.mark.parametrize("meter", "ab")
def test_a_report_that_comes_before_the_subscription_is_confirmed_leaves_the_gap_whole(meter):
    tracker = with_gap()
    tracker.disconnected = True
    hear(tracker, 9, 40, meter)
    tracker.listen(40.1, resync_slots=3, first=False)
    assert unknown(tracker) == list(range(10, 44))


def test_a_monitor_that_is_there_from_the_start_has_no_gap():
    tracker = GapTracker()
    tracker.listen(0, resync_slots=0, first=True)
    assert unknown(tracker) == []


def test_nothing_is_known_while_the_monitor_is_away():
    tracker = GapTracker()
    hear(tracker, 0, 10.5)
    tracker.disconnected = True
    assert unknown(tracker) == list(range(10, 60))
    assert (tracker.gap_goes_on(9, after=99), tracker.gap_goes_on(10, after=99)) == (False, True)
    assert tracker.gap_start_between(10, 11) == 10.5


@pytest.mark.parametrize(
    ("heard", "disconnected", "start"), [(False, False, 15), (True, False, 5), (False, True, 0)]
)
def test_silence_counts_as_hearing_only_while_connected_to_an_empty_network(
    heard, disconnected, start
):
    tracker = GapTracker(disconnected=disconnected)
    if heard:
        hear(tracker, 0, 5)
    tracker.note_time(15)
    tracker.listen(20, resync_slots=3, first=False)
    assert unknown(tracker) == list(range(start, 24))


def test_a_gap_goes_on_for_its_own_steps_until_its_end():
    tracker = with_gap()
    assert [step for step in range(60) if tracker.gap_goes_on(step, 19.9)] == unknown(tracker)
    assert not tracker.gap_goes_on(15, after=20)


def test_the_start_of_a_gap_is_the_earliest_strictly_between_two_times():
    tracker = with_gap()
    hear(tracker, 1, 30)
    tracker.listen(40, resync_slots=3, first=False)
    hear(tracker, 2, 50)
    between = [(0, 60), (10.5, 60), (0, 10.5), (30, 60)]
    assert [tracker.gap_start_between(*times) for times in between] == [10.5, 30, None, None]


@pytest.mark.parametrize(("last_heard", "doubted"), [(19, []), (20, range(21, 43))])
def test_reports_that_a_gap_explains_cast_no_further_doubt(last_heard, doubted):
    tracker = with_gap()
    hear(tracker, 1, last_heard)
    hear(tracker, 5, 40)
    assert unknown(tracker) == [*range(10, 21), *doubted]


def test_the_first_reports_of_a_new_sender_are_missed_from_the_slot_before():
    tracker = GapTracker()
    hear(tracker, 2, 30)
    assert (unknown(tracker), tracker.missing_reports) == (list(range(29, 33)), 2)
    assert tracker.claim_unheard(29, 32)[0].deaths == 2


def test_the_first_reports_of_a_new_sender_are_put_in_the_latest_gap():
    tracker = with_gap(2, 6)
    for sequence, since in [(1, 10), (2, 20)]:
        hear(tracker, sequence, since)
        tracker.listen(since + 2, resync_slots=3, first=False)
    hear(tracker, 2, 40, meter="b")
    assert unknown(tracker)[-1] == 25
    assert [tracker.claim_unheard(*steps)[0].deaths for steps in [(0, 19), (20, 20)]] == [0, 2]


def test_a_late_monitor_misses_only_the_reports_made_after_it_joined():
    tracker = GapTracker()
    tracker.listen(0, resync_slots=0.5, first=True)
    assert hear(tracker, 500, 10)
    assert (hear(tracker, 499, 10), tracker.missing_reports) == (False, 0)
    hear(tracker, 502, 12)
    assert (tracker.missing_reports, tracker.claim_unheard(10, 12)[0].deaths) == (1, 1)


@pytest.mark.parametrize(("make", "last"), [(with_gap, 20), (with_hole, 22)])
def test_a_doubt_is_forgotten_only_after_its_last_step(make, last):
    tracker = make()
    tracker.forget_before(last)
    assert not tracker.is_known(last)
    tracker.forget_before(last + 1)
    assert (unknown(tracker), tracker.with_holes) == ([], set())


def test_only_the_latest_holes_of_a_sender_are_kept(monkeypatch):
    monkeypatch.setattr(gaps, "MAX_HOLES", 2)
    tracker = GapTracker()
    for sequence in (0, 2, 4, 6):
        hear(tracker, sequence, 10)
    assert [hear(tracker, sequence, 11) for sequence in (1, 3, 5)] == [False, True, True]


def test_the_longest_silent_sender_is_forgotten_with_its_holes(monkeypatch):
    monkeypatch.setattr(gaps, "MAX_SENDERS", 2)
    tracker = GapTracker()
    for meter, sequence in [("a", 0), ("b", 5), ("a", 1), ("c", 0)]:
        hear(tracker, sequence, 10, meter)
    assert (set(tracker.senders), unknown(tracker)) == ({"a", "c"}, [])


def test_a_late_monitor_misses_only_the_reports_after_the_first_that_it_heard():
    tracker = GapTracker()
    tracker.listen(0, 2, first=True)
    for sequence, forks, time in [(50, 7, 10), (52, 9, 20)]:
        tracker.is_new(Report(sequence, Traffic("a"), EventCounts(forks=forks)), time)
    assert (tracker.missing_reports, tracker.claim_unheard(10, 20)[0].forks) == (1, 2)
