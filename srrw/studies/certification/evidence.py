"""What a set of runs shows after their warm-up."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from srrw.engines.simulator.sampler import Sample
from srrw.model.graphs.graph import Floats
from srrw.model.plan.certificate import MeasuredDrift
from srrw.model.plan.guarantee import Simulated
from srrw.model.scenario.policies import Levels


class DriftSums:
    """This sums, for each population z, the steps spent there, and Z' − z and its square."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, 0))

    def add(self, paths: NDArray[np.int32]) -> None:
        levels, changes = paths[:, :-1].ravel(), np.diff(paths).ravel().astype(float)
        sums = np.array([np.bincount(levels, weights) for weights in (None, changes, changes**2)])
        if sums.shape[1] > self._sums.shape[1]:
            sums, self._sums = self._sums, sums
        self._sums[:, : sums.shape[1]] += sums

    @property
    def steps(self) -> Floats:
        """Return the number of steps spent at each population."""
        counts: Floats = self._sums[0]
        return counts

    def rows(self, min_steps: int) -> Iterator[MeasuredDrift]:
        for z in np.flatnonzero(self.steps >= max(2, min_steps)).tolist():
            steps, total, squares = self._sums[:, z].tolist()
            variance = max(0.0, squares - total**2 / steps) / (steps - 1)
            yield MeasuredDrift(z, int(steps), total / steps, math.sqrt(variance / steps))


class Evidence:
    def __init__(self, warmup: int) -> None:
        self.warmup = warmup
        self.drift = DriftSums()
        self.forks = self.regenerations = self.exploded = 0
        self.peak = 0
        """The highest population, the warm-up included."""
        self._histograms: list[tuple[int, Floats]] = []
        self._means: list[float] = []

    @property
    def runs(self) -> int:
        return len(self._means)

    @property
    def means(self) -> Floats:
        """Return each run's mean population."""
        return np.array(self._means)

    def add(self, sample: Sample) -> None:
        self.forks += sample.forks
        self.regenerations += sample.regenerations
        self.exploded += sample.exploded
        self.peak = max(self.peak, int(sample.paths.max()))
        self.drift.add(sample.paths[:, self.warmup :])
        counted = sample.paths[:, self.warmup : -1]
        self._means += counted.mean(axis=1).tolist()
        lowest, highest = int(counted.min()), int(counted.max())
        counts = [np.bincount(path - lowest, minlength=highest - lowest + 1) for path in counted]
        self._histograms.append((lowest, np.array(counts) / counted.shape[1]))

    def shares(self, corridor: Levels) -> Floats:
        """Return each run's share of steps inside the corridor."""
        low, high = corridor
        parts = (
            shares[:, max(0, low - lowest) : max(0, high + 1 - lowest)].sum(axis=1)
            for lowest, shares in self._histograms
        )
        inside: Floats = np.minimum(np.concatenate(list(parts)), 1.0)
        return inside

    def mean_while_alive(self) -> float:
        steps = self.drift.steps
        return float(np.arange(len(steps)) @ steps / max(1, steps[1:].sum()))

    def estimates(self, corridor: Levels) -> Simulated:
        means, steps = self.means, self.drift.steps
        variance = (np.arange(len(steps)) - means.mean()) ** 2 @ steps / steps.sum()
        inside = float(self.shares(corridor).mean())
        return Simulated(float(means.mean()), standard_error(means), math.sqrt(variance), inside)


def standard_error(values: Floats) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))
