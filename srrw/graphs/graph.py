"""An undirected graph with named nodes, held in arrays so that a million edges stay cheap."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from srrw.errors import InputError, some, suggest

MAX_NODES = 1_000_000
MAX_EDGES = 10_000_000
MIN_WEIGHT, MAX_WEIGHT = 1e-100, 1e100

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes are in the order in which the source first names them. Each edge is listed once."""

    names: Sequence[str]
    ends: Indices
    """One row of two node indices for each edge."""
    weights: Floats
    notes: tuple[str, ...] = ()
    """What was changed or assumed in reading the graph."""
    labels: Mapping[str, str] = field(default_factory=dict)
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    @cached_property
    def by_name(self) -> list[int]:
        """The nodes in the order of their names."""
        return sorted(range(len(self.names)), key=self.names.__getitem__)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        size = len(self.names)
        ends = self.ends.astype(np.int32)  # In SciPy 1.14, `csgraph` takes no wider indices.
        half = sparse.coo_array((self.weights, tuple(ends.T)), shape=(size, size))
        return (half + half.T).tocsr()

    @cached_property
    def degrees(self) -> Floats:
        """The sum of the weights of each node's edges."""
        degrees: Floats = self.adjacency.sum(axis=1)
        return degrees

    @cached_property
    def stationary(self) -> Floats:
        """π. The sums are exact, so the order of a file's lines changes no bit of it."""
        matrix = self.adjacency
        degrees = self.degrees
        if (self.weights % 1).any():
            weights = matrix.data.tolist()
            degrees = np.array(
                [math.fsum(weights[a:b]) for a, b in pairwise(matrix.indptr.tolist())]
            )
        return degrees / math.fsum(degrees)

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
        """The node that the user means, by its id or else by a label that only it has."""
        text = normal_name(name)
        if text in self.index:
            return text
        found = self._by_label.get(text.casefold(), [])
        found = [node for node in found if self.labels[node] == text] or found
        if len(found) > 1:
            raise InputError(
                f"the nodes {some(found)} all have the label {text!r}. Name one by its id."
            )
        if not found:
            raise InputError(
                f"the graph has no node {text!r}. "
                f"{suggest(text, [*self.labels.values(), *self.names])}"
            )
        return found[0]

    def title(self, node: str) -> str:
        """For people: the label, if there is one, and the id."""
        return f"{self.labels[node]} ({node})" if node in self.labels else node

    @cached_property
    def _by_label(self) -> dict[str, list[str]]:
        nodes: dict[str, list[str]] = {}
        for node, label in self.labels.items():
            if node in self.index:
                nodes.setdefault(label.casefold(), []).append(node)
        return nodes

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
    """Names are text. Accents are composed (NFC), and a no-break space becomes a space."""
    text = str(name)
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).replace("\xa0", " ")


def check_size(nodes: float, edges: float) -> None:
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if count > limit:
            raise InputError(f"the graph has more than {limit:,} {what}, which is the limit.")
