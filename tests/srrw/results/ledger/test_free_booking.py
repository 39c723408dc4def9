"""On which step, and as what, the free-running ledger books each event."""

import msgspec
import pytest
from msgspec.structs import replace

from node_daemon.core.messages import EventCounts, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.model.faults.hindrances import Hindrances
from srrw.model.faults.kinds import MonitorCrash, incident
from srrw.model.fields import MAX_POPULATION
from srrw.results.ledger.free import OPEN_SLOTS, FreeLedger
from srrw.results.ledger.steps import Loss

# The low two bits of an id are its origin.
INITIAL, COPY, REGENERATED, INSERTED = 4, 5, 6, 7
EVENTS = ("initial", "inserted", "forks", "regenerations", "deaths", "terminations", "removed")
SILENCE = Loss(nodes=("a", "b"))


def passes(token, number, dropped_by=None):
    return Visit("a", token, number, 1, Outcome.PASS, (Move(token, "b", dropped_by),))


def forks(token, number, copy=COPY):
    return Visit("a", token, number, 1, Outcome.FORK, (Move(token, "b"), Move(copy, "b")))


def ends(token, number, outcome=Outcome.DEATH):
    return Visit("a", token, number, 1, outcome, ())


class Books:
    """A ledger with a patience of ten slots, and one node that reports to it."""

    def __init__(self, joins_late=False):
        self.ledger = FreeLedger(10, joins_late)
        self.sequence, self.events = 0, EventCounts()

    def hear(self, time, *visits, removed=()):
        self.events += EventCounts.of(visits, removed)
        report = Report(self.sequence, Traffic("a"), self.events, visits, removed)
        self.sequence += 1
        assert self.ledger.hear(report, time)
        return report

    def miss(self, until, **unheard):
        """A gap from the latest report until this slot, with one report in it."""
        self.ledger.gap_tracker.listen(until - 1, 1, first=False)
        self.sequence += 1
        self.events += EventCounts(**unheard)

    def close(self, before=40):
        return list(self.ledger.close(before, final=True))

    def booked(self, before=40):
        """All that is not zero, by step and name."""
        return {
            (step.step, name): value
            for step in self.close(before)
            for name in (*EVENTS, "losses")
            if (value := getattr(step, name))
        }


@pytest.fixture
def books():
    return Books()


def test_a_birth_is_booked_by_its_origin(books):
    books.hear(3.5, forks(INITIAL, 0), forks(INITIAL + 4, 0, COPY + 4))
    books.hear(5.5, passes(REGENERATED, 0), passes(REGENERATED + 4, 0))
    books.hear(7.5, passes(INSERTED, 0), passes(INSERTED + 4, 0))
    assert books.booked() == {
        (0, "initial"): 2,
        (3, "forks"): 2,
        (5, "regenerations"): 2,
        (8, "inserted"): 2,
    }


def test_a_copy_that_is_heard_before_its_fork_is_born_then_and_only_once(books):
    books.hear(0.5, passes(COPY, 1))
    books.hear(1.5, forks(INITIAL, 0))
    assert books.booked() == {(0, "initial"): 1, (0, "forks"): 1}


def test_an_end_is_booked_by_its_cause(books):
    books.hear(1.5, ends(0, 0), ends(4, 0))
    books.hear(2.5, ends(8, 0, Outcome.TERMINATION), ends(12, 0, Outcome.TERMINATION))
    books.hear(3.5, passes(16, 0, dropped_by=0), passes(20, 0, dropped_by=7))
    books.hear(4.5, removed=(24, 28))
    assert books.booked() == {
        (0, "initial"): 8,
        (1, "deaths"): 2,
        (2, "terminations"): 2,
        (3, "losses"): (Loss(0), Loss(7)),
        (5, "removed"): 2,
    }


def test_shocks_come_before_the_population_is_read_and_visits_after(books):
    books.hear(0.5, forks(INITIAL, 0))
    books.hear(1.5, passes(INSERTED, 0))
    books.hear(2.5, removed=(COPY,))
    books.hear(3.5, ends(INITIAL, 1))
    counts = [(step.population, step.remaining) for step in books.close(5)]
    assert counts == [(1, 2), (2, 2), (3, 3), (2, 1), (1, 1)]


def test_nothing_that_an_inserted_token_does_is_booked_before_its_birth(books):
    books.hear(3.5, forks(INSERTED, 0), ends(INSERTED + 4, 0))
    [*before, step] = books.close(5)
    assert (step.inserted, step.visits, step.forks, step.deaths) == (2, 2, 1, 1)
    assert not any(one.visits for one in before)


def test_a_token_ends_once_however_often_that_is_told(books):
    report = books.hear(1.5, ends(INITIAL, 1))
    assert not books.ledger.hear(report, 2.5)
    books.hear(3.5, passes(INITIAL, 0), removed=(INITIAL,))
    assert books.booked() == {(0, "initial"): 1, (1, "deaths"): 1}


