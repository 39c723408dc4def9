"""Where a graph is weak: the nodes that most tokens pass, and the cuts that hold it together.

Cuts ignore the directions of edges. Masses are shares of the stationary law.
"""

from functools import cached_property
from itertools import chain, zip_longest
from typing import NamedTuple, TypeVar

import numpy as np

from srrw.model.graphs.graph import Floats, Graph, Indices
from srrw.model.theory.tails import tail_series
from srrw.model.theory.walk import Walk

TRAP_STEPS = 20
_MAX_TRAP_OPERATIONS = 2e7
_SMOOTHING_STEPS = 300

Edge = tuple[int, int]
Item = TypeVar("Item")


class _Cuts(NamedTuple):
    nodes: Floats
    bridges: dict[Edge, float]


class Weakness:
    def __init__(self, graph: Graph, walk: Walk) -> None:
        self._graph, self._walk = graph, walk

    @property
    def cut_off(self) -> Floats:
        """Return the mass that each node's loss cuts off from the largest remaining part."""
        return self._cuts.nodes

    @cached_property
    def taken(self) -> Floats:
        """Return the share of all tokens that each node would take as a sure trap.

        It counts `TRAP_STEPS` steps. On a large graph it is worked out for the busiest nodes, and
        is NaN at the others.
        """
        walk = self._walk
        most = max(20, int(_MAX_TRAP_OPERATIONS / (walk.moves.nnz + walk.size)))
        nodes, taken = self._ranked(walk.stationary)[:most], np.full(walk.size, np.nan)
        taken[nodes] = 1 - tail_series(walk, nodes, TRAP_STEPS + 1).at([TRAP_STEPS + 1]).missed[0]
        return taken

    @cached_property
    def weak_edges(self) -> list[Edge]:
        """Return the bridges, by the mass that they cut off, in turn with a bottleneck's edges."""
        bridges = self._cuts.bridges
        by_mass = sorted(bridges, key=lambda edge: (-round(bridges[edge], 12), self._names(edge)))
        return _in_turn(by_mass, self._bottleneck)

    @cached_property
    def all_edges(self) -> list[Edge]:
        """Return all edges: the weak ones in turn with those between the busiest nodes."""
        ends, rank = np.sort(self._graph.ends), np.argsort(self.busy_nodes)
        ranks = np.sort(rank[ends])
        busy = ends[np.lexsort((ranks[:, 0], ranks.sum(axis=1)))]
        weak = [(min(edge), max(edge)) for edge in self.weak_edges]
        return _in_turn(weak, list(map(tuple, busy.tolist())))

    @cached_property
    def busy_nodes(self) -> list[int]:
        return list(self._ranked(self._walk.stationary).tolist())

    @cached_property
    def cut_nodes(self) -> list[int]:
        """Return the nodes that cut the graph, in turn with the ends of a bottleneck's edges."""
        cutting = self._ranked(self.cut_off)[: np.count_nonzero(self.cut_off)].tolist()
        return _in_turn(cutting, [*chain.from_iterable(self._bottleneck)])

    @cached_property
    def weak_nodes(self) -> list[int]:
        """Return all nodes: the busiest in turn with those of cuts."""
        return _in_turn(self.busy_nodes, self.cut_nodes)

    def _ranked(self, values: Floats) -> Indices:
        """Return the nodes by their values, highest first.

        Ties go by name, so the order of a file's lines does not matter.
        """
        by_name = np.array(self._graph.by_name)
        ranked: Indices = by_name[np.argsort(-values[by_name].round(12), kind="stable")]
        return ranked

    def _names(self, edge: Edge) -> list[str]:
        return sorted(self._graph.names[end] for end in edge)

    @cached_property
    def _bottleneck(self) -> list[Edge]:
        """Return the edges of the best cut of the nodes, when ordered by a slow mode of the walk.

        That mode is found by letting the walk smooth out noise.
        """
        walk, ends = self._walk, self._graph.ends
        mode = np.random.default_rng(0).normal(size=walk.size)[np.argsort(self._graph.by_name)]
        for _ in range(_SMOOTHING_STEPS):
            mode = (mode + walk.moves @ mode) / 2
            mode -= walk.stationary @ mode
            mode /= np.abs(mode).max() or 1
        order = self._ranked(mode)
        first, last = np.sort(np.argsort(order)[ends], axis=1).T
        crossing = np.cumsum(
            np.bincount(first, minlength=walk.size) - np.bincount(last, minlength=walk.size)
        )
        mass = np.cumsum(walk.stationary[order])
        cut = np.argmin(crossing[:-1] / np.maximum(np.minimum(mass, 1 - mass)[:-1], 1e-12))
        return sorted(map(tuple, ends[(first <= cut) & (cut < last)].tolist()), key=self._names)

    @cached_property
    def _cuts(self) -> _Cuts:
        """Find the cut nodes and the bridges, by Hopcroft and Tarjan's depth-first search.

        `reach` is the earliest node that an edge from a subtree leads to.
        """
        links, own = self._graph.both_ways, self._walk.stationary.tolist()
        starts, others, size = links.indptr.tolist(), links.indices.tolist(), len(own)
        found, reach, next_edge = [0] * size, [0] * size, starts[:-1]
        below, parted, largest = own.copy(), [0.0] * size, [0.0] * size
        bridges, path = {}, [0]
        count = found[0] = reach[0] = 1
        while path:
            node = path[-1]
            if next_edge[node] < starts[node + 1]:
                other, next_edge[node] = others[next_edge[node]], next_edge[node] + 1
                if not found[other]:
                    count = found[other] = reach[other] = count + 1
                    path.append(other)
                elif len(path) < 2 or other != path[-2]:
                    reach[node] = min(reach[node], found[other])
                continue
            if path.pop() == 0:
                break
            parent = path[-1]
            below[parent] += below[node]
            reach[parent] = min(reach[parent], reach[node])
            if reach[node] >= found[parent]:
                parted[parent] += below[node]
                largest[parent] = max(largest[parent], below[node])
            if reach[node] > found[parent]:
                bridges[parent, node] = min(below[node], 1 - below[node])
        rest = 1 - self._walk.stationary
        cut_off = rest - np.maximum(largest, rest - parted)
        return _Cuts(np.where(cut_off > 1e-12, cut_off, 0.0), bridges)


def _in_turn(first: list[Item], second: list[Item]) -> list[Item]:
    both = chain.from_iterable(zip_longest(first, second))
    return list(dict.fromkeys(one for one in both if one is not None))
