import pytest

from srrw.results.analysis.mismatches import Mismatches, RulesHeard

TWO = RulesHeard(2, ("a", "b"))


def after(*changes):
    mismatches = Mismatches()
    for time, heard in changes:
        mismatches.hear(heard, time)
    return list(mismatches.flaws(1000)), list(mismatches.notes(1000))


def test_the_right_rules_leave_no_trace():
    assert after((5, RulesHeard())) == ([], [])


@pytest.mark.parametrize(
    ("changes", "is_flaw"),
    [
        ([(999, TWO)], True),
        ([(0, TWO), (10, RulesHeard())], False),
        ([(0, TWO), (11, RulesHeard())], True),
        ([(0, TWO), (6, RulesHeard()), (500, RulesHeard(1, ("c",))), (506, RulesHeard())], True),
    ],
)
def test_a_mismatch_spoils_the_verdict_unless_it_was_brief_and_is_over(changes, is_flaw):
    flaws, notes = after(*changes)
    assert (len(flaws), len(notes)) == (is_flaw, not is_flaw)
    assert "nodes 'a', 'b' ran other rules" in (flaws + notes)[0]


def test_rules_that_are_not_announced_get_a_note():
    flaws, notes = after((0, RulesHeard(unannounced=3)), (9, RulesHeard()))
    assert (flaws, "3 of the nodes" in notes[0]) == ([], True)


def test_a_long_run_does_not_excuse_a_long_mismatch():
    mismatches = Mismatches()
    mismatches.hear(TWO, 0)
    mismatches.hear(RulesHeard(), 2401)
    assert list(mismatches.flaws(10**8))