def test_a_silent_token_is_lost_between_the_nodes_of_its_last_move(books):
    books.hear(2.5, forks(INITIAL, 0))
    books.ledger.advance(12.5)
    assert len(books.ledger.alive) == 2
    books.ledger.advance(12.6)
    assert books.booked()[3, "losses"] == (SILENCE, SILENCE)


def test_an_older_report_is_no_sign_of_life(books):
    books.hear(2.5, passes(INITIAL, 5))
    books.hear(9, passes(INITIAL, 4))
    books.ledger.advance(13)
    books.hear(14, passes(INITIAL, 3))
    assert books.booked() == {(0, "initial"): 1, (3, "losses"): (SILENCE,)}


def test_a_lost_token_that_is_then_removed_ends_only_by_that(books):
    books.hear(2.5, passes(INITIAL, 0), passes(INITIAL + 4, 0))
    books.ledger.advance(20)
    books.hear(20.5, removed=(INITIAL,))
    books.hear(21.5, removed=(INITIAL,))
    assert books.booked() == {(0, "initial"): 2, (3, "losses"): (SILENCE,), (21, "removed"): 1}


def test_tokens_that_turn_up_after_their_books_are_closed_enter_again(books):
    books.hear(2.5, forks(INITIAL, 0))
    books.ledger.advance(20)
    assert books.close(10)[-1].population == 0
    books.hear(20.5, passes(INITIAL, 1), passes(COPY, 1))
    assert books.booked() == {(21, "initial"): 2}


def test_what_belongs_to_a_closed_step_is_booked_on_the_first_open_one(books):
    books.close(10)
    books.hear(12.5, passes(INITIAL, 0))
    assert books.booked() == {(10, "initial"): 1}


def test_ended_tokens_and_gaps_are_forgotten_once_their_books_are_closed(books):
    books.hear(2.5, ends(0, 0))
    books.miss(until=5)
    books.hear(100.5, ends(4, 0))
    books.close(100)
    assert (set(books.ledger.ended), books.ledger.gap_tracker.gaps) == ({4}, [])


def test_a_hop_is_timed_between_consecutive_visits_and_booked_where_it_was_due(books):
    books.hear(0.5, passes(0, 0), passes(4, 0), passes(8, 0))
    books.hear(2.0, passes(0, 1), passes(8, 2))
    books.hear(3.5, passes(4, 1))
    hops = [(step.hops, step.hop_slots) for step in books.close(4)]
    assert hops == [(0, 0), (2, 4.5), (0, 0), (0, 0)]


@pytest.mark.parametrize(
    ("written_off", "gap", "slows"), [(True, False, True), (False, True, True), (True, True, False)]
)
def test_a_long_hop_means_a_slow_network_unless_a_gap_explains_it(books, written_off, gap, slows):
    books.hear(0.5, passes(INITIAL, 0))
    if gap:
        books.miss(until=30)
    if written_off:
        books.ledger.advance(30)
    books.hear(5000, passes(INITIAL, 1))
    # One hop, however long, moves the mean by a hundredth of twice the patience at most.
    assert books.ledger.recent_hop_slots == pytest.approx(1.19 if slows else 1)


def test_a_late_monitor_knows_origins_again_once_it_has_heard_every_token():
    books = Books(joins_late=True)
    books.ledger.gap_tracker.listen(0, 10, first=True)
    books.hear(9.5, passes(COPY, 50))
    books.hear(10, passes(REGENERATED, 0))
    assert books.booked() == {(10, "initial"): 1, (10, "regenerations"): 1}


def test_the_time_spent_listening_to_an_empty_network_is_no_part_of_a_gap(books):
    books.ledger.advance(15)
    books.miss(until=20)
    assert [step.step for step in books.close() if not step.known] == list(range(15, 21))


def test_a_ledger_goes_on_from_its_checkpoint(books):
    books.hear(2.5, passes(INITIAL, 0), removed=(8,))
    books.miss(until=20, deaths=1)
    books.hear(20)
    books.ledger = msgspec.json.decode(msgspec.json.encode(books.ledger), type=FreeLedger)
    books.ledger.advance(21)
    assert books.booked() == {(0, "initial"): 2, (2, "deaths"): 1, (3, "removed"): 1}


def test_a_gap_stays_open_until_the_nodes_have_had_time_to_report(books):
    books.hear(2.5, passes(INITIAL, 0))
    books.miss(until=20)
    books.ledger.advance(19 + OPEN_SLOTS / 10)
    assert [step.step for step in books.ledger.close(30)] == [0, 1]
    books.ledger.advance(20 + OPEN_SLOTS / 10)
    assert [step.step for step in books.ledger.close(30)] == list(range(2, 30))


def test_tokens_that_vanish_in_a_gap_ended_as_the_counts_say_and_the_rest_are_lost(books):
    books.hear(2.5, *(passes(4 * index, 0) for index in range(8)))
    books.miss(until=20, deaths=1, terminations=2, removed=3)
    books.hear(20)
    books.ledger.advance(21)
    assert books.booked() == {
        (0, "initial"): 8,
        (2, "deaths"): 1,
        (2, "terminations"): 2,
        (2, "removed"): 3,
        (2, "losses"): (SILENCE, SILENCE),
    }


