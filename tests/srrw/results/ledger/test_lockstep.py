import pytest

from node_daemon.core.node import Move, Outcome, Visit
from srrw.results.ledger.lockstep import StepLedger
from srrw.results.ledger.steps import Loss, NodeCounts, StepEvents, StepTotals


def visit(token, node="a", outcome=Outcome.PASS, moves=None):
    return Visit(node, token, 0, 1, outcome, (Move(token, "b"),) if moves is None else moves)


def test_a_step_is_booked_by_what_each_token_did():
    ledger = StepLedger()
    visits = [
        *(visit(t, "a", Outcome.FORK, (Move(t, "a"), Move(t + 1, "b"))) for t in (0, 4)),
        *(visit(token, "a", Outcome.DEATH, ()) for token in (8, 12, 16)),
        *(visit(token, "a", Outcome.TERMINATION, ()) for token in (20, 24, 28, 3)),
        visit(7, moves=(Move(7, "b", dropped_by=0),)),
    ]
    born = [(one.token, "a") for one in visits] + [(32, "c"), (36, "d")]
    record = StepEvents(5, born, stranded=[(32, 6)], removed=[36], visits=visits)
    assert ledger.book(record) == StepTotals(
        5, initial=10, inserted=2, removed=1, population=10, visits=10, forks=2, deaths=3,
        terminations=4, losses=(Loss(0), Loss(6)), remaining=4,
    )  # fmt: skip
    assert (ledger.positions, ledger.first_mismatch) == ({0: "a", 1: "b", 4: "a", 5: "b"}, None)


def test_a_regenerated_token_first_counts_in_the_next_step():
    ledger = StepLedger()
    empty = ledger.book(StepEvents(0, regenerated=(2, "a")))
    assert empty == StepTotals(0, regenerations=1, remaining=1)
    assert ledger.book(StepEvents(1, visits=[visit(2)])).population == 1
    assert ledger.first_mismatch is None


@pytest.mark.parametrize(
    "visits",
    [[], [visit(4, "c")], [visit(4, "b")] * 2, [visit(4, "b"), visit(8, "b")]],
    ids=["missing", "elsewhere", "twice", "stranger"],
)
def test_the_first_step_whose_visits_are_not_those_of_the_live_tokens_is_noted(visits):
    ledger = StepLedger()
    ledger.book(StepEvents(0, born=[(4, "a")], visits=[visit(4)]))
    ledger.book(StepEvents(1, visits=visits))
    ledger.book(StepEvents(2, visits=[visit(99)]))
    assert ledger.first_mismatch == 1


def test_removing_a_token_that_is_not_there_does_not_stop_the_ledger():
    assert StepLedger().book(StepEvents(0, removed=[4])).remaining == 0


def test_visits_and_forks_are_counted_by_node():
    counts = NodeCounts()
    counts.add([visit(4, "a", Outcome.FORK), visit(8, "a"), visit(12, "b")])
    counts.add([visit(4, "a", Outcome.FORK)])
    assert (counts.visits, counts.forks) == ({"a": 3, "b": 1}, {"a": 2})
