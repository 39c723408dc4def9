"""From a scenario's `[graph]` to the graph that tokens walk on, and back."""

import dataclasses
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.generators import generate
from srrw.model.graphs.graph import MAX_WEIGHT, MIN_WEIGHT, Floats, Graph, normal_name
from srrw.model.graphs.numbers import NumberReader
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.reading import read_graph
from srrw.model.graphs.walks.trace import Spans
from srrw.model.scenario.schema import GraphKeys

LEAST_ACCEPTANCE = 1e-9


def graph_of(table: GraphKeys, folder: Path) -> Graph:
    """Return the graph as its source gives it, connected or not."""
    if table.file is not None:
        graph = read_graph(folder / table.file, table).graph
    elif table.generator is not None:
        graph = generate(table.generator, table.arguments, table)
    else:
        graph = _inline(table)
    labels, places = {**graph.labels, **table.labels}, {**graph.coordinates, **table.coordinates}
    return dataclasses.replace(graph, labels=labels, coordinates=places)


def _inline(table: GraphKeys) -> Graph:
    edges = table.edges or []
    for edge in edges:
        if not _is_edge(edge):
            raise InputError(
                f"edges has {str(edge)[:60]}. Write each as [1, 2], or as [1, 2, 4.0] with a "
                "positive weight."
            )
    is_weighted = any(len(edge) == 3 for edge in edges)
    draft = Draft(
        ReadOptions(weight="weight" if is_weighted else None, decimal=".", directed=table.directed)
    )
    for edge in edges:
        draft.add_edge(edge[0], edge[1], {"weight": (*edge, 1.0)[2]})
    graph = draft.finish()
    if table.up is None:
        return graph
    return dataclasses.replace(graph, trace=_inline_trace(table.up, len(graph.ends)))


def _is_edge(edge: Any) -> bool:
    return (
        isinstance(edge, list | tuple)
        and len(edge) in (2, 3)
        and all(type(end) in (str, int) for end in edge[:2])
        and all(type(w) in (int, float) and MIN_WEIGHT <= w <= MAX_WEIGHT for w in edge[2:])
    )


def inline_keys(graph: Graph, table: GraphKeys) -> GraphKeys:
    """Return `[graph]` keys that give the same graph, and name no file."""
    edges = np.array(graph.names, dtype=object)[graph.ends].tolist()
    if (graph.weights != 1).any():
        edges = [[*edge, w] for edge, w in zip(edges, graph.weights.tolist(), strict=True)]
    stationary = table.stationary
    if graph.masses is not None and stationary != "uniform":
        stationary = dict(zip(graph.names, graph.masses.tolist(), strict=True))
    return GraphKeys(
        edges=edges,
        labels={node: text for node, text in graph.labels.items() if node in graph.index},
        coordinates={node: xy for node, xy in graph.coordinates.items() if node in graph.index},
        laziness=table.laziness,
        directed=graph.directed or None,
        stationary=stationary,
        up=list(map(graph.trace.of, range(len(edges)))) if graph.trace else None,
        rest=table.rest,
        avoid_absent=table.avoid_absent,
    )


def walkable(graph: Graph, table: GraphKeys) -> Graph:
    """Return the graph connected, with the stationary law that the table asks for, or raise."""
    if table.rest is not None and not graph.trace:
        raise InputError("rest is for a graph that changes. Give graph.time, or leave rest out.")
    graph = graph.largest_component() if table.component and len(graph.ends) else graph
    if not len(graph.ends):
        raise InputError(
            f"it has {'one node' if len(graph.names) == 1 else 'no edges'}, so no token can move. "
            "Give at least two nodes that can reach each other."
        )
    if graph.component_of.any():
        _refuse_disconnected(graph)
    if table.stationary in (None, "degree") or graph.masses is not None:
        return graph
    if graph.directed or graph.trace:
        raise InputError(
            "stationary: a Metropolis–Hastings walk needs edges that stay up and lead both ways. "
            f"Leave out stationary, or {'directed' if graph.directed else 'time'}."
        )
    graph = dataclasses.replace(graph, masses=_masses(graph, table))
    if (1 - graph.refusals.max()) * (1 - table.laziness) < LEAST_ACCEPTANCE:
        raise InputError(
            f"stationary: a token would leave {graph.names[int(graph.refusals.argmax())]!r} less "
            "than once in a billion steps. Bring the values of neighbours closer together."
        )
    return graph


def _refuse_disconnected(graph: Graph) -> None:
    first, stray = 0, int((graph.component_of != graph.component_of[0]).argmax())
    if stray in csgraph.breadth_first_order(graph.adjacency, first, return_predecessors=False):
        first, stray = stray, first
    what = "not strongly connected" if graph.directed else "disconnected"
    raise InputError(
        f"it is {what}, in {graph.component_of.max() + 1} components: no path leads from "
        f"{graph.names[first]!r} to {graph.names[stray]!r}. Add edges, or set "
        'graph.component = "largest".'
    )


def _masses(graph: Graph, table: GraphKeys) -> Floats:
    if table.stationary == "uniform":
        return np.ones(len(graph.names))
    given = graph.attribute
    if isinstance(table.stationary, dict):
        given = {normal_name(node): mass for node, mass in table.stationary.items()}
        for name in () if table.component else given:
            graph.find(name)
    elif not given:
        raise InputError(
            f"stationary: no node has the attribute {table.stationary!r}. Name one that they have, "
            'or "uniform" or "degree", or give a table with a number for each node.'
        )
    values = [given.get(node, given.get(graph.labels.get(node, ""))) for node in graph.names]
    masses = NumberReader(table.decimal, ".").read(values)
    if not (is_fit := (masses >= MIN_WEIGHT) & (masses <= MAX_WEIGHT)).all():
        node = int(is_fit.argmin())
        has = "no value" if values[node] is None else f"{values[node]!r:.40}"
        raise InputError(
            f"stationary: the node {graph.names[node]!r} has {has}. Give each a positive number."
        )
    return masses


def _inline_trace(up: list[list[int]], edges: int) -> Spans:
    if len(up) != edges:
        raise InputError("up needs each edge once, and no self-loop. Join the lists of repeats.")
    for changes in up:
        if not changes or len(changes) % 2 or any(a >= b for a, b in pairwise(changes)):
            raise InputError(
                f"up has {str(changes)[:60]}. Give the steps at which an edge goes up and down, "
                "in rising order, as in [0, 10, 25, 30]."
            )
    owners = np.repeat(np.arange(edges), [len(changes) // 2 for changes in up])
    starts, ends = np.fromiter(chain.from_iterable(up), np.intp).reshape(-1, 2).T
    return Spans(owners, starts, ends)
