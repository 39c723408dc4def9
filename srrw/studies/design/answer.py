"""What a design is asked for, what it answers, and the words and the scenario of that answer."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from srrw.model.faults.adversary import traps_text
from srrw.model.scenario.files import to_toml_in
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.studies.design.checks import Check
from srrw.studies.design.trials import Trial, TrialRunner


class DesignGoal(NamedTuple):
    share: float = 0.99
    recover_within_steps: int | None = None
    local_only: bool = False
    compares: bool = True
    """Whether to try some more policies after one is found, for the table."""
    ignores_faults: bool = False
    """Whether to design for the stepped model alone: no faults, no network and no cap."""
    keeps_steps: bool = False
    """Whether the user has given the steps. A scenario with faults always keeps its own."""

    def shortcomings(self, trial: Trial) -> Iterator[str]:
        if trial.safe_share < self.share:
            yield (
                f"keeps {_share(trial)} of steps inside{_against(trial)}, "
                f"which is not safely above {self.share:.2%}"
            )
        if (limit := self.recover_within_steps) is not None:
            if trial.recovery_steps is None:
                yield "does not always come back after a shock"
            elif trial.recovery_steps > limit:
                yield f"needs {trial.recovery_steps:.0f} steps to recover, not {limit}"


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
    kept = f"kept {list(corridor)} in {_share(trial)} of steps"
    under = f" with {listed(conditions)}" if conditions else ""
    return f"{kind} {kept}{under}, on fresh seeds{_against(trial)}"


def check_text(checked: Check | None, warmup: int | None) -> Iterator[str]:
    if checked:
        yield (
            f"{checked.runs} runs of {checked.steps:,} steps of the scenario as written kept "
            f"{checked.share_inside:.2%} ± {checked.standard_error:.2%}"
        ) + f" after its warm-up of {warmup or 0:,}" * bool(warmup)
        yield from (f"it {problem}" for problem in checked.problems)


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _against(trial: Trial) -> str:
    return "" if trial.worst_traps is None else f", with {traps_text(trial.worst_traps)}"


def _share(trial: Trial) -> str:
    return f"{trial.in_corridor:.2%} ± {trial.standard_error:.2%}"