def test_what_was_heard_at_the_start_of_a_gap_stays_booked(books):
    books.hear(2.5, forks(INITIAL, 0), ends(REGENERATED, 0), passes(8, 0, dropped_by=7))
    books.miss(until=20, forks=2, regenerations=3, deaths=4)
    books.hear(20, passes(INITIAL, 18), passes(COPY, 18))
    assert books.booked() == {
        (0, "initial"): 2,
        (2, "forks"): 3,
        (2, "regenerations"): 4,
        (2, "deaths"): 5,
        (2, "losses"): (Loss(7), Loss()),
    }


@pytest.mark.parametrize("step", [2, 20])
def test_a_token_born_in_a_gap_and_heard_later_is_born_once(books, step):
    books.hear(2.5)
    books.miss(until=20, forks=1, regenerations=1)
    books.hear(step + 0.75, passes(COPY, 9), ends(REGENERATED, 9))
    assert books.booked() == {(step, "forks"): 1, (step, "regenerations"): 1, (step, "deaths"): 1}


def test_a_birth_that_was_heard_is_not_taken_for_one_that_was_missed(books):
    books.hear(2.5, passes(REGENERATED, 0), forks(INITIAL, 0))
    books.miss(until=8, forks=1, regenerations=1, deaths=2)
    books.hear(8, passes(REGENERATED, 5), passes(COPY, 5))
    step = books.close()[2]
    assert (step.forks, step.regenerations, step.deaths) == (2, 2, 2)


def test_counts_cannot_end_more_tokens_than_vanished(books):
    books.hear(2.5, passes(INITIAL, 0))
    books.miss(until=20, deaths=5, terminations=5)
    books.hear(20)
    books.ledger.advance(21)
    assert books.booked() == {(0, "initial"): 1, (2, "deaths"): 1}


def test_counts_that_run_backwards_book_nothing(books):
    books.events = EventCounts(5, 5, 5, 5, 5)
    report = books.hear(2.5)
    books.miss(until=20)
    books.ledger.hear(replace(report, sequence=2, events=EventCounts()), 20)
    assert books.booked() == {}


def test_counts_beyond_any_real_network_are_cut_down(books):
    books.hear(2.5, passes(INITIAL, 0))
    books.miss(until=20, forks=2 * MAX_POPULATION)
    books.hear(20)
    books.ledger.advance(21)
    step = books.close()[2]
    assert (step.forks, len(step.losses), step.remaining) == (MAX_POPULATION, MAX_POPULATION + 1, 0)


def test_each_gap_is_settled_by_its_own_counts(books):
    books.hear(2.5, passes(0, 0), passes(4, 0))
    books.miss(until=8, deaths=1)
    books.hear(8, passes(4, 6))
    books.hear(10.5, passes(4, 8))
    books.miss(until=30, terminations=1)
    books.hear(30)
    books.ledger.advance(31)
    assert books.booked() == {(0, "initial"): 2, (2, "deaths"): 1, (10, "terminations"): 1}


@pytest.mark.parametrize("end", [8, 9])
def test_a_loss_after_a_gap_is_not_explained_by_it(books, end):
    books.hear(2.5, passes(INITIAL, 0))
    books.miss(until=end, deaths=1)
    books.hear(end + 0.5, passes(INITIAL, 6))
    books.ledger.advance(30)
    assert books.booked() == {(0, "initial"): 1, (end + 1, "losses"): (SILENCE,)}


def test_a_token_that_turns_up_after_its_gap_was_settled_enters_again(books):
    books.hear(2.5, passes(INITIAL, 0))
    books.miss(until=8, deaths=1)
    books.hear(7.5, passes(INITIAL, 5))
    books.ledger.advance(20)
    assert books.booked(before=3) == {(0, "initial"): 1, (2, "deaths"): 1}
    books.hear(20.5, passes(INITIAL, 6))
    assert books.booked() == {(21, "initial"): 1}


def test_a_created_token_is_a_fork_and_a_creation_and_a_copy_only_a_fork():
    books = Books()
    books.hear(0.5, passes(COPY, 0))
    books.hear(1.5, forks(COPY, 1, copy=COPY + 4))
    books.hear(2.5, passes(COPY, 2), passes(COPY + 4, 2))
    steps = list(books.ledger.close(3, final=True))
    assert [(step.forks, step.creations) for step in steps] == [(1, 1), (1, 0), (0, 0)]


def test_a_token_that_falls_silent_at_a_late_outage_is_lost_in_its_gap(books):
    books.ledger.hindrances = Hindrances(25, 10)
    books.ledger.hindrances.add(incident(0, MonitorCrash(at=20, down_ms=250), 25))
    books.hear(19.5, passes(INITIAL, 0))
    books.hear(21.1, ends(INITIAL + 4, 0))
    books.miss(until=32, deaths=1)
    books.hear(33, ends(INITIAL + 8, 0))
    books.ledger.advance(40)
    steps = books.close()
    assert (sum(step.deaths for step in steps), any(step.losses for step in steps)) == (3, False)
