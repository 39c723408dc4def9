import re

import pytest

from srrw.model.faults.kinds import Shock, Trap
from tests.support.paths import judged


def test_the_warm_up_ends_at_the_first_step_inside_or_at_half():
    assert judged([1] * 30 + [5] * 370).warmup == 30
    assert judged([1] * 300 + [5] * 100).warmup == 200
    assert judged([1] * 30 + [5] * 370, warmup=10).in_corridor == 370 / 390


def test_a_recovery_is_left_out_of_the_share_but_not_of_the_mean():
    summary = judged([6] * 200 + [2] * 10 + [6] * 190, Shock(at=200, to=2))
    assert (summary.verdict, summary.in_corridor, summary.counted_steps) == ("held", 1, 390)
    assert summary.mean_population == pytest.approx(5.9)
    assert (summary.recoveries[0].steps, summary.recoveries[0].extreme) == (10, 2)


def test_the_steps_of_a_lasting_fault_count_and_its_recovery_starts_at_its_end():
    summary = judged([6] * 200 + [3] * 55 + [6] * 150, Trap(at=200, nodes=("1",), steps=50))
    assert (summary.in_corridor, summary.recoveries[0].steps) == (350 / 400, 5)


@pytest.mark.parametrize(
    ("after", "verdict"),
    [
        ([2] * 20 + [6], "held"),
        ([2] * 21 + [6], "violated"),
        ([2] * 20, "held"),
        ([2] * 21, "violated"),
        ([2] * 5 + [None] * 10 + [6], "held"),
        ([2] * 5 + [None] * 20 + [6], "inconclusive"),
        ([2] * 21 + [None] * 20 + [6], "violated"),
        ([None] * 5 + [2] * 900, "violated"),
    ],
)
def test_the_limit_on_a_recovery(after, verdict):
    assert judged([6] * 300 + after, Shock(at=300, to=2)).verdict == verdict


@pytest.mark.parametrize(
    ("follows", "slots", "verdict"),
    [(True, 60, "held"), (True, 61, "violated"), (False, 21, "violated")],
)
def test_only_the_default_limit_on_a_recovery_follows_the_pace(follows, slots, verdict):
    path = [6] * 700 + [2] * slots + [6]
    summary = judged(path, Shock(at=700, to=2), slots_a_step=3, recovery_follows_pace=follows)
    assert summary.verdict == verdict
    assert (f"within {slots - 1} steps" in summary.reasons[0]) == (verdict == "violated")


@pytest.mark.parametrize(
    ("inside", "outside", "verdict"),
    [(300, 299, "inconclusive"), (300, 300, "violated"), (400, 100, "held")],
)
def test_a_slow_network_needs_200_steps_of_its_own_to_fail(inside, outside, verdict):
    summary = judged([6] * inside + [20] * outside, slots_a_step=3)
    assert summary.verdict == verdict
    assert ("at a pace of 3.0 slots" in summary.reasons[0]) == (verdict == "inconclusive")


@pytest.mark.parametrize("at", [0, 5])
def test_a_limit_of_zero_makes_any_recovery_late(at):
    summary = judged([6] * at + [2] + [6] * 300, Shock(at=at, to=2), recover_within_steps=0)
    assert summary.verdict == "violated"


@pytest.mark.parametrize(
    ("inside", "outside", "unknown", "verdict"),
    [
        (199, 0, 0, "inconclusive"),
        (160, 40, 0, "held"),
        (159, 41, 0, "violated"),
        (400, 0, 100, "held"),
        (400, 0, 101, "inconclusive"),
        (300, 100, 100, "inconclusive"),
        (299, 101, 100, "violated"),
    ],
)
def test_gaps_matter_only_if_they_could_change_the_verdict(inside, outside, unknown, verdict):
    assert judged([6] * inside + [None] * unknown + [20] * outside).verdict == verdict


@pytest.mark.parametrize(("regenerate", "verdict"), [(True, "held"), (False, "inconclusive")])
def test_a_run_that_ends_in_a_gap_may_have_died_out(regenerate, verdict):
    assert judged([6] * 400 + [None] * 5, regenerate=regenerate).verdict == verdict
    assert judged([6] * 400 + [None] * 5 + [6], regenerate=regenerate).verdict == "held"


def test_drift_is_the_next_change_without_the_steps_around_a_shock():
    drift = judged([5, 6, 5, 5, 7, 1, 2, 3], Shock(at=5, to=1)).drift
    assert [(row.z, row.steps, row.mean) for row in drift] == [(2, 1, 1), (5, 3, 1), (6, 1, -1)]
    assert drift[1].standard_error == pytest.approx(3**-0.5)


def shocked_often(outside, **spec):
    """Judge 1,000 steps with a shock in every 20, each followed by so many steps outside."""
    path = ([2] * outside + [6] * (20 - outside)) * 50
    return judged(path, *(Shock(at=at, to=2) for at in range(0, 1000, 20)), warmup=0, **spec)


@pytest.mark.parametrize(
    ("outside", "mark", "verdict"),
    [(6, 2 / 3, "held"), (7, 2 / 3, "violated"), (2, 0.9, "held"), (3, 0.9, "violated")],
)
def test_recoveries_excuse_no_step_from_the_share_of_all(outside, mark, verdict):
    summary = shocked_often(outside, expected_share_inside=mark)
    assert (summary.verdict, summary.in_corridor) == (verdict, 1)
    assert summary.share_inside == (20 - outside) / 20
    assert re.findall(r"[\d.]+%", summary.reasons[0])[0] == f"{summary.share_inside:.1%}"


def test_a_log_without_that_mark_keeps_its_verdict_and_gets_a_note():
    summary = shocked_often(10, expected_share_inside=None)
    assert (summary.verdict, summary.share_inside) == ("held", 0.5)
    assert any("would be violated" in note for note in summary.notes)


@pytest.mark.parametrize(("unknown", "verdict"), [(0, "violated"), (200, "inconclusive")])
def test_a_gap_may_hide_whether_the_share_of_all_steps_was_reached(unknown, verdict):
    path = ([2] * 7 + [6] * 13) * 50 + [None] * unknown + [6]
    shocks = (Shock(at=at, to=2) for at in range(0, 1000, 20))
    assert judged(path, *shocks, warmup=0, expected_share=0).verdict == verdict


def test_recoveries_without_a_limit_are_counted_with_a_word():
    summary = shocked_often(2, recover_within_steps=None)
    assert summary.in_corridor == summary.share_inside == 0.9
    assert any("budget" in note for note in summary.notes)
    assert not any("budget" in note for note in shocked_often(2).notes)


@pytest.mark.parametrize(("steps", "fix"), [(300, "the reports of 300 more"), (150, "Run more")])
def test_a_run_that_is_all_gap_blames_the_gap_if_its_steps_would_have_sufficed(steps, fix):
    assert fix in judged([None] * steps).reasons[0]
