"""What a design answers, and the words and the scenario of that answer."""

from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct

from srrw.model.scenario.files import to_toml_in
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.studies.design.acceptance import Check, DesignGoal, Trial, against_text, share_text
from srrw.studies.design.trials import TrialRunner

MUCH_SOONER = 5


class Design(Struct, frozen=True, kw_only=True):
    found: bool
    corridor: Levels
    share: float
    reasons: list[str]
    chosen: Trial | None = None
    steps: int | None = None
    """How long a run of it must be for a dependable verdict."""
    warmup: int | None = None
    """That of the written scenario."""
    check: Check | None = None
    """What runs of the written scenario gave. None if they were not made."""
    left_out: list[str] = []
    """What the scenario has that the design does not allow for."""
    nearest_corridor: Levels | None = None
    """One that a local policy keeps, if the wanted one needs the monitor or cannot be kept."""
    notes: list[str] = []
    """What was changed or assumed in reading the graph."""
    trials: list[Trial] = []
    """The best of each kind tried, and cheaper variants of the chosen one."""


def designed_model(model: Model, result: Design, *, keep_steps: bool) -> Model:
    if result.chosen is None:
        raise ValueError("the design found no policy")
    steps = model.scenario.steps if keep_steps else max(model.scenario.steps, result.steps or 0)
    return TrialRunner(model, result.corridor, result.share).with_policy(
        result.chosen.policy, steps=steps, warmup=result.warmup
    )


def scenario_text(model: Model, result: Design, folder: Path) -> str:
    return to_toml_in(folder, model, f"From `srrw design`: {'; '.join(result.reasons)}.")


def promise_text(trial: Trial, corridor: Levels, conditions: list[str]) -> str:
    kind = "a local policy" if trial.is_local else "a policy that needs the monitor's regime"
    kept = f"kept {list(corridor)} in {share_text(trial)} of steps"
    under = f" with {listed(conditions)}" if conditions else ""
    return f"{kind} {kept}{under}, on fresh seeds{against_text(trial)}"


def check_text(checked: Check | None, warmup: int | None) -> Iterator[str]:
    if checked:
        yield (
            f"{checked.runs} runs of {checked.steps:,} steps of the scenario as written kept "
            f"{checked.share_inside:.2%} ± {checked.standard_error:.2%}"
        ) + f" after its warm-up of {warmup or 0:,}" * bool(warmup)
        yield from (f"it {problem}" for problem in checked.problems)


def quicker_text(chosen: Trial, others: list[Trial], goal: DesignGoal) -> Iterator[str]:
    """Point to a policy that would do too, and recovers far sooner than the chosen one."""
    fit = (one for one in others if one.is_local and not any(goal.shortcomings(one)))
    times = {one.recovery_steps: one for one in fit if one.recovery_steps is not None}
    if times and MUCH_SOONER * (least := min(times)) < (chosen.recovery_steps or 0):
        yield (
            f"it needs {chosen.recovery_steps:,.0f} steps to recover from a shock, and "
            f"{times[least].policy['name']} only {least:,.0f}. To ask for that, give "
            "--recover-within"
        )


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
