"""A graph with named nodes, held in arrays so that a million edges stay cheap."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from srrw.errors import InputError, some, suggest
from srrw.model.graphs.links.profile import Profile
from srrw.model.graphs.movement.tracks import Tracks
from srrw.model.graphs.walks import metropolis
from srrw.model.graphs.walks.directed import stationary_law
from srrw.model.graphs.walks.trace import Spans

MAX_NODES = 1_000_000
MAX_EDGES = 10_000_000
MIN_WEIGHT, MAX_WEIGHT = 1e-100, 1e100

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph with named nodes, which lists each edge once.

    Nodes are in the order in which the source first names them.
    """

    names: Sequence[str]
    ends: Indices
    """One row of two node indices for each edge."""
    weights: Floats
    notes: tuple[str, ...] = ()
    """What was changed or assumed in reading the graph."""
    labels: Mapping[str, str] = field(default_factory=dict)
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    directed: bool = False
    trace: Spans | None = None
    """If edges come and go: when each is up."""
    attribute: Mapping[str, object] = field(default_factory=dict)
    """The nodes' values of the attribute that `graph.stationary` names."""
    masses: Floats | None = None
    """For a Metropolis–Hastings walk, which visits the nodes in proportion to these."""
    links: Mapping[str, Profile] = field(default_factory=dict)
    """By the key of `[links]`. A quality is there as its loss."""
    tracks: Tracks | None = None
    keeps_failed_moves: bool = False
    """Whether a token whose move fails on a link stays with its sender."""

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    @cached_property
    def by_name(self) -> list[int]:
        """Return the nodes' indices in the order of their names."""
        return sorted(range(len(self.names)), key=self.names.__getitem__)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """Return the matrix in which a node's row has the weights of the edges that leave it."""
        return self._matrix(self.weights)

    @cached_property
    def edge_numbers(self) -> sparse.csr_array:
        """Return a matrix like `adjacency` that holds each edge's row in `ends`, plus 1."""
        return self._matrix(np.arange(1, len(self.ends) + 1))

    @cached_property
    def both_ways(self) -> sparse.csr_array:
        """Return a matrix like `adjacency` that ignores the edges' directions."""
        return (self.adjacency + self.adjacency.T).tocsr() if self.directed else self.adjacency

    @cached_property
    def degrees(self) -> Floats:
        """Return the sum of the weights of the edges that leave each node."""
        degrees: Floats = self.adjacency.sum(axis=1)
        return degrees

    @cached_property
    def move_weights(self) -> sparse.csr_array:
        """Return the weights in proportion to which a moving token picks an edge."""
        if self.masses is None:
            return self.adjacency
        return metropolis.accepted_weights(self.adjacency, self.masses)

    @cached_property
    def refusals(self) -> Floats:
        """Return the chance, at each node, that a token which is not lazy stays all the same."""
        if self.masses is None:
            return np.zeros(len(self.names))
        return metropolis.refusals(self.move_weights, self.masses)

    @cached_property
    def step_weights(self) -> sparse.csr_array:
        """Return the weights of where a token that is not lazy ends up, with its stays."""
        weights = self.move_weights
        if self.keeps_failed_moves and self.is_lossy:
            failed = weights.multiply(self.losses).tocsr()
            weights = weights - failed + sparse.diags_array(metropolis.exact_row_sums(failed))
        if self.masses is not None:
            weights = weights + sparse.diags_array(self.refusals * self.masses)
        return weights

    @cached_property
    def is_reversible(self) -> bool:
        """Say whether as many tokens cross each edge one way as the other, in the long run."""
        stays = self.keeps_failed_moves and self.is_lossy
        return not (self.directed or (stays and (self.losses != self.losses.T).nnz))

    @cached_property
    def stationary(self) -> Floats:
        """Return π, the walk's long-run share of visits to each node. A trace has equal shares.

        The order of a file's lines changes no bit of it.
        """
        if self.trace:
            return np.full(len(self.names), 1 / len(self.names))
        totals = metropolis.exact_row_sums(self.adjacency) if self.masses is None else self.masses
        if self.is_reversible:
            return totals / math.fsum(totals)
        moves = (sparse.diags_array(1 / totals) @ self.step_weights).tocsr()
        moves = moves[self.by_name][:, self.by_name].tocsr().sorted_indices()
        return stationary_law(moves)[np.argsort(self.by_name)]

    @cached_property
    def component_of(self) -> Indices:
        """Return the number of each node's component, in which all can reach each other."""
        labels: Indices = csgraph.connected_components(self.passable, True, "strong")[1]
        return labels

    def cut_off_without(self, lost: Iterable[str]) -> list[str]:
        """Return the nodes outside the largest component that is left when these are lost."""
        kept = np.delete(np.arange(len(self.names)), [self.index[name] for name in lost])
        if not kept.size:
            return []
        labels = csgraph.connected_components(self.passable[kept][:, kept], True, "strong")[1]
        return [self.names[node] for node in kept[labels != np.bincount(labels).argmax()]]

    @cached_property
    def passable(self) -> sparse.csr_array:
        """Return a matrix like `adjacency`, without the directions that lose every token."""
        loss = self.links.get("loss")
        return self.by_direction((loss.least < 1).astype(float)) if loss else self.adjacency

    @cached_property
    def is_lossy(self) -> bool:
        return "loss" in self.links and bool(self.links["loss"].values.any())

    @property
    def loses_tokens(self) -> bool:
        return self.is_lossy and not self.keeps_failed_moves

    @cached_property
    def losses(self) -> sparse.csr_array:
        """Return ℓ(u, v), the chance that a move fails, for a graph that is lossy."""
        return self.by_direction(self.links["loss"].means)

    def by_direction(self, values: Floats) -> sparse.csr_array:
        """Return a matrix like `adjacency`, from each edge's values for its two directions."""
        there, back = (self._half(values[:, side]) for side in (0, 1))
        matrix = (there if self.directed else there + back.T).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def ways_from(self, name: str) -> tuple[Indices, Indices]:
        """Return the edge to each neighbour, and 1 where the way there is the edge's way back."""
        edges = np.array([at for _, at in self.row(self.edge_numbers, name)], np.intp) - 1
        return edges, (self.ends[edges, 0] != self.index[name]).astype(np.intp)

    @cached_property
    def awake(self) -> Spans:
        """Return the spans in which each node of a trace has an edge up by which to leave."""
        assert self.trace is not None
        return self.trace.handed_to(self.ends[:, :1] if self.directed else self.ends)

    def neighbours(self, name: str) -> tuple[tuple[str, float], ...]:
        """Return a node's neighbours with their weights.

        They are sorted by name, so the order of a file changes no walk.
        """
        return self.row(self.move_weights, name)

    def senders(self, name: str) -> tuple[str, ...]:
        """Return the nodes from which an edge leads to this one."""
        return tuple(other for other, _ in self.row(self._reversed, name))

    def partners(self, name: str) -> list[str]:
        """Return the node's neighbours and its senders, sorted."""
        return sorted({*dict(self.neighbours(name)), *self.senders(name)})

    def contacts(self, name: str) -> tuple[tuple[int, ...], ...]:
        """Return the steps at which the edge to each neighbour goes up and down in the trace."""
        assert self.trace is not None
        return tuple((*self.trace.of(int(at) - 1),) for _, at in self.row(self.edge_numbers, name))

    def within(self, hops: int, names: Sequence[str], step: int) -> list[str]:
        """Return, sorted, the nodes that so many moves can reach over the edges up at this step."""
        numbers, found = self.edge_numbers, {self.index[name] for name in names}
        rim = set(found)
        for _ in range(hops):
            rows = (np.arange(numbers.indptr[node], numbers.indptr[node + 1]) for node in rim)
            entries = np.concatenate(list(rows))
            if self.trace:
                entries = entries[self.trace.covers(numbers.data[entries] - 1, step)]
            if not (rim := set(numbers.indices[entries].tolist()) - found):
                break
            found |= rim
        return sorted(self.names[node] for node in found)

    def _matrix(self, values: Floats | Indices) -> sparse.csr_array:
        half = self._half(values)
        return (half if self.directed else half + half.T).tocsr()

    def _half(self, values: Floats | Indices) -> sparse.coo_array:
        size = len(self.names)
        ends = self.ends.astype(np.int32)  # In SciPy 1.14, `csgraph` takes no wider indices.
        return sparse.coo_array((values, tuple(ends.T)), shape=(size, size))

    @cached_property
    def _reversed(self) -> sparse.csr_array:
        return self.adjacency.T.tocsr() if self.directed else self.adjacency

    def row(self, matrix: sparse.csr_array, name: str) -> tuple[tuple[str, float], ...]:
        node = self.index[name]
        row = slice(matrix.indptr[node], matrix.indptr[node + 1])
        names = (self.names[other] for other in matrix.indices[row])
        return tuple(sorted(zip(names, matrix.data[row].tolist(), strict=True)))

    def find(self, name: str | int) -> str:
        """Return the node that the user means, by its id or else by a label that only it has."""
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
        """Return a node's name for people: its label, if it has one, and its id."""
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
        edges = keep[self.ends].all(axis=1)
        numbers = np.where(edges, np.cumsum(edges) - 1, -1)
        kind = "strong component" if self.directed else "component"
        note = f"kept the largest {kind}: {keep.sum():,} of {len(keep):,} nodes"
        return replace(
            self,
            names=[name for name, kept in zip(self.names, keep, strict=True) if kept],
            ends=(np.cumsum(keep) - 1)[self.ends[edges]],
            weights=self.weights[edges],
            notes=(*self.notes, note),
            trace=self.trace and self.trace.handed_to(numbers[:, None]),
            links={key: profile.of_edges(edges) for key, profile in self.links.items()},
        )


def normal_name(name: object) -> str:
    """Return a name as text, with accents composed (NFC) and no-break spaces made plain."""
    text = str(name)
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).replace("\xa0", " ")


def check_size(nodes: float, edges: float) -> None:
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if count > limit:
            raise InputError(f"the graph has more than {limit:,} {what}, which is the limit.")
