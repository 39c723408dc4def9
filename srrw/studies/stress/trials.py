"""Running a schedule, and scoring how near the run came to failing."""

import math
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from srrw.engines.simulator.paths import PathCounts
from srrw.engines.simulator.reference import Reference
from srrw.engines.simulator.simulation import fits_kernel
from srrw.engines.virtual.engine import virtual_run
from srrw.model.plan.certificate import Certificate
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.code.user_code import import_user_code
from srrw.model.scenario.model import Model
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.tally import PopulationCounts, RunTotals
from srrw.results.analysis.verdict import HandlerFailures, Verdict, judge
from srrw.studies.certification.certify import restore
from srrw.studies.stress.space import Schedule

if TYPE_CHECKING:
    from srrw.engines.simulator.kernel import Kernel


class Judgement(NamedTuple):
    verdict: Verdict
    reasons: list[str]
    nearness: float
    """The largest part of any of its allowances that the run used. Above 1 it fails."""
    score: float
    """The nearness, and a little for the harm done, which guides where nearness is flat.
    A run without a verdict scores least."""
    warmup: int

    @property
    def breaks(self) -> bool:
        return self.verdict == "violated"


class Case(NamedTuple):
    seed: int
    schedule: Schedule


class Bench:
    """A scenario that is ready to be run with other seeds and more faults."""

    def __init__(self, model: Model, certificate: bytes) -> None:
        import_user_code(model)
        self._certified = restore(model, msgspec.json.decode(certificate, type=Certificate))
        self._kernel: Kernel | None = None

    def __call__(self, case: Case) -> tuple[Case, Judgement]:
        scenario = self._certified.scenario
        faults = tuple(strike.fault(scenario.slot_ms, scenario.stress) for strike in case.schedule)
        certified = self._certified.with_faults(scenario.faults + faults).with_seed(case.seed)
        spec, counts, never = certified.spec, PopulationCounts(), threading.Event()
        if spec.slot_ms:
            run, counts = virtual_run(certified)[:2]
        elif fits_kernel(certified.model):
            from srrw.engines.simulator.kernel import Kernel  # numba is slow to load.

            self._kernel = self._kernel or Kernel(certified.model, spec, never, threads=1)
            run = self._kernel.variant(certified.model, spec)
        else:
            paths = PathCounts(scenario, spec, wanted=False)
            run = next(Reference(certified.model, spec, never).whole_runs(range(1), counts, paths))
        pool = Pool(spec, run, counts)
        verdict, reasons = judge(pool, HandlerFailures(), [])
        nearness = max(_allowances_used(spec, run, pool.recovery_limit(run)))
        score = -1.0 if verdict == "inconclusive" else nearness + _harm(spec, run)
        return case, Judgement(verdict, reasons, nearness, score, run.warmup or 0)


def _allowances_used(spec: RunSpec, run: RunTotals, recovery_limit: int | None) -> Iterator[float]:
    counts, (low, high) = run.counts, spec.corridor or (1, 1)
    outside = 1 - counts.inside / counts.counted if counts.counted else 0.0
    yield outside / max(1 - spec.expected_share, 1 / max(1, counts.counted))
    allowed = max(1 - (spec.expected_share_inside or 0), 1 / max(1, run.warm_steps(spec)))
    yield (1 - run.share_inside(spec)) / allowed if counts.counted else 0.0
    for episode in run.episodes:
        if recovery_limit is not None and episode.end is not None and episode.outside_until:
            yield (episode.outside_until + 1 - episode.end) / (recovery_limit + 0.5)
        if spec.ends_at_zero and episode.lowest is not None:
            yield 1 - math.log1p(episode.lowest) / math.log1p(low)
        if episode.highest and high < spec.max_population:
            yield math.log(episode.highest / high) / math.log(spec.max_population / high)


def _harm(spec: RunSpec, run: RunTotals) -> float:
    low, high = spec.corridor or (1, 1)
    lowest = min((one.lowest for one in run.episodes if one.lowest is not None), default=low)
    highest = max((one.highest or 0 for one in run.episodes), default=high)
    middle = (low + high) / 2
    return 0.1 * max(0.0, 1 - lowest / middle, 1 - middle / max(highest, 1))
