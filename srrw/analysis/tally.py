"""Adding up a run step by step, in memory that does not grow with the steps."""

from msgspec import Struct, field

from srrw.analysis.recoveries import Episode, RecoveryTracker
from srrw.ledger.steps import StepTotals
from srrw.plan.run_spec import RunSpec

GAINS = ("initial", "forks", "regenerations", "inserted")
ENDINGS = ("deaths", "terminations", "removed", "lost")
MAX_GAPS = 1000


class Counts(Struct, omit_defaults=True):
    """All that adds up over steps, and then over runs."""

    steps: int = 0
    token_steps: int = 0
    initial: int = 0
    forks: int = 0
    regenerations: int = 0
    inserted: int = 0
    deaths: int = 0
    terminations: int = 0
    removed: int = 0
    lost: int = 0
    lost_in_gaps: int = 0
    final_population: int = 0
    counted: int = 0
    """Steps after the warm-up and outside recoveries, whose population is known."""
    inside: int = 0
    unknown: int = 0
    """Steps after the warm-up whose population is not known."""
    hops: int = 0
    hop_slots: float = 0.0
    calm_hops: int = 0
    calm_hop_slots: float = 0.0
    """The same, in steps that no fault acts on."""

    @property
    def imbalance(self) -> int:
        gained, ended = (sum(getattr(self, name) for name in names) for names in (GAINS, ENDINGS))
        return int(gained - ended - self.final_population)


class Moments(Struct, array_like=True):
    count: int = 0
    total: int = 0
    squares: int = 0


class PopulationCounts(Struct):
    """What is counted for each population."""

    histogram: dict[int, int] = {}
    """Steps after the warm-up."""
    all_steps: dict[int, int] = {}
    drift: dict[int, Moments] = {}
    """Of Z_{t+1} − Z_t, by Z_t."""

    def merge(self, other: "PopulationCounts") -> None:
        for own, theirs in ((self.histogram, other.histogram), (self.all_steps, other.all_steps)):
            for population, steps in theirs.items():
                own[population] = own.get(population, 0) + steps
        for population, moments in other.drift.items():
            pooled = self.drift.setdefault(population, Moments())
            pooled.count += moments.count
            pooled.total += moments.total
            pooled.squares += moments.squares


class RunTotals(Struct):
    counts: Counts
    episodes: list[Episode]
    gaps: list[tuple[int, int]]
    """The first and last step of each stretch whose population is unknown."""
    warmup: int | None = None
    exploded_at: int | None = None


class Tally(Struct):
    spec: RunSpec = field(name="terms")
    episodes: RecoveryTracker
    by_population: PopulationCounts = field(name="spread")
    totals: RunTotals = field(default_factory=lambda: RunTotals(Counts(), [], []))
    calm_before: StepTotals | None = None

    @classmethod
    def start(cls, spec: RunSpec, by_population: PopulationCounts) -> "Tally":
        return cls(spec, RecoveryTracker(spec), by_population)

    def add(self, step: StepTotals) -> None:
        disturbed, recovering = self.episodes.observe(step)
        calm = step.known and not disturbed
        self._count(step, calm)
        self._measure_drift(step, calm)
        run, counts = self.totals, self.totals.counts
        if run.exploded_at is None and step.remaining > self.spec.max_population:
            run.exploded_at = step.step
        if step.known:
            self.by_population.all_steps[step.population] = (
                self.by_population.all_steps.get(step.population, 0) + 1
            )
        else:
            self._note_gap(step)
        if run.warmup is None and self._is_warm(step):
            run.warmup = step.step
        if run.warmup is None:
            return
        if not step.known:
            counts.unknown += 1
            return
        self.by_population.histogram[step.population] = (
            self.by_population.histogram.get(step.population, 0) + 1
        )
        if not recovering or self.spec.recover_within_steps is None:
            counts.counted += 1
            counts.inside += self.spec.inside(step.population)

    def result(self) -> RunTotals:
        self.totals.episodes = self.episodes.all[: self.episodes.started]
        return self.totals

    def _is_warm(self, step: StepTotals) -> bool:
        if self.spec.warmup is not None:
            return step.step >= self.spec.warmup
        entered = step.known and self.spec.inside(step.population)
        return entered or step.step >= self.spec.steps // 2

    def _count(self, step: StepTotals, calm: bool) -> None:
        counts = self.totals.counts
        counts.steps += 1
        counts.token_steps += step.visits
        counts.initial += step.initial
        counts.forks += step.forks
        counts.regenerations += step.regenerations
        counts.inserted += step.inserted
        counts.deaths += step.deaths
        counts.terminations += step.terminations
        counts.removed += step.removed
        counts.lost += len(step.losses)
        counts.final_population = step.remaining
        if step.hops and step.known:
            counts.hops += step.hops
            counts.hop_slots += step.hop_slots
        if step.hops and calm:
            counts.calm_hops += step.hops
            counts.calm_hop_slots += step.hop_slots

    def _measure_drift(self, step: StepTotals, calm: bool) -> None:
        if calm and (before := self.calm_before):
            moments = self.by_population.drift.setdefault(before.population, Moments())
            moments.count += 1
            moments.total += before.change
            moments.squares += before.change**2
        self.calm_before = step if calm else None

    def _note_gap(self, step: StepTotals) -> None:
        self.totals.counts.lost_in_gaps += len(step.losses)
        gaps = self.totals.gaps
        first = gaps.pop()[0] if gaps and gaps[-1][1] == step.step - 1 else step.step
        gaps.append((first, step.step))
        del gaps[:-MAX_GAPS]
