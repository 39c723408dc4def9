"""Whole runs of a scenario as it stands, with its faults, its network and its cap."""

import threading
from collections import deque
from collections.abc import Iterator

from msgspec.structs import replace

from srrw.engines.simulator.paths import PathCounts
from srrw.engines.simulator.simulation import engine_for
from srrw.engines.virtual.engine import virtual_runs
from srrw.model.faults.kinds import Fault, Schedule
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.tally import PopulationCounts, RunTotals


def stepped_faults(faults: tuple[Fault | Schedule, ...]) -> tuple[Fault | Schedule, ...]:
    """Return the faults without those that only a clock or a real broker can feel."""
    return tuple(fault for fault in faults if fault.needs == "steps")


class Repeats:
    """The runs made so far. A payload has no effect on the population, and is left out."""

    def __init__(self, certified: CertifiedScenario) -> None:
        self.spec = certified.spec
        self.pool: Pool | None = None
        self.shares: list[float] = []
        """Each run's `share_inside`. Steps that a gap hides count as outside."""
        self.means: list[float] = []
        self.longest_warmup = 0
        self._by_population = PopulationCounts()
        scenario = certified.scenario
        self._certified = certified.with_keys(
            payload=None,
            tokens=replace(scenario.tokens, payload_file=None),
            faults=scenario.faults if scenario.slot_ms else stepped_faults(scenario.faults),
        )

    def add(self, runs: range) -> None:
        deque(self.adding(runs), maxlen=0)

    def adding(self, runs: range) -> Iterator[int]:
        """Add the runs for as long as the caller goes on, and yield how many there are by then."""
        for run in self._make(runs):
            if self.pool is None:
                self.pool = Pool(self.spec, run, self._by_population)
            else:
                self.pool.add(run)
            counts, steps = run.counts, run.warm_steps(self.spec)
            self.shares.append(counts.inside / max(1, steps + counts.unknown))
            self.means.append(counts.warm_token_steps / max(1, steps))
            self.longest_warmup = max(self.longest_warmup, run.warmup or 0)
            yield len(self.shares)

    @property
    def token_steps(self) -> int:
        return self.pool.counts.token_steps if self.pool else 0

    def _make(self, runs: range) -> Iterator[RunTotals]:
        certified = self._certified
        if self.spec.slot_ms:
            for run in virtual_runs(certified, runs):
                self._by_population.merge(run.by_population)
                yield run.totals
        else:
            paths = PathCounts(certified.scenario, self.spec, wanted=False)
            stepped = engine_for(certified.model, self.spec, len(runs), threading.Event(), None)
            yield from stepped.whole_runs(runs, self._by_population, paths)
