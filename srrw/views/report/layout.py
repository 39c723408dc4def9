"""Where to draw each node."""

import functools

import numpy as np
from scipy.sparse import csgraph

from srrw.model.graphs.graph import Floats, Graph

_REFINE_UP_TO_NODES = 400
_PIVOTS = 30


@functools.lru_cache(maxsize=1)
def positions(graph: Graph) -> Floats:
    """Return a row of x and y for each node: the file's own if most nodes have them."""
    placed = np.array(
        [graph.coordinates.get(name, (np.nan, np.nan)) for name in graph.names], dtype=float
    )
    known = ~np.isnan(placed[:, 0])
    if known.mean() < 0.5 or not 0 < np.ptp(placed[known], axis=0).max() < 1e100:
        return _by_distance(graph)
    links, spread = (graph.both_ways > 0).astype(float), np.ptp(placed[known], axis=0).max()
    placed[~known] = placed[known].mean(axis=0)
    for _ in range(30 if not known.all() else 0):  # Move the rest towards their neighbours.
        among = (links @ placed + placed) / (links.sum(axis=1) + 1)[:, None]
        placed[~known] = among[~known]
    placed[~known] += np.random.default_rng(0).normal(0, spread / 80, ((~known).sum(), 2))
    return placed


def _by_distance(graph: Graph) -> Floats:
    """Place the nodes by pivot MDS (Brandes and Pich), which costs a few searches.

    Small graphs are then refined.
    """
    size, generator = len(graph.names), np.random.default_rng(0)
    pivots = generator.permutation(size)[: size if size <= _REFINE_UP_TO_NODES else _PIVOTS]
    distances = csgraph.dijkstra(graph.both_ways, indices=pivots, unweighted=True)
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1
    centred = distances.T**2
    centred = centred - centred.mean(axis=0) - centred.mean(axis=1, keepdims=True) + centred.mean()
    values, vectors = np.linalg.eigh(centred.T @ centred)
    placed: Floats = np.zeros((size, 2))
    placed[:, : min(2, size)] = (centred @ vectors / np.maximum(values, 1e-12) ** 0.25)[:, ::-1][
        :, :2
    ]
    placed += generator.normal(
        0, np.ptp(placed) / 150 + 1e-9, placed.shape
    )  # Nodes with the same distances to the pivots would coincide.
    return (
        _less_stress(placed, distances[np.argsort(pivots)])
        if size <= _REFINE_UP_TO_NODES
        else placed
    )


def _less_stress(placed: Floats, distances: Floats) -> Floats:
    """Bring drawn distances closer to those in the graph, by stress majorisation."""
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    points = placed[:, 0] + 1j * placed[:, 1]
    for _ in range(100 if len(points) > 1 else 0):
        apart = points[:, None] - points
        points = (weights * (points + distances * apart / (np.abs(apart) + 1e-12))).sum(
            axis=1
        ) / weights.sum(axis=1)
    return np.column_stack([points.real, points.imag])
