"""One quantity of all links, by direction and by the step of a trace."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Wholes = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Profile:
    """Each arc has some pieces, and a piece has a value that holds from its step until the next.

    Edge e has the arcs 2e and, for the way back, 2e + 1. With one side, the arc e serves both ways.
    """

    firsts: Wholes
    """Where each arc's pieces begin, and then their number."""
    starts: NDArray[np.int32]
    values: Floats
    sides: int

    @classmethod
    def uniform(cls, value: float, edges: int) -> "Profile":
        return cls(np.arange(edges + 1), np.zeros(edges, np.int32), np.full(edges, value), 1)

    @classmethod
    def of_pieces(
        cls, is_first: NDArray[np.bool_], starts: NDArray[np.integer], values: Floats, sides: int
    ) -> "Profile":
        """Join sorted pieces where their value stays. `is_first` marks each arc's first."""
        kept = is_first | (values != np.roll(values, 1))
        is_first, starts = is_first[kept], starts[kept].astype(np.int32, copy=False)
        starts[is_first] = 0
        return cls(np.r_[np.flatnonzero(is_first), len(starts)], starts, values[kept], sides)

    @property
    def changes(self) -> bool:
        return len(self.values) >= len(self.firsts)

    @cached_property
    def means(self) -> Floats:
        """Return the mean of each arc's pieces, in a row of two directions for each edge."""
        return self._by_edge(np.add.reduceat(self.values, self.firsts[:-1]) / np.diff(self.firsts))

    @cached_property
    def least(self) -> Floats:
        return self._by_edge(np.minimum.reduceat(self.values, self.firsts[:-1]))

    @cached_property
    def most(self) -> Floats:
        return self._by_edge(np.maximum.reduceat(self.values, self.firsts[:-1]))

    def arcs(self, edges: Wholes, sides: Wholes) -> Wholes:
        return edges * self.sides + sides * (self.sides - 1)

    def pieces(self, edge: int, side: int) -> tuple[list[int], list[float]]:
        """Return the steps and the values of one direction of an edge."""
        arc = edge * self.sides + side * (self.sides - 1)
        own = slice(self.firsts[arc], self.firsts[arc + 1])
        return self.starts[own].tolist(), self.values[own].tolist()

    def of_edges(self, is_kept: NDArray[np.bool_]) -> "Profile":
        counts, arcs = np.diff(self.firsts), np.repeat(is_kept, self.sides)
        pieces, firsts = np.repeat(arcs, counts), np.r_[0, np.cumsum(counts[arcs])]
        return Profile(firsts, self.starts[pieces], self.values[pieces], self.sides)

    def _by_edge(self, by_arc: Floats) -> Floats:
        rows = by_arc.reshape(-1, self.sides)
        return np.broadcast_to(rows, (len(rows), 2))
