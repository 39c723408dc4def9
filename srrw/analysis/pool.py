"""The totals of several runs of one scenario, in memory that does not grow with the runs."""

from srrw.analysis.recoveries import Episode
from srrw.analysis.tally import Counts, Moments, PopulationCounts, RunTotals
from srrw.plan.run_spec import RunSpec

MAX_PLACEMENTS = 1000


class Pool:
    def __init__(self, spec: RunSpec, first: RunTotals, by_population: PopulationCounts) -> None:
        self.spec = spec
        self.first = first
        self.runs = 0
        self.counts = Counts()
        self.by_population = by_population
        self.exploded_at: int | None = None
        self.died_out = 0
        self.kept_regenerating = 0
        """Runs that only regeneration kept alive."""
        self.overdue: Episode | None = None
        """The first recovery that took too long."""
        self.overdue_runs = 0
        self.recovery_steps = {episode.incident: Moments() for episode in first.episodes}
        self.placements: list[list[str]] = []
        self.add(first)

    def recovery_limit(self, run: RunTotals) -> int | None:
        """In slots of the clock."""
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
        if self.exploded_at is None:
            self.exploded_at = run.exploded_at
        ends_known = not run.gaps or run.gaps[-1][1] < run.counts.steps - 1
        self.died_out += ends_known and not run.counts.final_population and not self.spec.regenerate
        self.kept_regenerating += run.counts.regenerations > 1 and not self.spec.viable_alone
        self._add_recoveries(run.episodes, self.recovery_limit(run))

    def _add_recoveries(self, episodes: list[Episode], limit: int | None) -> None:
        overdue = None
        for episode in episodes:
            if episode.end is None:
                continue
            if episode.recovered_at is not None and episode.incident in self.recovery_steps:
                self.recovery_steps[episode.incident].count += 1
                self.recovery_steps[episode.incident].total += episode.recovered_at - episode.end
            last_outside = episode.outside_until
            if (
                limit is not None
                and last_outside is not None
                and last_outside >= episode.end + limit
            ):
                overdue = overdue or episode
        self.overdue = self.overdue or overdue
        self.overdue_runs += overdue is not None
