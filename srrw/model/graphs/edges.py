"""Edges as a source lists them. Repeats are merged as they come, so memory follows the graph."""

from collections.abc import Callable, Container, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from node_daemon.config import MAX_NAME_CHARACTERS
from srrw.errors import InputError, counted
from srrw.model.graphs.graph import MAX_NODES, Floats, Indices, check_size, normal_name

_FEWEST_TO_MERGE = 1 << 20


class Batch(NamedTuple):
    """A batch of edges, held as columns."""

    sources: Sequence[str]
    targets: Sequence[str]
    titles: Sequence[str] = ()
    """Of their other columns or attributes."""
    column: Callable[[str], Sequence[object]] = lambda title: ()
    """Gives a value or None for every edge."""
    lines: Sequence[int] = ()
    """The line of each edge, if the parser knows it."""

    def without(self, names: Container[str]) -> "Batch":
        """Return the batch without the edges at these nodes."""
        pairs = enumerate(zip(self.sources, self.targets, strict=True))
        kept = [at for at, (one, other) in pairs if one not in names and other not in names]

        def some_of(values: Sequence[Any]) -> list[Any]:
            return [values[at] for at in kept] if len(values) else []

        sources, targets, lines = map(some_of, (self.sources, self.targets, self.lines))
        return Batch(sources, targets, self.titles, lambda one: some_of(self.column(one)), lines)

    def about(self, edge: int) -> str:
        where = f"line {self.lines[edge]}: " if len(self.lines) else ""
        return f"{where}the edge from {self.sources[edge]!r} to {self.targets[edge]!r}"


class _Listed(NamedTuple):
    ends: Indices
    weights: Floats
    is_reversed_too: NDArray[np.bool_]


class _Spellings(dict[str, int]):
    """Numbers each node when it is first named."""

    def __init__(self, index: dict[str, int]) -> None:
        self._index = index

    def __missing__(self, spelling: str) -> int:
        node = self[spelling] = self._index.setdefault(checked_name(spelling), len(self._index))
        return node


class EdgeList:
    def __init__(self, *, directed: bool) -> None:
        self._directed = directed
        self.index: dict[str, int] = {}
        """Of the nodes, in the order in which the edges name them."""
        self.listed = self.loops = self.zeros = 0
        self._spellings = _Spellings(self.index)
        self._parts = [_Listed(np.empty((0, 2), np.intp), np.empty(0), np.empty(0, bool))]
        self._unmerged = 0

    @property
    def has_shared_names(self) -> bool:
        """Whether some node is one edge's source and another's target."""
        ends, _, is_reversed_too = self._merge()
        return bool(is_reversed_too.any() or np.isin(*ends.T).any())

    def degrees(self, names: Sequence[str]) -> list[int]:
        ends = self._merge().ends
        return [int((ends == self._spellings.get(name, -1)).sum()) for name in names]

    def number(self, sources: Sequence[str], targets: Sequence[str]) -> Indices:
        """Number the nodes that the edges name, and return a row of two indices for each edge."""
        flat = chain.from_iterable(zip(sources, targets, strict=True))
        ends = np.fromiter(map(self._spellings.__getitem__, flat), np.intp, 2 * len(sources))
        check_size(len(self.index), 0)
        return ends.reshape(-1, 2)

    def keys(self, ends: Indices) -> Indices:
        """Return a number for each edge, which its repeats share."""
        first, second = ends.T if self._directed else (np.minimum(*ends.T), np.maximum(*ends.T))
        return np.asarray(first * MAX_NODES + second)

    def add(self, ends: Indices, weights: Floats) -> NDArray[np.bool_]:
        """Add the edges, except self-loops and those of weight 0, and return which were kept."""
        self.listed += len(ends)
        check_size(0, self.listed)
        is_loop = ends[:, 0] == ends[:, 1]
        kept = ~is_loop & (weights > 0)
        self.loops += int(is_loop.sum())
        self.zeros += int((~is_loop & ~kept).sum())
        self._parts.append(_Listed(ends[kept], weights[kept], np.zeros(kept.sum(), bool)))
        self._unmerged += len(ends)
        if self._unmerged > max(_FEWEST_TO_MERGE, len(self._parts[0].ends)):
            self._merge()
        return np.asarray(kept)

    def merged(self, *, has_sides: bool) -> tuple[Indices, Floats]:
        """Return the ends and the weights of the distinct edges.

        Parallel edges add their weights. With `has_sides`, an edge that is listed from both ends
        gets the mean of the two.
        """
        ends, sums, is_reversed_too = self._merge()
        return ends, sums / (1 + is_reversed_too * has_sides)

    def notes_on_dropping(self) -> Iterator[str]:
        if self.loops:
            yield f"dropped {counted(self.loops, 'self-loop')}"
        if self.zeros:
            yield f"dropped {counted(self.zeros, 'edge')} of weight 0"

    def notes_on_merging(self, *, weighted: bool, has_sides: bool) -> Iterator[str]:
        distinct, two_sided = len(self._merge().ends), int(self._merge().is_reversed_too.sum())
        if two_sided := two_sided * has_sides:
            how = ", with the mean of the two weights" * weighted
            yield f"merged the two directions of {counted(two_sided, 'edge')}{how}"
        if parallel := self.listed - self.loops - self.zeros - two_sided - distinct:
            how = ", adding their weights" * weighted
            yield f"merged {counted(parallel, 'parallel edge')}{how}"

    def _merge(self) -> _Listed:
        """Merge the repeats among the edges so far, and return the result.

        Weights are added in the order of the file, wherever its pieces end.
        """
        if self._unmerged:
            ends, weights, is_reversed = map(np.concatenate, zip(*self._parts, strict=True))
            keys = self.keys(ends)
            distinct, edge_of = np.unique(keys, return_inverse=True)
            first = np.full(len(distinct), len(keys))
            np.minimum.at(first, edge_of, np.arange(len(keys)))  # Quicker than a stable sort.
            is_reversed |= ends[:, 0] != ends[first, 0][edge_of]
            sums, reversals = np.bincount(edge_of, weights), np.bincount(edge_of, is_reversed)
            order = np.argsort(first)
            self._parts = [
                _Listed(ends[first[order]], sums[order].astype(float), reversals[order] > 0)
            ]
            self._unmerged = 0
        return self._parts[0]


def checked_name(spelling: str) -> str:
    if not 0 < len(name := normal_name(spelling)) <= MAX_NAME_CHARACTERS:
        raise InputError(
            f"a node's name must have 1 to {MAX_NAME_CHARACTERS} characters, unlike {name[:40]!r}."
        )
    return name
