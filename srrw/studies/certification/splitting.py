"""One unbiased estimate of the chance of dying out, by splitting on the population.

An ensemble of weighted copies of the process starts with a total weight of 1. After each step the
copies are sorted into bins by population, and each bin is resampled to the same number of copies,
which share its weight. So a rare low population gets as many copies as a common one, and every
copy's expected weight is unchanged. The estimate is the sum, over steps and copies, of the weight
times the chance that this step ends every token. That varies less than the weight that reaches 0.

This is the weighted ensemble form of splitting. Unlike splitting at each new low, it also works
from a single token, where the first low is already 0.

Resampling cannot help with a rare jump within one step, such as three deaths at a weak trap. So
before each step some copies are cloned as scouts, whose odds of ending a token are tilted upwards.
Outcomes that the tilt makes far likelier are taken from the scouts, weighted by the likelihood
ratio, and all other outcomes from the ordinary copies.
"""

import threading
from typing import NamedTuple

import numpy as np

from srrw.engines.simulator.compiled.ensemble import advance_copies, clone, new_ensemble
from srrw.engines.simulator.compiled.state import World
from srrw.model.graphs.graph import Floats, Indices

LEAST_STEP_COST = 30
"""One step of one copy is charged as at least this many token-steps."""

_EXACT_BINS = 32
"""Up to here each population is a bin. Above, a bin is 4% wide."""


class SplitWeights(NamedTuple):
    extinct: float
    escaped: float
    """The weight that passed the world's cap, and was followed no further."""
    time_at: Floats
    """By population: the weight there, summed over the steps."""
    cost: float


def estimate(
    world: World, key: int, copies: int, steps: int, stop: threading.Event
) -> SplitWeights:
    splitting = _Splitting(world, np.random.default_rng(key), copies)
    for step in range(steps):
        if stop.is_set() or not splitting.advance(step):
            break
    escaped = float(splitting.time_at[world.max_population + 1 :].sum())
    return SplitWeights(splitting.extinct, escaped, splitting.time_at, splitting.cost)


class _Splitting:
    def __init__(self, world: World, random: np.random.Generator, copies: int) -> None:
        self.extinct = self.cost = 0.0
        self.time_at = np.zeros(2 * world.max_population + 1)
        self._world, self._random = world, random
        self._ensemble = new_ensemble(world, self._keys(copies))
        self._clone_cost = len(world.nodes) / 4
        self._copies_per_scout = max(4, len(world.nodes) // 100)
        self._ordinary = (copies - 3) * self._copies_per_scout // (self._copies_per_scout + 1)
        self._weights = np.where(np.arange(copies) < self._ordinary, 1 / self._ordinary, 0)
        """A place with the weight 0 is free."""
        self._ensemble.odds["is_wanted"] = True

    def advance(self, step: int) -> bool:
        """Advance all copies by a step, resample them, and say whether any is left."""
        weights, odds = self._weights, self._ensemble.odds
        ordinary, stride = np.flatnonzero(weights), self._copies_per_scout
        scouts = self._clone(ordinary[self._random.integers(stride) :: stride])
        odds["is_tilted"] = False
        odds["is_tilted"][scouts] = True
        active = np.concatenate([ordinary, scouts])
        advance_copies(self._world, self._ensemble, active, step)
        self.extinct += float((weights[ordinary] * odds["risk"][ordinary]).sum())
        # So a scout that counts has at most a hundredth of its source's weight.
        is_rare = odds["ratio"] > 100 * stride
        weights[ordinary] *= ~is_rare[ordinary]
        weights[scouts] *= is_rare[scouts] * stride / np.maximum(odds["ratio"][scouts], 1)
        populations = self._ensemble.live[active, 0]
        self.time_at += np.bincount(populations, weights[active], len(self.time_at))
        self.cost += float(np.maximum(populations, LEAST_STEP_COST).sum())
        weights[active] *= (populations > 0) & (populations <= self._world.max_population)
        if not (alive := np.flatnonzero(weights)).size:
            return False
        bins = _bins(self._ensemble.live[alive, 0], weights[alive])
        children, each = resample(bins, weights[alive], self._ordinary, self._random.random())
        weights[alive] = each * (children > 0)
        self._clone(np.repeat(alive, np.maximum(children - 1, 0)))
        return True

    def _clone(self, sources: Indices) -> Indices:
        targets = np.flatnonzero(self._weights == 0)[: len(sources)]
        clone(self._ensemble, sources, targets, self._keys(len(targets)))
        self._weights[targets] = self._weights[sources]
        self.cost += self._clone_cost * len(targets)
        return targets

    def _keys(self, count: int) -> np.ndarray:
        return self._random.integers(0, 2**64, count, np.uint64)


def resample(bins: Indices, weights: Floats, total: int, draw: float) -> tuple[Indices, Floats]:
    """Resample systematically, and return each copy's number of children, and their weight."""
    in_bin = np.bincount(bins, weights)
    per_bin = total // np.count_nonzero(in_bin)
    order = np.argsort(bins.astype(np.int16), kind="stable")
    edges = np.floor(np.cumsum((weights / in_bin[bins])[order]) * per_bin + draw)
    children = np.empty(len(bins), np.intp)
    children[order] = np.diff(edges, prepend=0)
    return children, in_bin[bins] / per_bin


def _bins(populations: Indices, weights: Floats) -> Indices:
    """Return each copy's bin. Populations above the mean lead away from zero, so they share one."""
    levels = np.minimum(populations, int(np.average(populations, weights=weights)) + 1)
    coarse = _EXACT_BINS + (np.log(np.maximum(levels / _EXACT_BINS, 1)) / 0.04).astype(np.intp)
    bins: Indices = np.minimum(levels, coarse)
    return bins
