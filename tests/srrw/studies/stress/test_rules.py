"""Shrinking and the count of other seeds, with rules in place of runs."""

from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from srrw.studies.stress.robust import Jury
from srrw.studies.stress.shrinking import shrink
from srrw.studies.stress.space import Strike, kinds_of
from srrw.studies.stress.trials import Judgement
from tests.support.scenarios import model

STRIKES = st.builds(
    Strike,
    at=st.integers(0, 50),
    kind=st.just("crash"),
    steps=st.integers(1, 30),
    targets=st.lists(st.sampled_from("abcde"), min_size=1, unique=True).map(tuple),
    level=st.just(0),
)
SHOCK = Strike(5, "shock", 0, (), 1)
CULPRIT = Strike(20, "trap", 40, tuple("vwxyz"), 1)


@given(st.lists(STRIKES, max_size=3))
def test_shrinking_gives_only_schedules_that_broke_and_ends_at_the_least(others):
    def breaks(schedule):
        hits = ({"w", "y"} <= {*one.targets} and one.at <= 33 < 40 < one.end for one in schedule)
        return SHOCK in schedule and any(hits)

    def first_that_breaks(schedules):
        return next(filter(breaks, schedules), None)

    smaller = list(shrink(tuple(sorted([SHOCK, CULPRIT, *others])), 100, first_that_breaks))
    assert all(map(breaks, smaller))
    assert smaller[-1] == (
        SHOCK,
        Strike(33, "trap", 8, ("w", "y"), 1),
    )


def test_a_seed_without_a_verdict_is_neither_held_nor_broken():
    calm = {2: "held", 3: "inconclusive", 4: "violated", 5: "held", 6: "held"}
    struck = {2: "violated", 3: "violated", 4: "violated", 5: "inconclusive", 6: "held"}

    def outcomes(cases):
        verdicts = ((struck if case.schedule else calm)[case.seed] for case in cases)
        return [Judgement(verdict, [], 0, 0, 0) for verdict in verdicts]

    jury = Jury(SimpleNamespace(seed=1, outcomes=outcomes), 1, 5)
    assert (jury.seeds, jury.broken((CULPRIT,))) == ([2, 5, 6], 1)


def test_the_usual_kinds_keep_the_order_on_which_a_seeds_find_depends():
    stepped = "shock", "trap", "crash", "partition", "drop"
    assert kinds_of(model()) == stepped
    assert kinds_of(model(timing={"mode": "free"})) == (*stepped, "pause", "delay", "clock")
