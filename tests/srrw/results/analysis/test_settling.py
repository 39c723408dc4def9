"""When the population stays after a fault, and the one recovery of faults that share a name."""

import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from srrw.model.faults.kinds import Crash, Shock, Trap
from srrw.results.analysis.counts import Moments
from srrw.results.runlog.summarising.recoveries import mean_interval
from tests.support.paths import judged
from tests.support.scenarios import settled_by_definition

NODE = ("1",)


def test_a_population_that_shoots_through_the_corridor_has_not_settled():
    path = [6] * 200 + [1] * 6 + [6] * 9 + [76] * 175 + [6] * 110
    summary = judged(path, Shock(at=200, to=1))
    [one] = summary.recoveries
    assert (one.steps, one.settled_steps, one.lowest, one.highest) == (6, 190, 1, 76)
    assert any("settled only after 190" in note for note in summary.notes)


def test_a_population_that_often_leaves_a_narrow_corridor_for_a_step_settles():
    [one] = judged([1] * 5 + [6, 6, 6, 10] * 50, Shock(at=0, to=1)).recoveries
    assert (one.settled_steps, one.highest) == (5, 6)


@pytest.mark.parametrize(("inside", "settled"), [(99, None), (100, 5)])
def test_the_run_must_go_on_for_a_whole_window(inside, settled):
    [one] = judged([1] * 5 + [6] * inside, Shock(at=0, to=1)).recoveries
    assert (one.steps, one.settled_steps) == (5, settled)


def test_a_gap_before_the_stay_makes_its_time_an_upper_bound():
    [one] = judged([1] * 5 + [6] + [None] * 9 + [6] * 100, Shock(at=0, to=1)).recoveries
    assert (one.settled_steps, one.in_gap) == (15, True)


def test_a_rolling_restart_has_one_recovery_from_its_last_end():
    def restart(**name):
        crashes = (Crash(at=100 + 10 * at, steps=10, nodes=(str(at),), **name) for at in range(5))
        return judged([6] * 145 + [2] * 12 + [6] * 200, *crashes).recoveries

    assert [one.steps for one in restart()] == [0, 0, 0, 0, 7]
    [group] = restart(name="roll")
    assert (group.name, group.faults, group.nodes) == ("roll", 5, list("01234"))
    assert (group.at, group.end, group.steps, group.settled_steps) == (100, 150, 7, 7)


def test_a_group_with_a_lasting_fault_never_recovers():
    faults = Shock(at=5, to=6, name="x"), Trap(at=9, nodes=NODE, name="x")
    summary = judged([6] * 300 + [8], *faults)
    [group] = summary.recoveries
    assert any("the group 'x' has no recovery" in note for note in summary.notes)
    assert (group.kind, group.end, group.settled_steps) == ("shock+trap", None, None)
    assert group.highest == 8


STRETCHES = st.tuples(st.sampled_from([None, 1, 4, 5, 7, 9, 10, 30]), st.integers(1, 9))
FAULTS = st.tuples(st.integers(0, 60), st.integers(1, 30), st.sampled_from([{}, {}, {"name": "x"}]))


@given(st.lists(STRETCHES, min_size=12), st.lists(FAULTS, max_size=6), st.integers(1, 12))
def test_each_recovery_is_what_its_definition_gives(stretches, spans, window):
    path = [level for level, steps in stretches for _ in range(steps)]
    faults = [Trap(at=at, steps=steps, nodes=NODE, **name) for at, steps, name in spans]
    faults = [fault for fault in faults if fault.at < len(path)]
    recoveries = judged(path, *faults, settling_window=window).recoveries
    assert sum(one.faults for one in recoveries) == len(faults)
    for one in recoveries:
        expected = settled_by_definition(path, (5, 9), one.at, one.end, window)
        assert (one.settled_steps, one.lowest, one.highest) == expected


def test_the_interval_of_a_mean_is_students():
    values = [31, 40, 55, 38, 90, 47]
    wanted = stats.t.interval(0.95, 5, statistics.fmean(values), stats.sem(values))
    moments = Moments(6, sum(values), sum(one * one for one in values))
    assert mean_interval(moments) == pytest.approx(wanted)
    assert mean_interval(Moments(1, 7, 49)) is None
