"""The tails of the return time and the hitting time of each node.

With Q for P' without row and column u, and A ≥ 2:

    r_u(A) = P'[u, :] Q^(A−2) 1      a walk from u needs at least A steps to return
    h_u(A) = π Q^(A−2) 1             a stationary walk has missed u for A − 1 steps

The power is expanded in Chebyshev polynomials of P, whose coefficients are the law of a lazy walk
on the integers after A − 2 steps. All but about 6√A of them are negligible, so an age of a million
costs thousands of products, and one pass serves every age. Once the walk has mixed, only Q's top
eigenvalue is left, so beyond that age both tails just fall geometrically.

A directed walk has complex eigenvalues, at which those polynomials grow. There the powers are taken
one by one, until they fall geometrically.
"""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import fft

from srrw.errors import InputError
from srrw.model.graphs.graph import Floats, Indices
from srrw.model.theory.walk import Walk

NOISE = 1e-14
"""Probabilities below this are rounding error, and count as 0."""

MAX_OPERATIONS = 1e13

_NODES_PER_BLOCK = 8
_CACHED_NUMBERS = 1 << 17
_CHECK_EVERY = 16


class Tails(NamedTuple):
    """The tails r_u(A) and h_u(A), with a row for each age and a column for each node."""

    returning: Floats
    missed: Floats


def tail_series(walk: Walk, nodes: Indices, oldest: int) -> "_Chebyshev | _Powers":
    """Return an object whose method `at` gives the nodes' tails at any ages up to `oldest`."""
    return _Chebyshev(walk, nodes, oldest) if walk.is_reversible else _Powers(walk, nodes)


def _refuse_if_slow(walk: Walk, nodes: Indices, products: int, oldest: int) -> None:
    if products * len(nodes) * (walk.moves.nnz + 3 * walk.size) > MAX_OPERATIONS:
        raise InputError(
            f"return tails up to age {oldest:,} for {len(nodes):,} nodes of this graph would "
            'take hours. Lower the ages, or set corridor.tails = "sampled".'
        )


def _without_noise(values: Floats) -> Tails:
    return Tails(*np.where(values > NOISE, np.minimum(values, 1), 0.0))


class _Powers:
    def __init__(self, walk: Walk, nodes: Indices) -> None:
        self._walk, self._nodes = walk, nodes

    def at(self, ages: Sequence[int]) -> Tails:
        oldest, walk = max(ages, default=1), self._walk
        _refuse_if_slow(
            walk, self._nodes, min(oldest, int(40 / (walk.spectral_gap + 1e-12))), oldest
        )
        blocks = np.array_split(self._nodes, 1 + len(self._nodes) * walk.size // _CACHED_NUMBERS)
        parts = [self._of_block(block, np.array(ages, int)) for block in blocks]
        return _without_noise(np.concatenate(parts, axis=2))

    def _of_block(self, nodes: Indices, ages: Indices) -> Floats:
        walk, own = self._walk, (nodes, np.arange(len(nodes)))
        values, current = np.ones((2, len(ages), len(nodes))), np.ones((walk.size, len(nodes)))
        current[own] = 0
        wanted = set(ages.tolist())
        for age in range(2, ages.max(initial=1) + 1):
            following = walk.lazy @ current
            returning = following[own]
            following[own] = 0
            if age in wanted or age % _CHECK_EVERY == 0:
                missed = walk.stationary @ current
                values[:, ages == age] = np.array([returning, missed])[:, None]
                fall = np.minimum(walk.stationary @ following / np.maximum(missed, 1e-300), 1)
                error = np.abs(following - fall * current).max(axis=0, initial=0)
                if (error <= 1e-10 * (1 - fall) * missed + NOISE / 10).all():
                    later = fall ** (ages[ages > age, None] - age)
                    values[:, ages > age] = np.array([returning * later, missed * later])
                    break
            current = following
        return values


class _Chebyshev:
    def __init__(self, walk: Walk, nodes: Indices, oldest: int) -> None:
        self._walk = walk
        self._stationary = walk.stationary[nodes]
        self._mixed = min(oldest, _mixed_age(walk, self._stationary))
        self._terms = _terms_needed(walk.laziness, self._mixed)
        _refuse_if_slow(walk, nodes, self._terms, oldest)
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
        return _without_noise(values)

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
    decay = walk.spectral_gap * least * walk.is_reversible
    horizon = 1 - math.log(NOISE * least) / decay if decay else math.inf
    live = [age if age <= horizon else 1 for age in ages]
    tails = tail_series(walk, nodes, max(live, default=1)).at(live)
    for values in tails:
        values[np.array(ages) > horizon] = 0
    return tails


def _mixed_age(walk: Walk, stationary: Floats) -> int:
    """Return the age from which Q's other eigenvalues count for less than 1e-13 of its top one."""
    # They interlace those of P', so are at most 1 − γ. The top one is at least 1 − π / (1 − π).
    busiest = stationary.max(initial=0)
    lead = walk.spectral_gap - busiest / (1 - busiest)
    return (
        2 + math.ceil((30 - math.log(stationary.min(initial=1))) / lead) if lead > 1e-9 else 10**12
    )


def _terms_needed(laziness: float, age: int) -> int:
    """Return how many Chebyshev terms an age needs.

    By Bernstein's inequality, the coefficients past these add up to less than 1e-17.
    """
    steps, log_odds = max(age - 2, 0), 40
    spread = log_odds / 3 + math.sqrt(log_odds**2 / 9 + 2 * log_odds * steps * (1 - laziness))
    return min(steps, math.ceil(spread)) + 1


def _coefficients(laziness: float, age: int) -> Floats:
    """Return the Chebyshev coefficients of (ε + (1 − ε) x)^(A−2).

    They are found from its values at Chebyshev points.
    """
    terms = _terms_needed(laziness, age)
    drop = 2 * (1 - laziness) * np.sin(np.pi * (np.arange(terms) + 0.5) / (2 * terms)) ** 2
    # Near x = 1 the logarithm keeps digits that a high power of 1 − drop would lose.
    near_one = np.exp((age - 2) * np.log1p(-np.minimum(drop, 0.5)))
    coefficients: Floats = fft.dct(np.where(drop < 0.5, near_one, (1 - drop) ** (age - 2))) / terms
    coefficients[0] /= 2
    return coefficients
