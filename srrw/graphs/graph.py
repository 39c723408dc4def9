"""An undirected graph with named nodes, held in arrays so that a million edges stay cheap."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from node_daemon.config import MAX_NAME_CHARACTERS
from srrw.errors import InputError, suggest

MAX_NODES = 1_000_000
MAX_EDGES = 10_000_000
MIN_WEIGHT, MAX_WEIGHT = 1e-100, 1e100

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes are in the order in which the source first names them. Each edge stands once."""

    names: Sequence[str]
    ends: Indices
    """One row of two node indices for each edge."""
    weights: Floats
    notes: tuple[str, ...] = ()
    """What was changed or assumed on the way in."""

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        size = len(self.names)
        half = sparse.coo_array((self.weights, tuple(self.ends.T)), shape=(size, size))
        return (half + half.T).tocsr()

    @cached_property
    def component_of(self) -> Indices:
        labels: Indices = csgraph.connected_components(self.adjacency, directed=False)[1]
        return labels

    def neighbours(self, name: str) -> tuple[tuple[str, float], ...]:
        """With their weights, and sorted by name, so the order of a file changes no walk."""
        matrix, node = self.adjacency, self.index[name]
        row = slice(matrix.indptr[node], matrix.indptr[node + 1])
        names = (self.names[other] for other in matrix.indices[row])
        return tuple(sorted(zip(names, matrix.data[row].tolist(), strict=True)))

    def find(self, name: str | int) -> str:
        """The node that the user means."""
        text = normal_name(name)
        if text not in self.index:
            raise InputError(f"the graph has no node {text!r}. {suggest(text, self.names)}")
        return text

    def largest_component(self) -> "Graph":
        keep = self.component_of == np.bincount(self.component_of).argmax()
        if keep.all():
            return self
        edges = keep[self.ends[:, 0]]
        note = f"kept the largest component: {keep.sum():,} of {len(keep):,} nodes"
        return replace(
            self,
            names=[name for name, kept in zip(self.names, keep, strict=True) if kept],
            ends=(np.cumsum(keep) - 1)[self.ends[edges]],
            weights=self.weights[edges],
            notes=(*self.notes, note),
        )


def normal_name(name: object) -> str:
    """Names are text, and an accent is the same however a keyboard composed it."""
    return unicodedata.normalize("NFC", str(name))


def check_size(nodes: float, edges: float) -> None:
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if count > limit:
            raise InputError(f"the graph has more than {limit:,} {what}, which is the limit.")


def from_edges(
    edges: Iterable[Sequence[object]],
    weights: Sequence[float] | None = None,
    nodes: Iterable[object] = (),
) -> Graph:
    """Drops self-loops, and merges edges that join the same two nodes."""
    index: dict[str, int] = {}
    for node in nodes:
        index.setdefault(normal_name(node), len(index))
    flat = [index.setdefault(normal_name(end), len(index)) for edge in edges for end in edge[:2]]
    check_size(len(index), len(flat) // 2)
    for name in index:
        if not 0 < len(name) <= MAX_NAME_CHARACTERS:
            raise InputError(
                f"a node's name has 1 to {MAX_NAME_CHARACTERS} characters, unlike {name[:40]!r}."
            )
    ends = np.array(flat, dtype=np.intp).reshape(-1, 2)
    values = np.ones(len(ends)) if weights is None else np.array(weights, dtype=float)
    loops = ends[:, 0] == ends[:, 1]
    ends, values = ends[~loops], values[~loops]
    pairs = ends.min(axis=1) * len(index) + ends.max(axis=1)
    _, first, merged_into = np.unique(pairs, return_index=True, return_inverse=True)
    summed = np.ones(len(first)) if weights is None else np.bincount(merged_into, values)
    order = np.argsort(first)
    notes = []
    if loops.any():
        notes.append(f"dropped {loops.sum():,} self-loops")
    if repeats := len(ends) - len(first):
        notes.append(
            f"merged {repeats:,} repeated edges" + (weights is not None) * ", adding weights"
        )
    return Graph(list(index), ends[first[order]], summed[order].astype(float), tuple(notes))
