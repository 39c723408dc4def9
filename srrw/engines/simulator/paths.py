"""The mean path of many runs and its quantile band, in memory that does not grow with the runs."""

import math

import numpy as np
from numpy.typing import NDArray

from srrw.model.faults.kinds import Shock, incident
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.schema import Scenario
from srrw.results.analysis.comparison import BandCrossings
from srrw.results.runlog.records import QUANTILES, Paths

MAX_ROWS = 20_000
MAX_BINS = 1024


class PathCounts:
    """This sums the runs' populations at every step, and bins them at every `stride`-th.

    The last bin of each histogram is for overflow.
    """

    def __init__(self, scenario: Scenario, spec: RunSpec, *, wanted: bool = True) -> None:
        steps = spec.steps if wanted else 0
        top = max(
            100,
            4 * (spec.corridor or (0, 0))[1],
            2 * scenario.tokens.initial,
            2 * scenario.shock_peak(spec.corridor),
        )
        self.stride = max(1, math.ceil(steps / MAX_ROWS))
        self.bin_width = math.ceil(top / MAX_BINS)
        self.sums = np.zeros(steps, np.int64)
        self.bins = np.zeros((math.ceil(steps / self.stride), top // self.bin_width + 2), np.int32)

    def add(self, first_step: int, populations: NDArray[np.int64]) -> None:
        if not self.sums.size:
            return
        self.sums[first_step : first_step + len(populations)] += populations
        skip = -first_step % self.stride
        kept = np.minimum(
            populations[skip :: self.stride] // self.bin_width, self.bins.shape[1] - 1
        )
        self.bins[(first_step + skip) // self.stride + np.arange(len(kept)), kept] += 1

    def merge(self, other: "PathCounts") -> None:
        self.sums += other.sums
        self.bins += other.bins

    def paths(self, scenario: Scenario, spec: RunSpec, runs: int) -> Paths:
        mean = self.sums / runs
        below = np.cumsum(self.bins, axis=1, dtype=np.int32)
        quantiles = []
        for share in QUANTILES:
            bins = (below < share * runs).sum(axis=1).tolist()
            middle = self.bin_width // 2
            quantiles.append(
                [at * self.bin_width + middle if at < below.shape[1] - 1 else None for at in bins]
            )
        crossings = BandCrossings(spec)
        # A random schedule strikes each run at other steps, so the mean path does not show it.
        shocks = [
            incident(n, fault, None)
            for n, fault in enumerate(scenario.faults)
            if isinstance(fault, Shock) and not fault.series_keys
        ]
        for shock in shocks:
            crossings.add(shock)
        for step, population in enumerate(mean if shocks else ()):
            crossings.observe(step, population)
        return Paths(self.stride, mean[:: self.stride].tolist(), quantiles, crossings.steps)
