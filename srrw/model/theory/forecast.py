"""The forecast: the population as a birth–death chain on z ≥ 1.

Its birth rate is z p_fork(z), and its death rate z (D + K(z)).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller_policies import Regime
from srrw.model.fields import MAX_POPULATION
from srrw.model.graphs.graph import Floats
from srrw.model.scenario.policies import Levels
from srrw.model.theory.ages import AgeLaw
from srrw.model.theory.curve import FOREVER, Curve
from srrw.model.theory.margins import stretches

_NEGLIGIBLE_LOG = -60.0


@dataclass(frozen=True, eq=False)
class Law:
    """A distribution of the population. `shares[z]` is that of z, so `shares[0]` is 0."""

    shares: Floats

    @property
    def mean(self) -> float:
        return float(np.arange(len(self.shares)) @ self.shares)

    @property
    def sd(self) -> float:
        return math.sqrt((np.arange(len(self.shares)) - self.mean) ** 2 @ self.shares)

    def inside(self, corridor: Levels) -> float:
        return min(1.0, float(self.shares[corridor[0] : corridor[1] + 1].sum()))

    def central(self, coverage: float) -> Levels:
        """Return the narrowest interval that leaves out at most (1 − coverage) / 2 on each side."""
        tail = (1 - coverage) / 2
        low = np.searchsorted(np.cumsum(self.shares), tail, side="right")
        above = np.searchsorted(np.cumsum(self.shares[::-1]), tail, side="right")
        return int(low), len(self.shares) - 1 - int(above)


@dataclass(frozen=True)
class Chain:
    forks: Mapping[Regime, Curve]
    endings: Mapping[Regime, Curve]
    switch: Levels | None

    @classmethod
    def of(cls, law: AgeLaw, death_rate: float, switch: Levels | None) -> "Chain":
        forks = {regime: law.rate(regime, "fork") for regime in Regime}
        endings = {regime: law.rate(regime, "terminate") + death_rate for regime in Regime}
        return cls(forks, endings, switch)

    def rates(self, top: int) -> tuple[Floats, Floats]:
        """Return the births and the deaths per step, at z = 1 … top."""
        births, deaths = np.zeros(top), np.zeros(top)
        for regime, start, stop in stretches(self.switch, 1, top):
            if start <= stop:
                z = np.arange(start, stop + 1)
                births[z - 1] = z * np.maximum(self.forks[regime].over(z), 0)
                deaths[z - 1] = z * np.maximum(self.endings[regime].over(z), 0)
        return births, deaths

    def last_rise(self) -> int:
        """Return the last population at which forks outweigh endings: 0 for none, or FOREVER."""
        last = 0
        for regime, start, stop in stretches(self.switch, 1, FOREVER):
            if self.forks[regime].coefficients.size:
                falling = self.endings[regime] - self.forks[regime]
                last = falling.last_not_positive(start, stop) or last
        return last

    def stationary(self, initial: int) -> Law | None:
        """Return the long-run law from `initial` tokens, or None if it reaches beyond 2 million."""
        top = max(self.last_rise(), initial) + 16
        while top <= 2 * MAX_POPULATION:
            births, deaths = self.rates(top)
            # The chain cannot fall past a level without deaths, or rise past one without births.
            floor = _last_zero(deaths[:initial])
            barren = np.flatnonzero(births[floor:] == 0)
            ceiling = floor + int(barren[0]) if barren.size else top - 1
            floor = _last_zero(deaths[: ceiling + 1])
            ratios = np.log(births[floor:ceiling]) - np.log(deaths[floor + 1 : ceiling + 1])
            logs = np.r_[0, np.cumsum(ratios)]
            logs -= logs.max()
            if barren.size or logs[-1] < _NEGLIGIBLE_LOG:
                shares = np.r_[np.zeros(floor + 1), np.exp(logs)]
                return Law(shares / shares.sum())
            top += top // 2
        return None

    def mean_steps_back(self, corridor: Levels, population: int) -> float:
        """Return the mean steps from `population` into the corridor.

        The mean is infinite if the chain may never get there.
        """
        low, high = corridor
        population = max(population, 1)
        if population < low:
            births, deaths = self.rates(low - 1)
            deaths[0] = 0  # Regeneration.
            return sum(_passage_times(births, deaths)[population - 1 :])
        if population <= high:
            return 0.0
        if (last_rise := self.last_rise()) > MAX_POPULATION:
            return math.inf
        births, deaths = self.rates(2 * max(population, last_rise) + 100)
        return sum(_passage_times(deaths[high:][::-1], births[high:][::-1])[high - population :])


def _last_zero(rates: Floats) -> int:
    return int(np.flatnonzero(rates == 0).max(initial=0))


def _passage_times(onward: Floats, backward: Floats) -> list[float]:
    """Return the mean time from each state to the next, in a chain reflected at the first."""
    times, time = [], 0.0
    for ahead, back in zip(onward.tolist(), backward.tolist(), strict=True):
        time = (1 + (back * time if back else 0)) / ahead if ahead else math.inf
        times.append(time)
    return times
