"""When a tried policy is good enough. These rules run nothing themselves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from srrw.model.faults.adversary import traps_text
from srrw.model.scenario.policies import Levels
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.tally import RunTotals

PolicyKeys = dict[str, Any]

_ALLOWED_FAILURES = 0.05
"""The share of runs that may die out or recover late."""


class Trial(Struct, frozen=True):
    policy: PolicyKeys
    is_local: bool
    in_corridor: float
    standard_error: float
    mean_population: float
    """This is also the cost, since each token makes one visit a step."""
    forks_per_step: float
    central: Levels
    """The interval that held the wanted share of steps."""
    recovery_steps: float | None = None
    """The mean time back from one token or from twice the corridor's top, whichever is longer.

    It is measured under those of the scenario's faults that never end.
    """
    worst_traps: list[str] | None = None
    """Against an adversary, the figures are for these, the worst of the placements tried."""

    @property
    def safe_share(self) -> float:
        return self.in_corridor - 2 * self.standard_error


class Check(Struct, frozen=True):
    """What runs of the written scenario gave, on seeds that the search did not use."""

    share_inside: float
    standard_error: float
    mean_population: float
    runs: int
    steps: int
    """Fewer than the scenario's, if it has no faults and is too long to run so often."""
    problems: list[str]
    """What went wrong in these runs, whatever their share."""

    def correcting(self, trial: Trial, *, always: bool) -> Trial:
        """Return the trial with these figures, if they are the worse ones or `always`."""
        checked = replace(
            trial,
            in_corridor=self.share_inside,
            standard_error=self.standard_error,
            mean_population=self.mean_population,
        )
        return checked if always or checked.safe_share < trial.safe_share else trial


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
                f"keeps {share_text(trial)} of steps inside{against_text(trial)}, "
                f"which is not safely above {self.share:.2%}"
            )
        if (limit := self.recover_within_steps) is not None:
            if trial.recovery_steps is None:
                yield "does not always come back after a shock"
            elif trial.recovery_steps > limit:
                yield f"needs {trial.recovery_steps:.0f} steps to recover, not {limit}"


def problems_of(pool: Pool) -> Iterator[str]:
    if pool.exploded_at is not None:
        yield f"lets the population pass {pool.spec.max_population:,} tokens"
    if pool.died_out > _ALLOWED_FAILURES * pool.runs:
        yield f"dies out in {pool.died_out} of {pool.runs} runs"
    if pool.overdue_runs > _ALLOWED_FAILURES * pool.runs:
        yield f"recovers too late in {pool.overdue_runs} of {pool.runs} runs"


def share_of(run: RunTotals) -> float:
    """Return a run's share of steps inside.

    A trial has no limit on recoveries, so it counts every step after its warm-up.
    """
    return 0.0 if run.exploded_at is not None else run.counts.inside / max(1, run.counts.counted)


def central_interval(shares: dict[int, float], coverage: float) -> Levels | None:
    """Return the central interval of populations that holds the share `coverage`.

    It leaves out only 80% of what `coverage` allows, so that it holds on other seeds too.
    """

    def edge(levels: list[int]) -> int:
        beyond = 0.0
        for level in levels:
            if (beyond := beyond + shares[level]) > 0.4 * (1 - coverage):
                break
        return level

    return (
        (max(1, edge(sorted(shares))), max(1, edge(sorted(shares, reverse=True))))
        if shares
        else None
    )


def against_text(trial: Trial) -> str:
    return "" if trial.worst_traps is None else f", with {traps_text(trial.worst_traps)}"


def share_text(trial: Trial) -> str:
    return f"{trial.in_corridor:.2%} ± {trial.standard_error:.2%}"
