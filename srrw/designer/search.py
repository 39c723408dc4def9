"""`srrw design`: a policy for a wanted corridor.

The forecast proposes parameters and short simulations correct them. Longer simulations on other
seeds then decide whether the policy keeps the corridor.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from srrw.certification.adversary import worst_placements
from srrw.certification.placements import PlacementSearch
from srrw.designer.families import Candidate, Families, Family
from srrw.designer.trials import Trial, TrialRunner
from srrw.errors import InputError
from srrw.faults.adversary import traps_text
from srrw.result import Result
from srrw.scenario.files import to_toml_in
from srrw.scenario.model import Model
from srrw.scenario.policies import Levels
from srrw.theory.traps import WalkWithTraps
from srrw.theory.weakness import Weakness

MAX_CORRIDOR = 50_000
CORRECTIONS = 3


class DesignGoal(NamedTuple):
    share: float = 0.99
    recover_within_steps: int | None = None
    local_only: bool = False
    compares: bool = True
    """Whether to try some more policies after one is found, for the table."""


class Design(Result, frozen=True, kw_only=True):
    found: bool
    corridor: Levels
    share: float
    reasons: list[str]
    chosen: Trial | None = None
    steps: int | None = None
    """How long a run of it must be for a dependable verdict."""
    nearest_corridor: Levels | None = None
    """One that a local policy keeps, if the wanted one needs the monitor or cannot be kept."""
    notes: list[str] = []  # noqa: RUF012
    """What was changed or assumed in reading the graph."""
    trials: list[Trial] = []  # noqa: RUF012
    """The best of each kind tried, and cheaper variants of the chosen one."""


def design(
    model: Model, goal: DesignGoal, on_trial: Callable[[Trial], None] = lambda trial: None
) -> Design:
    corridor = model.scenario.corridor.levels
    if corridor is None or corridor[1] > MAX_CORRIDOR:
        raise InputError(
            f"a design needs a corridor of at most {MAX_CORRIDOR:,} tokens. "
            "Give --corridor LOW HIGH."
        )
    if not 0 < goal.share < 1:
        raise InputError(f"--share is a share of the steps, above 0 and below 1, not {goal.share}.")
    walk, result = (
        WalkWithTraps(model),
        Design(
            found=False, corridor=corridor, share=goal.share, reasons=[], notes=[*model.graph.notes]
        ),
    )
    runner, search = TrialRunner(model, corridor, goal.share), None
    if model.scenario.adversary:
        search = PlacementSearch(model, Weakness(model.graph, walk))
        runner.placements.append(search.busiest)
        walk = WalkWithTraps(model.with_traps_at(search.busiest))
    most = float(walk.stationary[walk.honest].sum())
    if most <= walk.death_rate and not (most and model.graph.trace):
        why = (
            f"traps end {walk.death_rate:.3g} tokens a visit, "
            f"and forking at every other node makes only {most:.3g}"
        )
        why = f"with {traps_text(search.busiest.nodes)}, {why}" if search else why
        return replace(result, reasons=[f"{why}, so no policy keeps any corridor"])
    families = Families(walk, corridor, goal.recover_within_steps)
    trials: list[Trial] = []
    remaining = families.for_unknown_traps() if search else families.in_order_of_preference()
    for family in remaining:
        best = _best(runner, family, on_trial)
        if best is None or (goal.local_only and not best.trial.is_local):
            continue
        chosen, checked = _confirm(runner, best, goal, search)
        trials.append(chosen)
        on_trial(chosen)
        if not any(_shortcomings(chosen, goal)):
            shown = (one for one in remaining if one.is_always_shown and goal.compares)
            others = filter(None, (_best(runner, one, on_trial) for one in shown))
            return replace(
                result,
                found=True,
                reasons=[_verdict(chosen, corridor) + checked],
                chosen=chosen,
                steps=runner.steps_for_a_verdict(chosen.policy),
                nearest_corridor=None if chosen.is_local else _nearest(trials, corridor),
                trials=[
                    *trials,
                    *(_with_recovery(runner, one.trial, one.candidate) for one in others),
                    *(_cheaper(runner, best) if goal.compares else ()),
                ],
            )
    reasons = ["at this population, traps end tokens faster than forking by age replaces them"]
    if trials:
        best_trial = max(trials, key=lambda trial: trial.in_corridor)
        reasons = [
            f"the best policy found {problem}" for problem in _shortcomings(best_trial, goal)
        ]
    return replace(
        result,
        reasons=reasons,
        trials=trials,
        nearest_corridor=_nearest(trials, corridor, any_kind=True),
    )


def designed_model(model: Model, result: Design, *, keep_steps: bool) -> Model:
    if result.chosen is None:
        raise ValueError("the design found no policy")
    steps = model.scenario.steps if keep_steps else max(model.scenario.steps, result.steps or 0)
    return TrialRunner(model, result.corridor, result.share).with_policy(
        result.chosen.policy, steps=steps
    )


def scenario_text(model: Model, result: Design, folder: Path) -> str:
    return to_toml_in(folder, model, f"From `srrw design`: {result.reasons[0]}.")


class _Tuned(NamedTuple):
    candidate: Candidate
    aim: float
    trial: Trial


def _confirm(
    runner: TrialRunner, best: _Tuned, goal: DesignGoal, search: PlacementSearch | None
) -> tuple[Trial, str]:
    """An adversary answers a policy that passes with the placements that are worst for it, which
    all later trials meet too. The text says how those were found."""
    policy, settle_steps = best.trial.policy, best.candidate.settle_steps
    if search and best.trial.in_corridor < goal.share / 2:
        return best.trial, ""  # Without traps it may have ten times the tokens, and be as slow.
    trial = runner.measure(policy, settle_steps, confirm=True)
    if search is None or any(_shortcomings(trial, goal)):
        return trial, ""
    model = runner.with_policy(policy)
    worst = worst_placements(model, search, runner.corridor, settle_steps // 2)
    if new := [one for one in dict.fromkeys(worst[:2]) if one not in runner.placements]:
        runner.placements += new
        trial = runner.measure(policy, settle_steps, confirm=True)
    if worst.is_exhaustive:
        return trial, f", the worst of all {worst.tried:,} placements in simulation"
    return trial, f", the worst of {worst.tried:,} placements that a search tried"


def _best(runner: TrialRunner, family: Family, on_trial: Callable[[Trial], None]) -> _Tuned | None:
    """Of those that keep the corridor well enough, the first, which forks the least hard."""
    best, enough = None, 1 - (1 - runner.share) / 4
    for candidate in family.candidates:
        tuned = _tune(runner, candidate, on_trial)
        if tuned and (best is None or tuned.trial.in_corridor > best.trial.in_corridor):
            best = tuned
        if best and best.trial.in_corridor >= enough:
            break
    return best


def _tune(
    runner: TrialRunner, candidate: Candidate, on_trial: Callable[[Trial], None]
) -> _Tuned | None:
    tried: list[_Tuned] = []
    aim = middle = sum(runner.corridor) / 2
    while len(tried) <= CORRECTIONS and (policy := candidate.aimed_at(aim)):
        if any(policy == one.trial.policy for one in tried):
            break
        trial = runner.measure(policy, candidate.settle_steps)
        on_trial(trial)
        tried.append(_Tuned(candidate, aim, trial))
        # Move the aim so that the interval which the policy keeps is centred on the corridor.
        miss = middle / (sum(trial.central) / 2)
        if abs(miss - 1) < 0.02:
            break
        aim *= min(max(miss, 0.5), 2)
    return max(tried, key=lambda one: one.trial.in_corridor, default=None)


def _cheaper(runner: TrialRunner, best: _Tuned) -> Iterator[Trial]:
    """Fewer tokens cost fewer messages, and leave the corridor more often."""
    low, high = runner.corridor
    seen = [best.trial.policy]
    for part in (0.1, 0.2):
        policy = best.candidate.aimed_at(best.aim * (1 - part * (high - low) / ((low + high) / 2)))
        if policy and policy not in seen:
            seen.append(policy)
            trial = runner.measure(policy, best.candidate.settle_steps)
            yield _with_recovery(runner, trial, best.candidate)


def _with_recovery(runner: TrialRunner, trial: Trial, candidate: Candidate) -> Trial:
    return replace(
        trial, recovery_steps=runner.recovery_steps(trial.policy, candidate.settle_steps)
    )


def _shortcomings(trial: Trial, goal: DesignGoal) -> Iterator[str]:
    if trial.in_corridor - 2 * trial.standard_error < goal.share:
        yield (
            f"keeps {_share(trial)} of steps inside{_against(trial)}, "
            f"which is not safely above {goal.share:.2%}"
        )
    if (limit := goal.recover_within_steps) is not None:
        if trial.recovery_steps is None:
            yield "does not always come back after a shock"
        elif trial.recovery_steps > limit:
            yield f"needs {trial.recovery_steps:.0f} steps to recover, not {limit}"


def _nearest(trials: list[Trial], corridor: Levels, *, any_kind: bool = False) -> Levels | None:
    def distance(kept: Levels) -> int:
        return max(0, corridor[0] - kept[0]) + max(0, kept[1] - corridor[1])

    kept = [
        trial.central for trial in trials if (any_kind or trial.is_local) and trial.in_corridor > 0
    ]
    if not kept:
        return None
    low, high = min(kept, key=distance)
    return min(low, corridor[0]), max(high, corridor[1])


def _verdict(trial: Trial, corridor: Levels) -> str:
    kind = "a local policy" if trial.is_local else "a policy that needs the monitor's regime"
    kept = f"kept {list(corridor)} in {_share(trial)} of steps"
    return f"{kind} {kept}, on fresh seeds{_against(trial)}"


def _against(trial: Trial) -> str:
    return "" if trial.worst_traps is None else f", with {traps_text(trial.worst_traps)}"


def _share(trial: Trial) -> str:
    return f"{trial.in_corridor:.2%} ± {trial.standard_error:.2%}"
