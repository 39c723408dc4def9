"""When a trial is good enough, and on which seeds it is tried."""

from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

import srrw as api
from srrw.model.faults.adversary import traps_text
from srrw.results.analysis.counts import Counts
from srrw.studies.design import trials
from srrw.studies.design.acceptance import (
    Check,
    DesignGoal,
    Trial,
    central_interval,
    problems_of,
    share_of,
)
from srrw.studies.design.answer import quicker_text
from srrw.studies.design.trials import TrialRunner
from tests.support.scenarios import SPEC, model


def trial(share, error, recovery_steps=None):
    return Trial({"name": "wac"}, True, share, error, 30.0, 0.1, (20, 40), recovery_steps)


@pytest.mark.parametrize(("error", "problems"), [(0.0625, 0), (0.0626, 1)])
def test_a_share_must_be_two_standard_errors_above_the_wanted_one(error, problems):
    assert len([*DesignGoal(0.75).shortcomings(trial(0.875, error))]) == problems


@pytest.mark.parametrize(
    ("steps", "problems"),
    [
        (50, []),
        (51, ["needs 51 steps to recover, not 50"]),
        (None, ["does not always come back after a shock"]),
    ],
)
def test_a_limit_on_recovery_is_kept(steps, problems):
    assert [*DesignGoal(0.5, 50).shortcomings(trial(1, 0, steps))] == problems


@pytest.mark.parametrize(
    ("error", "always", "share"), [(0.02, False, 0.96), (0.001, False, 0.95), (0.001, True, 0.96)]
)
def test_a_check_replaces_a_trials_figures_if_they_are_less_safe(error, always, share):
    check = Check(0.96, error, 31.0, runs=20, steps=1000, problems=[])
    assert check.correcting(trial(0.95, 0.001), always=always).in_corridor == share


def test_a_policy_is_confirmed_on_seeds_that_neither_the_search_nor_the_user_has(monkeypatch):
    seeds = []

    def note_the_seed(model, *arguments, **keywords):
        seeds.append(model.scenario.seed)
        raise InterruptedError

    monkeypatch.setattr(trials, "pooled", note_the_seed)
    runner = TrialRunner(own := model(), (20, 40), 0.99)
    for confirm in (False, True):
        with pytest.raises(InterruptedError):
            runner.measure({"name": "wac"}, 100, confirm=confirm)
    assert len({*seeds, own.scenario.seed}) == 3


def test_a_shortfall_gives_the_share_its_error_and_the_worst_traps():
    calm, trapped = trial(0.5, 0.01), replace(trial(0.5, 0.01), worst_traps=["a"])
    ending = ", which is not safely above 99.00%"
    kept = "keeps 50.00% ± 1.00% of steps inside"
    assert [*DesignGoal().shortcomings(calm)] == [kept + ending]
    assert [*DesignGoal().shortcomings(trapped)] == [f"{kept}, with {traps_text(['a'])}{ending}"]


def test_a_check_replaces_all_three_figures_unless_it_is_just_as_safe():
    check = Check(0.75, 0.125, 31.0, runs=20, steps=1000, problems=[])
    figures = {"in_corridor": 0.75, "standard_error": 0.125, "mean_population": 31.0}
    assert check.correcting(trial(1, 0), always=False) == replace(trial(1, 0), **figures)
    assert check.correcting(trial(0.5, 0), always=False) == trial(0.5, 0)


@pytest.mark.parametrize(
    ("outcome", "problems"),
    [
        ({"died_out": 2, "overdue_runs": 2}, []),
        ({"died_out": 3}, ["dies out in 3 of 40 runs"]),
        ({"overdue_runs": 3}, ["recovers too late in 3 of 40 runs"]),
        ({"exploded_at": 0}, ["lets the population pass 5,000 tokens"]),
    ],
)
def test_one_run_in_twenty_may_fail_but_none_may_explode(outcome, problems):
    usual = {"runs": 40, "exploded_at": None, "died_out": 0, "overdue_runs": 0}
    pool = SimpleNamespace(spec=replace(SPEC, max_population=5000), **usual | outcome)
    assert [*problems_of(pool)] == problems


@pytest.mark.parametrize(
    ("inside", "counted", "exploded_at", "share"),
    [(3, 4, None, 0.75), (1, 1, None, 1), (0, 0, None, 0), (3, 4, 9, 0)],
)
def test_a_run_that_explodes_has_no_step_inside(inside, counted, exploded_at, share):
    run = SimpleNamespace(counts=Counts(inside=inside, counted=counted), exploded_at=exploded_at)
    assert share_of(run) == share


def test_the_central_interval_leaves_out_two_fifths_of_what_it_may_at_each_end():
    assert central_interval({3: 0.1, 4: 0.1, 5: 0.5, 6: 0.2, 7: 0.1}, 0.5) == (5, 6)
    assert central_interval({3: 0.21, 5: 0.58, 7: 0.21}, 0.5) == (3, 7)
    assert central_interval({0: 1.0}, 0.5) == (1, 1)
    assert central_interval({}, 0.5) is None


@pytest.mark.parametrize("by_command", [False, True])
def test_a_scenario_for_a_design_needs_no_policy(srrw, by_command):
    """It gets as far as the check of the share."""
    Path("bare.toml").write_text('[graph]\ngenerator = "modular52"\n[corridor]\nlow = 5\nhigh = 9')
    if by_command:
        assert "is a share of the steps" in srrw("design", "bare.toml", "--share=1").err
    else:
        with pytest.raises(api.InputError, match="is a share of the steps"):
            api.design("bare.toml", share=1)


@pytest.mark.parametrize(
    ("other", "is_named"),
    [(trial(0.999, 0, 11), True), (trial(0.999, 0, 200), False), (trial(0.9, 0, 11), False)],
)
def test_a_policy_is_pointed_out_if_it_would_do_too_and_recovers_far_sooner(other, is_named):
    texts = quicker_text(trial(0.995, 0, 685), [other, trial(0.999, 0)], DesignGoal())
    assert [" 685 steps " in text and "wac only 11." in text for text in texts] == [True] * is_named
