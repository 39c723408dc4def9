"""Finding the placements of an adversary's traps that are worst for a corridor.

1. A placement is scored by simulation: by how far, on average, the population is below the corridor
   (viability) and above it (safety). The edges are rounded off, so near misses count a little.
2. If the budget pays for all placements, all are tried. Else the search starts from the busiest
   nodes and from cuts, and then swaps, adds and drops one trap at a time in the worst so far.
3. Short runs are noisy, so the worst are run again for longer, and the worst of those again.

All placements meet the same draws, which do not depend on the scenario's seed.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from srrw.engines.simulator.sampler import Sampler
from srrw.model.faults.adversary import Placement
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.model.theory.weakness import Weakness
from srrw.studies.certification.runs import PLACEMENT_RUNS, batches

MAX_TRIED = 4096
FINALISTS = (32, 6)
"""How many of the worst go on to the second round, and to the third."""

_VIABILITY, _SAFETY = range(2)
_LEADERS, _NEW_NODES, _OLD_NODES = 6, 16, 4
"""The search changes so many placements at once, each in so many ways."""


class Worst(NamedTuple):
    viability: Placement
    safety: Placement
    tried: int
    is_exhaustive: bool


def count_placements(nodes: int, traps: int, most: int) -> int | None:
    """Count the placements, including the empty one. Return None if there are more than `most`."""
    total = 0
    for size in range(traps + 1):
        if (total := total + math.comb(nodes, size)) > most:
            return None
    return total


class PlacementSearch:
    def __init__(self, model: Model, weakness: Weakness) -> None:
        assert model.scenario.adversary is not None
        self._model, self._adversary = model, model.scenario.adversary
        allowed, names = set(model.adversary_nodes), model.graph.names
        self._busy, self._cutting, self._weak = (
            [names[node] for node in nodes if names[node] in allowed]
            for nodes in (weakness.busy_nodes, weakness.cut_nodes, weakness.weak_nodes)
        )
        self._allowed = allowed

    @property
    def busiest(self) -> Placement:
        return self._at(self._busy[: self._adversary.traps])

    def worst(
        self,
        sampler: Sampler,
        corridor: Levels,
        steps: int,
        allowance: float,
        most: int = MAX_TRIED,
    ) -> Worst:
        """Find the placements that are worst for viability and for safety.

        It tries at most `most` placements, and spends one to two times `allowance`.
        """
        run_cost = steps * max(10, sum(corridor) / 2)
        affordable = int(allowance / (2 * run_cost))
        total = count_placements(len(self._allowed), self._adversary.traps, min(most, affordable))
        most = min(most, affordable // 3)
        if total is None and most < 2:
            return Worst(self.busiest, Placement(), 0, is_exhaustive=False)
        # The length of the rounds does not depend on `most`, so a search scores as trying all does.
        count = count_placements(len(self._allowed), self._adversary.traps, MAX_TRIED) or MAX_TRIED
        sizes = (max(count, 4 * FINALISTS[0]), *(2 * size for size in FINALISTS))
        runs = [2 * max(1, int(allowance / 3 / size / (2 * run_cost))) for size in sizes]
        race = _Race(sampler, corridor, steps, runs, run_cost)
        if total is None:
            self._search(race, most)
        else:
            race.enter(
                self._at(nodes)
                for size in range(self._adversary.traps + 1)
                for nodes in combinations(sorted(self._allowed), size)
            )
        tried = len(race.entered)
        # A trap neither forks nor terminates, so a weaker one can do more harm.
        race.enter(
            leader._replace(probability=leader.probability * part)
            for side in (_VIABILITY, _SAFETY)
            for leader in race.leaders(side)[:1]
            for part in (0.5, 0.0)
            if not (self._adversary.is_rogue or self._model.scenario.traps.keys() & leader.nodes)
        )
        return Worst(race.leaders(_VIABILITY)[0], race.leaders(_SAFETY)[0], tried, bool(total))

    def _search(self, race: "_Race", most: int) -> None:
        def enter(placements: Iterable[Placement]) -> None:
            new = dict.fromkeys(one for one in placements if one not in race.entered)
            race.enter(islice(new, most - len(race.entered)))

        enter(self._first_guesses())
        changed: set[Placement] = set()
        for leaders in (race.front, race.leaders):
            while len(race.entered) < most:
                pairs = zip(leaders(_VIABILITY)[:_LEADERS], leaders(_SAFETY), strict=False)
                fresh = (one for pair in pairs for one in pair if one not in changed)
                if (leader := next(fresh, None)) is None:
                    break
                changed.add(leader)
                enter(self._changes(leader))

    def _first_guesses(self) -> Iterator[Placement]:
        yield self.busiest
        yield Placement()
        around_the_start = [name for name, _ in self._model.graph.neighbours(self._model.start)]
        for nodes in (self._cutting, self._weak, around_the_start, self._busy[::-1]):
            allowed = (
                node for node in dict.fromkeys([*nodes, *self._busy]) if node in self._allowed
            )
            yield self._at(islice(allowed, self._adversary.traps))

    def _changes(self, placement: Placement) -> Iterator[Placement]:
        graph, nodes = self._model.graph, set(placement.nodes)
        beside = {name for node in nodes for name, _ in graph.neighbours(node)} - nodes
        near = islice((node for node in self._weak if node in beside), _NEW_NODES // 2)
        far = islice((node for node in self._weak if node not in nodes), _NEW_NODES)
        least_weak = islice((node for node in reversed(self._weak) if node in nodes), _OLD_NODES)
        kept = [nodes - {node} for node in least_weak]
        yield from map(self._at, kept)
        kept += [nodes] * (len(nodes) < self._adversary.traps)
        for new in dict.fromkeys([*far, *near]):
            yield from (self._at({*others, new}) for others in kept)

    def _at(self, nodes: Iterable[str]) -> Placement:
        ordered = tuple(sorted(nodes))
        return Placement(ordered, self._adversary.probability if ordered else 0.0)


class _Race:
    def __init__(
        self, sampler: Sampler, corridor: Levels, steps: int, runs: list[int], run_cost: float
    ) -> None:
        self._sampler, self._corridor, self._steps = sampler, corridor, steps
        self._runs, self._run_cost = runs, run_cost
        self._rounds: list[dict[Placement, tuple[float, float]]] = [{} for _ in runs]
        self.entered = self._rounds[0]

    def enter(self, placements: Iterable[Placement]) -> None:
        for placement in placements:
            self._score(placement, 0)

    def front(self, side: int) -> list[Placement]:
        """Rank the placements by the first round alone, the worst first."""
        return sorted(self.entered, key=lambda one: (-self.entered[one][side], one))

    def leaders(self, side: int) -> list[Placement]:
        """Rank the finalists after all rounds, the worst first."""
        ranked = self.front(side)
        for number, size in enumerate(FINALISTS, start=1):
            size = min(size, max(2, len(self.entered) // 2))
            scores = {one: self._score(one, number)[side] for one in ranked[:size]}
            ranked = sorted(scores, key=lambda one: (-scores[one], one))
        return ranked

    def _score(self, placement: Placement, number: int) -> tuple[float, float]:
        if placement not in self._rounds[number]:
            first, (low, high) = sum(self._runs[:number]), self._corridor
            rounding, sums = (high - low + 1) / 8, np.zeros(2)
            for runs in batches(PLACEMENT_RUNS[first:][: self._runs[number]], self._run_cost):
                sample = self._sampler.sample(0, runs, self._steps, placement=placement)
                steps = np.bincount(sample.paths[:, self._steps // 2 :].ravel())
                z = np.arange(len(steps))
                sums += np.logaddexp(0, np.array([low - z, z - high]) / rounding) @ steps
            self._rounds[number][placement] = float(sums[0]), float(sums[1])
        return self._rounds[number][placement]
