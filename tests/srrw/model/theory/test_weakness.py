"""Where a graph is weak, against networkx and dense matrices."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srrw.model.theory.traps import WalkWithTraps
from srrw.model.theory.weakness import TRAP_STEPS, Weakness
from tests.support.scenarios import model


def weakness_of(graph):
    built = model(graph={"edges": [list(edge) for edge in graph.edges]}, traps={})
    walk = WalkWithTraps(built)
    return Weakness(built.graph, walk), walk, list(map(int, built.graph.names))


@given(st.integers(2, 25), st.integers(0, 6), st.integers(0, 1000))
def test_cuts_and_takings_are_those_of_removing_each_node(size, more_edges, seed):
    graph = nx.random_labeled_tree(size, seed=seed)
    graph.add_edges_from(nx.gnm_random_graph(size, more_edges, seed=seed).edges)
    weakness, walk, names = weakness_of(graph)
    for index, node in enumerate(names):
        parts = nx.connected_components(graph.subgraph(set(graph) - {node}))
        masses = [sum(d for _, d in graph.degree(part)) / 2 / graph.size() for part in parts]
        assert weakness.cut_off[index] == pytest.approx(sum(masses) - max(masses), abs=1e-12)
        alive = walk.stationary.copy()
        for _ in range(TRAP_STEPS):
            alive[index] = 0
            alive = alive @ walk.lazy
        assert weakness.taken[index] == pytest.approx(1 - alive.sum(), abs=1e-9)
    weak = {frozenset(names[end] for end in edge) for edge in weakness.weak_edges}
    assert set(map(frozenset, nx.bridges(graph))) <= weak
    assert np.array_equal(np.sort(weakness.weak_nodes), np.arange(size))


def test_a_bottleneck_of_two_edges_is_found():
    graph = nx.disjoint_union(*(nx.random_regular_graph(4, 40, seed=seed) for seed in (1, 2)))
    graph.add_edges_from([(3, 50), (17, 71)])
    weakness, _, names = weakness_of(graph)
    assert {names[node] for node in weakness.cut_nodes} == {3, 50, 17, 71}
