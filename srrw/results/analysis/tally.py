"""Adding up a run step by step, in memory that does not grow with the steps."""

import math

from msgspec import UNSET, Struct, UnsetType, field
from msgspec.structs import replace

from srrw.model.faults import adversary
from srrw.model.faults.kinds import Incident, nodes_of
from srrw.model.plan.run_spec import Predictions, RunSpec
from srrw.results.analysis import counting
from srrw.results.analysis.counts import Counts, Moments
from srrw.results.analysis.recovery.episodes import Episode
from srrw.results.analysis.recovery.first_touch import OnBlame, RecoveryTracker
from srrw.results.analysis.recovery.settling import UNKNOWN
from srrw.results.analysis.slowness import Slowness, without_faults
from srrw.results.ledger.steps import StepTotals

MAX_GAPS = 1000


class PopulationCounts(Struct):
    """Counts for each value of the population Z."""

    histogram: dict[int, int] = {}
    """Steps after the warm-up."""
    all_steps: dict[int, int] = {}
    drift: dict[int, Moments] = {}
    """The moments of Z_{t+1} − Z_t, by Z_t."""

    def mean_and_sd(self) -> tuple[float, float]:
        """Return the population's mean and standard deviation after the warm-up.

        Both are 0 if there are no such steps.
        """
        shares = self.shares()
        mean = sum(z * share for z, share in shares.items())
        return mean, math.sqrt(sum((z - mean) ** 2 * share for z, share in shares.items()))

    def shares(self) -> dict[int, float]:
        total = sum(self.histogram.values())
        return {z: steps / total for z, steps in sorted(self.histogram.items())}

    def merge(self, other: "PopulationCounts") -> None:
        for own, theirs in ((self.histogram, other.histogram), (self.all_steps, other.all_steps)):
            for population, steps in theirs.items():
                _increment(own, population, steps)
        for population, moments in other.drift.items():
            pooled = self.drift.setdefault(population, Moments())
            pooled.count += moments.count
            pooled.total += moments.total
            pooled.squares += moments.squares


class RunTotals(Struct):
    counts: Counts
    episodes: list[Episode]
    gaps: list[tuple[int, int]]
    """The first and last step of each gap, in which the population is unknown."""
    warmup: int | None = None
    exploded_at: int | None = None
    slowness: Slowness | None = None
    """In free mode."""
    placement: list[str] | UnsetType = UNSET
    """The adversary's traps, if there is one."""
    measurements: dict[str, float] | UnsetType = UNSET
    """For each name, the mean in the last step that had a value."""

    def warm_steps(self, spec: RunSpec) -> int:
        """Count the known steps after the warm-up, with those that an explosion cut off."""
        steps, warmup = self.counts.steps, self.warmup
        if self.exploded_at is not None and steps < spec.steps:
            planned = spec.steps // 2 if spec.warmup is None else spec.warmup
            steps, warmup = spec.steps, planned if warmup is None else warmup
        return 0 if warmup is None else max(0, steps - warmup - self.counts.unknown)

    def share_inside(self, spec: RunSpec) -> float:
        return self.counts.inside / max(1, self.warm_steps(spec))


class Tally(Struct):
    spec: RunSpec = field(name="terms")
    episodes: RecoveryTracker
    by_population: PopulationCounts = field(name="spread")
    totals: RunTotals = field(default_factory=lambda: RunTotals(Counts(), [], []))
    calm_before: StepTotals | None = None
    """The previous step, if its population is known and no fault acted on it."""

    @classmethod
    def start(cls, spec: RunSpec, by_population: PopulationCounts) -> "Tally":
        return cls(spec, RecoveryTracker(spec), by_population)

    def with_predictions(self, predictions: Predictions | None) -> "Tally":
        """Return a tally with other predictions, which shares all its counts with this one."""
        spec = replace(self.spec, predictions=predictions)
        return replace(self, spec=spec, episodes=replace(self.episodes, spec=spec))

    def note_fault(self, incident: Incident) -> None:
        """Start to follow a fault, or note where the adversary has placed its traps.

        Those traps are part of the run's world, so nothing recovers from them.
        """
        if incident.number == adversary.NUMBER:
            self.totals.placement = sorted(nodes_of(incident.fault))
        else:
            self.episodes.add(incident)

    def add(self, step: StepTotals, on_blame: OnBlame | None = None) -> None:
        run, spec = self.totals, self.spec
        disturbed, recovering = self.episodes.observe(step, on_blame)
        self.episodes.observe_populations(step.step, (step.population if step.known else UNKNOWN,))
        calm = step.known and not disturbed
        inside = step.known and spec.inside(step.population)
        counting.add_events(run.counts, step)
        run.counts.lost += len(step.losses)
        self._time_hops(step, calm)
        if calm and (before := self.calm_before):
            moments = self.by_population.drift.setdefault(before.population, Moments())
            on_real_links = len(before.losses) * spec.has_lossy_links
            counting.add_value(moments, before.change - on_real_links)
        self.calm_before = step if calm else None
        if run.exploded_at is None and step.remaining > spec.max_population:
            run.exploded_at = step.step
        if run.warmup is None and counting.ends_warmup(
            step.step, inside, warmup_of(spec), spec.steps
        ):
            run.warmup = step.step
        if not step.known:
            self._note_gap(step)
            return
        _increment(self.by_population.all_steps, step.population)
        if run.warmup is not None:
            _increment(self.by_population.histogram, step.population)
            has_limit = spec.recover_within_steps is not None
            counting.add_warm_step(run.counts, step.population, inside, recovering, has_limit)

    def result(self) -> RunTotals:
        self.totals.episodes = self.episodes.finish()
        return self.totals

    def _time_hops(self, step: StepTotals, calm: bool) -> None:
        counts = self.totals.counts
        if step.hops and step.known:
            counts.hops += step.hops
            counts.hop_slots += step.hop_slots
        if own := without_faults(step, calm):
            counts.calm_hops += own.hops
            counts.calm_hop_slots += own.hop_slots
            self.totals.slowness = self.totals.slowness or Slowness()
            self.totals.slowness.add(own)
        if step.paced and step.known:
            counts.paced += step.paced
            counts.pace_slots += step.pace_slots
            counts.latency_slots += step.latency_slots

    def _note_gap(self, step: StepTotals) -> None:
        self.totals.counts.unknown += self.totals.warmup is not None
        self.totals.counts.lost_in_gaps += len(step.losses)
        gaps = self.totals.gaps
        first = gaps.pop()[0] if gaps and gaps[-1][1] == step.step - 1 else step.step
        gaps.append((first, step.step))
        del gaps[:-MAX_GAPS]


def warmup_of(spec: RunSpec) -> int:
    return counting.AUTOMATIC if spec.warmup is None else spec.warmup


def _increment(steps: dict[int, int], population: int, by: int = 1) -> None:
    steps[population] = steps.get(population, 0) + by
