"""When a trial is good enough, and on which seeds it is tried."""

import pytest

from srrw.studies.design import trials
from srrw.studies.design.answer import DesignGoal
from srrw.studies.design.checks import Check
from srrw.studies.design.trials import Trial, TrialRunner
from tests.support.scenarios import model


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
