"""Theory against observation: the drift, the cost, and the mean's recovery after a shock."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

from msgspec import Struct

from srrw.model.faults.kinds import Incident, Shock
from srrw.model.fields import inner_band
from srrw.model.plan.run_spec import Predictions, RunSpec
from srrw.results.analysis.counts import Counts
from srrw.results.analysis.tally import PopulationCounts

if TYPE_CHECKING:
    from srrw.results.analysis.blocks import Wholes


class Drift(Struct, frozen=True):
    z: int
    steps: int
    mean: float
    standard_error: float | None
    predicted: float | None
    error: float | None
    """Predicted minus observed."""


class Cost(Struct, frozen=True):
    """Rates per token and step. The ratios are the fork bound over the deaths, and over Λ.

    The deaths include the losses on links, as the death rate does.
    """

    deaths: float
    forks: float
    terminations: float
    fork_bound: float | None
    ratio: float | None
    stationary_ratio: float | None


def drift_table(
    by_population: PopulationCounts, predictions: Predictions | None, pace: float = 1.0
) -> list[Drift]:
    """Return the observed and the predicted drift at each population.

    In free mode the drift is per slot, and a step takes `pace` slots.
    """
    rows = []
    for z, moments in sorted(by_population.drift.items()):
        count, mean = moments.count, moments.total / moments.count
        variance = (
            (moments.squares * count - moments.total**2) / (count * (count - 1))
            if count > 1
            else None
        )
        error = None if variance is None else math.sqrt(variance / count)
        predicted = predictions.at(predictions.drift, z) / pace if predictions and z else None
        rows.append(
            Drift(z, count, mean, error, predicted, None if predicted is None else predicted - mean)
        )
    return rows


def cost(
    counts: Counts, by_population: PopulationCounts, predictions: Predictions | None
) -> Cost | None:
    token_steps = sum(z * steps for z, steps in by_population.all_steps.items())
    if not token_steps or not counts.token_steps:
        return None
    deaths, forks, terminations = (
        n / counts.token_steps
        for n in (counts.deaths + counts.lost_on_links, counts.forks, counts.terminations)
    )
    if predictions is None:
        return Cost(deaths, forks, terminations, None, None, None)
    weighted = (
        z * steps * predictions.at(predictions.fork_bound, z)
        for z, steps in by_population.all_steps.items()
    )
    bound, pressure = math.fsum(weighted) / token_steps, predictions.absorption_pressure
    return Cost(
        deaths,
        forks,
        terminations,
        bound,
        bound / deaths if deaths else None,
        bound / pressure if pressure else None,
    )


@dataclass
class BandCrossings:
    """The steps that a path takes to reach the inner band after each shock, if before the next."""

    spec: RunSpec
    steps: dict[int, int] = field(default_factory=dict)
    """By the number of the fault."""
    _shocks: dict[int, tuple[int, Shock]] = field(default_factory=dict)
    _current: tuple[int, Shock] | None = None
    _landed: bool = False

    def add(self, incident: Incident) -> None:
        if isinstance(incident.fault, Shock):
            self._shocks[incident.fault.at] = incident.number, incident.fault

    def observe(self, step: int, population: float) -> None:
        if step in self._shocks:
            self._current, self._landed = self._shocks.pop(step), False
        if self._current is None or self.spec.corridor is None:
            return
        (number, shock), (low, high) = self._current, inner_band(self.spec.corridor)
        if (to := shock.level) is None:
            self._current = None
            return
        outside = population < low if to < low else population > high
        self._landed |= outside  # In free mode the shock may show a step late.
        if low <= to <= high or (self._landed and not outside):
            self.steps[number], self._current = step - shock.at, None

    def observe_all(self, first: int, populations: "Wholes") -> None:
        """Observe the steps from `first` on, skipping those in which no shock is being followed."""
        stop = first + len(populations)
        starts = sorted({first, *(at for at in self._shocks if first <= at < stop)})
        for start, following in pairwise([*starts, stop]):
            for step in range(start, following):
                self.observe(step, populations.item(step - first))
                if self._current is None or self.spec.corridor is None:
                    break
