"""Graphs that stand in the scenario itself, as they do in every run folder."""

import dataclasses
from itertools import chain, pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace

from srrw.errors import InputError, some
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.edges import checked_name
from srrw.model.graphs.graph import MAX_WEIGHT, MIN_WEIGHT, Graph
from srrw.model.graphs.links.keys import LinkKeys
from srrw.model.graphs.links.profile import Profile
from srrw.model.graphs.movement.tracks import Tracks, checked
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.walks.trace import Spans
from srrw.model.scenario.schema import GraphKeys, Scenario

_WEIGHT = "third value"


def inline_graph(table: GraphKeys) -> Graph:
    edges = list(map(_split, table.edges or []))
    weight = _WEIGHT if any(len(edge) == 3 for edge, _ in edges) else None
    draft = Draft(
        ReadOptions(weight=weight, decimal=".", directed=table.directed, links=table.links)
    )
    # A batch knows only the attributes that its own edges have, or earlier ones.
    blank = dict.fromkeys(key for _, attributes in edges for key in attributes)
    for at, (edge, attributes) in enumerate(edges):
        given = (blank | attributes if at == 0 else attributes) if table.link_columns else {}
        draft.add_edge(edge[0], edge[1], given | {_WEIGHT: (*edge, 1.0)[2]})
    if blank and not table.link_columns:
        draft.notes.append(
            f"ignored the edges' {some(list(blank), 3)}, which [links] does not name"
        )
    graph = draft.finish()
    if table.up is not None:
        return dataclasses.replace(graph, trace=_trace(table.up, len(graph.ends)))
    if any(profile.changes for profile in graph.links.values()):
        raise InputError("a link's value can change only in a trace. Give graph.up, or one number.")
    return graph


def inline_tracks(positions: dict[str, list[list[float]]]) -> Tracks:
    widths = {len(row) for rows in positions.values() for row in rows or [[]]}
    if widths - {3} and widths - {4}:
        raise InputError("positions needs for each node a list of [step, x, y], or all with a z.")
    return checked({checked_name(node): np.array(rows) for node, rows in positions.items()})


def with_inline(graph: Graph, scenario: Scenario) -> Scenario:
    """Return the scenario with a `[graph]` and `[links]` that give this graph, and name no file."""
    table, links = scenario.graph, scenario.links
    common: dict[str, Any] = {
        "labels": {node: text for node, text in graph.labels.items() if node in graph.index},
        "laziness": table.laziness,
        "rest": table.rest,
        "avoid_absent": table.avoid_absent,
    }
    if graph.tracks:
        positions = {node: graph.tracks.waypoints[node].tolist() for node in graph.names}
        keys = GraphKeys(
            positions=positions, range=table.range, coordinates=table.coordinates, **common
        )
        return replace(scenario, graph=keys)
    edges = np.array(graph.names, dtype=object)[graph.ends].tolist()
    if (graph.weights != 1).any():
        edges = [[*edge, w] for edge, w in zip(edges, graph.weights.tolist(), strict=True)]
    if links and links.names:
        links = _attach(graph, links, edges)
    stationary = table.stationary
    if graph.masses is not None and stationary != "uniform":
        stationary = dict(zip(graph.names, graph.masses.tolist(), strict=True))
    keys = GraphKeys(
        edges=edges,
        coordinates={node: xy for node, xy in graph.coordinates.items() if node in graph.index},
        directed=graph.directed or None,
        stationary=stationary,
        up=list(map(graph.trace.of, range(len(edges)))) if graph.trace else None,
        **common,
    )
    return replace(scenario, graph=keys, links=links)


def _attach(graph: Graph, links: LinkKeys, edges: list[list[Any]]) -> LinkKeys:
    """Give each edge a table of its link's values, and return the keys that name those."""
    columns, names = {}, dict[str, Any](quality=None if "quality" in links.names else links.quality)
    for key in ("loss" if key == "quality" else key for key in links.names):
        there, back = (_cells(graph.links[key], len(edges), side) for side in (0, 1))
        names[key], columns[key] = key, there
        if back != there:
            names[key], columns[f"{key}_back"] = (key, f"{key}_back"), back
    for edge, *cells in zip(edges, *columns.values(), strict=True):
        edge.append(dict(zip(columns, cells, strict=True)))
    return replace(links, **names)


def _cells(profile: Profile, edges: int, side: int) -> list[Any]:
    pieces = (profile.pieces(edge, side) for edge in range(edges))
    return [
        list(map(list, zip(steps, values, strict=True))) if len(steps) > 1 else values[0]
        for steps, values in pieces
    ]


def _split(given: Any) -> tuple[list[Any], dict[str, Any]]:
    """Return an edge's ends and weight, and its table of attributes."""
    edge = list(given) if isinstance(given, list | tuple) else []
    attributes = edge.pop() if edge and isinstance(edge[-1], dict) else {}
    if not (
        len(edge) in (2, 3)
        and all(type(end) in (str, int) for end in edge[:2])
        and all(type(w) in (int, float) and MIN_WEIGHT <= w <= MAX_WEIGHT for w in edge[2:])
    ):
        raise InputError(
            f"edges has {str(given)[:60]}. Write each as [1, 2], as [1, 2, 4.0] with a positive "
            "weight, or as [1, 2, {loss = 0.1}] with attributes."
        )
    return edge, attributes


def _trace(up: list[list[int]], edges: int) -> Spans:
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
