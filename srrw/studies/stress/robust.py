"""From a find that breaks its own seed to one that breaks nine seeds in ten.

The schedule is chosen on the seeds that follow the scenario's own. Its rate is then measured on
others, since a schedule always looks better on the seeds that chose it.
"""

import statistics
from collections.abc import Sequence
from typing import Any

from msgspec import Struct

from srrw.studies.stress.runner import BATCH, Runner
from srrw.studies.stress.space import Schedule
from srrw.studies.stress.trials import Case, Judgement

SPARED_IN_CHOOSING = 0.03
"""The share of seeds that a chosen schedule may leave unbroken. Shrinking ends at this limit, so
with a tenth here, every second result would fall short on fresh seeds."""


class RobustFind(Struct, frozen=True, kw_only=True):
    is_robust: bool
    """Whether it broke nine in ten of the fresh seeds that held without it."""
    first_seed: int
    seeds: int
    """So many fresh ones, from `first_seed` on."""
    held_without: int
    broken: int
    is_strengthened: bool
    """Whether it comes from a further search, and not from the first find."""
    runs: int
    faults: list[dict[str, Any]]
    scenario: str


class Jury:
    """A jury judges schedules on those seeds of a range that hold without an added fault."""

    def __init__(self, runner: Runner, first: int, count: int) -> None:
        self._runner, self.seed = runner, runner.seed
        self.all_seeds = [(runner.seed + first + offset) % 2**63 for offset in range(count)]
        calm = zip(self.all_seeds, self._outcomes((), self.all_seeds), strict=True)
        self.seeds = [seed for seed, outcome in calm if outcome.verdict == "held"]
        self._may_spare = int(SPARED_IN_CHOOSING * len(self.seeds))

    def broken(self, schedule: Schedule) -> int:
        return sum(outcome.breaks for outcome in self._outcomes(schedule, self.seeds))

    def first_that_breaks(self, schedules: Sequence[Schedule]) -> Schedule | None:
        """Return the first schedule that breaks the scenario's seed and nearly all the jury's."""
        for schedule in schedules:
            if self._outcomes(schedule, [self.seed])[0].breaks and self._breaks_enough(schedule):
                # The seeds that it barely broke will refute the next schedules soonest.
                nearness = {
                    seed: self._outcomes(schedule, [seed])[0].nearness for seed in self.seeds
                }
                self.seeds.sort(key=nearness.__getitem__)
                return schedule
        return None

    def of(self, schedules: Sequence[Schedule]) -> list[Judgement]:
        """Score each schedule on a few seeds, for a search. One that breaks enough is a find."""
        outcomes = []
        for schedule, own in zip(schedules, self._runner.of(schedules), strict=True):
            some = [own, *self._outcomes(schedule, self.seeds[: BATCH * own.breaks])]
            score = sum(one.breaks for one in some)
            if score > BATCH / 2:
                score += sum(
                    one.breaks for one in self._outcomes(schedule, self.seeds[BATCH:][:24])
                )
            tie_breaker = statistics.fmean(min(one.score, 2) for one in some) / 4
            is_find = own.breaks and self._breaks_enough(schedule)
            outcomes.append(
                own._replace(verdict="violated" if is_find else "held", score=score + tie_breaker)
            )
        return outcomes

    def _breaks_enough(self, schedule: Schedule) -> bool:
        spared = 0
        for at in range(0, len(self.seeds), BATCH):
            batch = self._outcomes(schedule, self.seeds[at : at + BATCH])
            if (spared := spared + sum(not one.breaks for one in batch)) > self._may_spare:
                return False
        return bool(self.seeds)

    def _outcomes(self, schedule: Schedule, seeds: Sequence[int]) -> list[Judgement]:
        return self._runner.outcomes([Case(seed, schedule) for seed in seeds])
