"""The tails of the return time and the hitting time of each node.

With Q for P' without row and column u, and A ≥ 2:

    r_u(A) = P'[u, :] Q^(A−2) 1      a walk from u needs at least A steps to return
    h_u(A) = π Q^(A−2) 1             a stationary walk has missed u for A − 1 steps

The power is expanded in Chebyshev polynomials of P, whose coefficients are the law of a lazy walk
on the integers after A − 2 steps. All but about 6√A of them are negligible, so an age of a million
costs thousands of products, and one pass serves every age. Once the walk has mixed, only Q's top
eigenvalue is left, so beyond that age both tails just fall geometrically.
"""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import fft

from srrw.errors import InputError
from srrw.graphs.graph import Floats, Indices
from srrw.theory.walk import Walk

NOISE = 1e-14
"""Probabilities below this are rounding error, and count as 0."""

MAX_OPERATIONS = 1e13

_NODES_PER_BLOCK = 8


class Tails(NamedTuple):
    """One row for each age, and one column for each node."""

    returning: Floats
    missed: Floats


class TailSeries:
    """The tails of some nodes, for any ages up to `oldest`."""

    def __init__(self, walk: Walk, nodes: Indices, oldest: int) -> None:
        self._walk = walk
        self._stationary = walk.stationary[nodes]
        self._mixed = min(oldest, _mixed_age(walk, self._stationary))
        self._terms = _terms_needed(walk.laziness, self._mixed)
        if self._terms * len(nodes) * (walk.moves.nnz + 3 * walk.size) > MAX_OPERATIONS:
            raise InputError(
                f"return tails up to age {oldest:,} for {len(nodes):,} nodes of this graph would "
                'take hours. Lower the ages, or set corridor.tails = "sampled".'
            )
        blocks = [
            nodes[at : at + _NODES_PER_BLOCK] for at in range(0, len(nodes), _NODES_PER_BLOCK)
        ]
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))  # scipy releases the GIL.
        try:
            parts = list(pool.map(self._moments, blocks))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        self._series = np.concatenate([np.zeros((2, self._terms, 0)), *parts], axis=2)

    def at(self, ages: Sequence[int]) -> Tails:
        values = np.ones((2, len(ages), len(self._stationary)))
        for row, age in enumerate(ages):
            if age >= 2:
                coefficients = _coefficients(self._walk.laziness, min(age, self._mixed))
                values[:, row] = coefficients @ self._series[:, : len(coefficients)]
            if age > self._mixed:
                hazard = self._stationary * values[0, row] / np.maximum(values[1, row], NOISE)
                values[:, row] *= np.exp((age - self._mixed) * np.log1p(-np.clip(hazard, 0, 0.999)))
        returning, missed = np.where(values > NOISE, np.minimum(values, 1), 0.0)
        return Tails(returning, missed)

    def _moments(self, nodes: Indices) -> Floats:
        walk, own = self._walk, (nodes, np.arange(len(nodes)))
        doubled = 2 * walk.moves
        moments = np.empty((2, self._terms, len(nodes)))
        current = np.ones((walk.size, len(nodes)))
        current[own] = 0
        previous = None
        for term in range(self._terms):
            following = doubled @ current
            moments[0, term] = following[own] * ((1 - walk.laziness) / 2)
            moments[1, term] = np.einsum("i,ij->j", walk.stationary, current)
            if previous is None:
                following /= 2
            else:
                following -= previous
            following[own] = 0
            previous, current = current, following
        return moments


def return_tails(walk: Walk, nodes: Indices, ages: Sequence[int]) -> Tails:
    # h_u(A) ≤ (1 − γ π(u))^(A−1), and r_u(A) ≤ h_u(A) / π(u): far beyond that, both are 0.
    least = walk.stationary[nodes].min(initial=1)
    decay = walk.spectral_gap * least
    horizon = 1 - math.log(NOISE * least) / decay if decay else math.inf
    live = [age if age <= horizon else 1 for age in ages]
    tails = TailSeries(walk, nodes, max(live, default=1)).at(live)
    for values in tails:
        values[np.array(ages) > horizon] = 0
    return tails


def _mixed_age(walk: Walk, stationary: Floats) -> int:
    """From this age on, Q's other eigenvalues count for less than 1e-13 of its top one."""
    # They interlace those of P', so are at most 1 − γ. The top one is at least 1 − π / (1 − π).
    busiest = stationary.max(initial=0)
    lead = walk.spectral_gap - busiest / (1 - busiest)
    return (
        2 + math.ceil((30 - math.log(stationary.min(initial=1))) / lead) if lead > 1e-9 else 10**12
    )


def _terms_needed(laziness: float, age: int) -> int:
    """By Bernstein's inequality, the coefficients past this add up to less than 1e-17."""
    steps, log_odds = max(age - 2, 0), 40
    spread = log_odds / 3 + math.sqrt(log_odds**2 / 9 + 2 * log_odds * steps * (1 - laziness))
    return min(steps, math.ceil(spread)) + 1


def _coefficients(laziness: float, age: int) -> Floats:
    """The Chebyshev coefficients of (ε + (1 − ε) x)^(A−2), from its values at Chebyshev points."""
    terms = _terms_needed(laziness, age)
    drop = 2 * (1 - laziness) * np.sin(np.pi * (np.arange(terms) + 0.5) / (2 * terms)) ** 2
    # Near x = 1 the logarithm keeps digits that a high power of 1 − drop would lose.
    near_one = np.exp((age - 2) * np.log1p(-np.minimum(drop, 0.5)))
    coefficients: Floats = fft.dct(np.where(drop < 0.5, near_one, (1 - drop) ** (age - 2))) / terms
    coefficients[0] /= 2
    return coefficients
