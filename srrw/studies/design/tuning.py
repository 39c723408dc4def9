"""Tuning one family of policies: the forecast proposes parameters, and short runs correct them."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from srrw.studies.design.acceptance import Trial
from srrw.studies.design.families import Candidate, Family
from srrw.studies.design.trials import TrialRunner

CORRECTIONS = 3


class Tuned(NamedTuple):
    candidate: Candidate
    aim: float
    trial: Trial


def best_of(runner: TrialRunner, family: Family) -> Tuned | None:
    """Tune a family's candidates, and return the first that keeps the corridor well enough.

    That one forks the least hard. If none does, the best is returned.
    """
    best, enough = None, 1 - (1 - runner.share) / 4
    for candidate in family.candidates:
        tuned = _tune(runner, candidate)
        if tuned and (best is None or tuned.trial.in_corridor > best.trial.in_corridor):
            best = tuned
        if best and best.trial.in_corridor >= enough:
            break
    return best


def _tune(runner: TrialRunner, candidate: Candidate) -> Tuned | None:
    tried: list[Tuned] = []
    aim = middle = sum(runner.corridor) / 2
    while len(tried) <= CORRECTIONS and (policy := candidate.aimed_at(aim)):
        if any(policy == one.trial.policy for one in tried):
            break
        trial = runner.measure(policy, candidate.settle_steps)
        tried.append(Tuned(candidate, aim, trial))
        # Move the aim so that the interval which the policy keeps is centred on the corridor.
        # Faults give it a long tail, so there the mean is the better guide.
        miss = middle / (trial.mean_population if runner.has_faults else sum(trial.central) / 2)
        if abs(miss - 1) < 0.02:
            break
        aim *= min(max(miss, 0.5), 2)
    return max(tried, key=lambda one: one.trial.in_corridor, default=None)


def cheaper(runner: TrialRunner, best: Tuned) -> Iterator[Trial]:
    """Yield trials of the best policy, aimed lower.

    Fewer tokens cost fewer messages, and leave the corridor more often.
    """
    low, high = runner.corridor
    seen = [best.trial.policy]
    for part in (0.1, 0.2):
        policy = best.candidate.aimed_at(best.aim * (1 - part * (high - low) / ((low + high) / 2)))
        if policy and policy not in seen:
            seen.append(policy)
            trial = runner.measure(policy, best.candidate.settle_steps)
            yield with_recovery(runner, best._replace(trial=trial))


def with_recovery(runner: TrialRunner, tuned: Tuned) -> Trial:
    steps = runner.recovery_steps(tuned.trial.policy, tuned.candidate.settle_steps)
    return replace(tuned.trial, recovery_steps=steps)
