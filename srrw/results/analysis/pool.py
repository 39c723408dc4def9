"""The totals of several runs of one scenario, in memory that does not grow with the runs."""

from collections import Counter
from typing import NamedTuple

from srrw.model.plan.run_spec import RunSpec
from srrw.results.analysis import counting
from srrw.results.analysis.counts import Counts, Moments
from srrw.results.analysis.measurements import MAX_CURVES
from srrw.results.analysis.recovery.episodes import Episode, GroupKey, as_one, grouped
from srrw.results.analysis.tally import PopulationCounts, RunTotals

MAX_PLACEMENTS = 1000


class RecoveryTimes(NamedTuple):
    """The steps after a group of faults, over the runs in which they were seen to end."""

    until_inside: Moments
    until_settled: Moments


class Pool:
    def __init__(self, spec: RunSpec, first: RunTotals, by_population: PopulationCounts) -> None:
        self.spec = spec
        self.first = first
        self.runs = 0
        self.counts = Counts()
        self.warm_steps = 0
        self.by_population = by_population
        self.exploded_at: int | None = None
        self.died_out = 0
        self.kept_regenerating = 0
        """Runs that only regeneration kept alive."""
        self.overdue: Episode | None = None
        """The first recovery that took too long."""
        self.overdue_runs = 0
        self.groups: dict[GroupKey, tuple[int, list[Episode]]] = {}
        """The groups of faults in the first run and all named ones, each with its first run."""
        self.recovery_times: dict[GroupKey, RecoveryTimes] = {}
        self.ended_runs = Counter[GroupKey]()
        self.placements: list[list[str]] = []
        self._measured: dict[str, tuple[int, float]] = {}
        """For each name, the runs that have recorded it, and their mean."""
        self.add(first)

    @property
    def measurements(self) -> dict[str, float]:
        return {name: mean for name, (_, mean) in sorted(self._measured.items())}

    @property
    def share_inside(self) -> float | None:
        """Return the share of all known steps after the warm-up that were inside the corridor.

        Steps that an explosion cut off count as outside.
        """
        has_one = self.spec.corridor and self.warm_steps
        return self.counts.inside / self.warm_steps if has_one else None

    def can_die_out(self, run: RunTotals) -> bool:
        return self.spec.ends_at_zero and not run.counts.creations

    def recovery_limit(self, run: RunTotals) -> int | None:
        """Return how long a recovery may take in this run, in slots of the clock."""
        limit = self.spec.recover_within_steps
        return (
            round(limit * run.counts.pace) if limit and self.spec.recovery_follows_pace else limit
        )

    def add(self, run: RunTotals) -> None:
        self.runs += 1
        if run.placement and self.runs <= MAX_PLACEMENTS:
            self.placements.append(run.placement)
        for name in Counts.__struct_fields__:
            setattr(self.counts, name, getattr(self.counts, name) + getattr(run.counts, name))
        self.warm_steps += run.warm_steps(self.spec)
        if self.exploded_at is None:
            self.exploded_at = run.exploded_at
        ends_known = not run.gaps or run.gaps[-1][1] < run.counts.steps - 1
        self.died_out += ends_known and not run.counts.final_population and self.can_die_out(run)
        self.kept_regenerating += run.counts.regenerations > 1 and not self.spec.viable_alone
        self._add_recovery_times(run)
        self._add_measurements(run.measurements or {})
        if (limit := self.recovery_limit(run)) is not None:
            self._note_overdue(run.episodes, limit)

    def _add_measurements(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            runs, mean = self._measured.get(name, (0, value))
            if runs or len(self._measured) < MAX_CURVES:
                # In this form it cannot overflow, and equal values keep their digits.
                self._measured[name] = runs + 1, mean + (value / (runs + 1) - mean / (runs + 1))

    def _add_recovery_times(self, run: RunTotals) -> None:
        for key, group in grouped(run.episodes).items():
            if key not in self.groups and (self.runs == 1 or isinstance(key, str)):
                self.groups[key] = self.runs, group
                self.recovery_times[key] = RecoveryTimes(Moments(), Moments())
            if times := self.recovery_times.get(key):
                one = as_one(group)
                self.ended_runs[key] += one.end is not None and one.end < run.counts.steps
                for moments, step in zip(times, (one.recovered_at, one.settled_at), strict=True):
                    if (steps := one.steps_until(step)) is not None:
                        counting.add_value(moments, steps)

    def _note_overdue(self, episodes: list[Episode], limit: int) -> None:
        for episode in episodes:
            if (steps := episode.steps_until(episode.outside_until)) is not None and steps >= limit:
                self.overdue = self.overdue or episode
                self.overdue_runs += 1
                return
