"""Functions of the population of the form f(z) = Σ cᵢ bᵢ^(z−1), with every bᵢ in [0, 1].

All rates and margins have this form. Each term is monotone in z, so the ends of an interval bound
f over all of it. That decides "for every z from here on" by bisection, with no cut-off.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from srrw.model.graphs.graph import Floats

FOREVER = 2**63
"""Stands for infinity: from here on, a power of any float below 1 is 0."""


@dataclass(frozen=True, eq=False)
class Curve:
    coefficients: Floats
    bases: Floats

    @classmethod
    def of(cls, coefficients: ArrayLike, bases: ArrayLike) -> "Curve":
        distinct, positions = np.unique(np.ravel(bases), return_inverse=True)
        summed = np.bincount(positions, np.ravel(coefficients), len(distinct)).astype(float)
        return cls(summed[summed != 0], distinct[summed != 0].astype(float))

    def __add__(self, other: "Curve | float") -> "Curve":
        if not isinstance(other, Curve):
            other = Curve(np.array([other]), np.ones(1))
        return Curve.of(
            np.r_[self.coefficients, other.coefficients], np.r_[self.bases, other.bases]
        )

    def __mul__(self, factor: float) -> "Curve":
        return Curve.of(self.coefficients * factor, self.bases)

    def __neg__(self) -> "Curve":
        return self * -1.0

    def __sub__(self, other: "Curve | float") -> "Curve":
        return self + -other

    def __call__(self, population: int) -> float:
        return float(self._terms(population).sum())

    def over(self, populations: ArrayLike) -> Floats:
        exponents = np.asarray(populations, dtype=float) - 1
        parts = np.array_split(exponents, 1 + exponents.size * self.bases.size // 4_000_000)
        return np.concatenate([self.bases ** part[:, None] @ self.coefficients for part in parts])

    def first_not_positive(self, low: int, high: int = FOREVER) -> int | None:
        """Return the least z in [low, high] with f(z) ≤ 0, or None if there is none."""
        return self._scaled()._search(low, high, from_above=False)

    def last_not_positive(self, low: int = 1, high: int = FOREVER) -> int | None:
        """Return the greatest z in [low, high] with f(z) ≤ 0, or None if there is none.

        It is FOREVER if there is no last such z.
        """
        return self._scaled()._search(low, high, from_above=True)

    def _terms(self, population: int) -> Floats:
        terms: Floats = self.coefficients * self.bases ** float(population - 1)
        return terms

    def _scaled(self) -> "Curve":
        """Divide all bases by the largest. Signs are kept, and values no longer underflow to 0."""
        top = self.bases.max(initial=0)
        return Curve(self.coefficients, self.bases / top) if top else self

    def _search(self, low: int, high: int, *, from_above: bool) -> int | None:
        if low > high or np.minimum(self._terms(low), self._terms(high)).sum() > 0:
            return None
        nearest = high if from_above else low
        if self(nearest) <= 0:
            return nearest
        middle = (low + high) // 2
        halves = [(low, middle), (middle + 1, high)]
        for start, stop in reversed(halves) if from_above else halves:
            if found := self._search(start, stop, from_above=from_above):
                return found
        return None
