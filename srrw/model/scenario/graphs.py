"""From a scenario's `[graph]` and `[links]` to the graph that tokens walk on."""

import dataclasses
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from scipy.sparse import csgraph

from srrw.errors import InputError
from srrw.model.graphs.generators import generate
from srrw.model.graphs.graph import MAX_WEIGHT, MIN_WEIGHT, Floats, Graph, normal_name
from srrw.model.graphs.links.keys import LinkKeys
from srrw.model.graphs.links.profile import Profile
from srrw.model.graphs.movement import waypoint
from srrw.model.graphs.movement.meetings import moving_graph
from srrw.model.graphs.movement.positions import read_positions
from srrw.model.graphs.movement.tracks import MAX_NODE_STEPS
from srrw.model.graphs.numbers import NumberReader
from srrw.model.graphs.reading import read_graph
from srrw.model.scenario.convert import convert
from srrw.model.scenario.inline_graphs import inline_graph, inline_tracks
from srrw.model.scenario.schema import GraphKeys, Scenario

LEAST_ACCEPTANCE = 1e-9


def with_period(table: GraphKeys, steps: int) -> GraphKeys:
    """Return the keys with the length of a generated movement, so that other steps leave it be."""
    if table.generator != waypoint.NAME:
        return table
    low, high = waypoint.DEFAULT_PERIODS
    nodes = table.arguments.get("n")
    most = min(high, MAX_NODE_STEPS // nodes) if isinstance(nodes, int) and nodes > 0 else high
    period = max(1, min(max(steps, low), most))
    return replace(table, arguments={"period": period} | table.arguments)


def graph_of(scenario: Scenario, folder: Path) -> Graph:
    """Return the graph as its source gives it, connected or not."""
    table = replace(with_period(scenario.graph, scenario.steps), links=scenario.links)
    if table.moves:
        graph = _moving(table, folder)
    elif table.file is not None:
        graph = read_graph(folder / table.file, table).graph
    elif table.generator is not None:
        graph = generate(table.generator, table.arguments, table)
    else:
        graph = inline_graph(table)
    labels, places = {**graph.labels, **table.labels}, {**graph.coordinates, **table.coordinates}
    return dataclasses.replace(graph, labels=labels, coordinates=places)


def _moving(table: GraphKeys, folder: Path) -> Graph:
    notes: list[str] = []
    if table.link_columns:
        raise InputError(
            f"moving nodes have no column {table.link_columns[0]!r}. Give [links] numbers."
        )
    if isinstance(table.positions, str):
        tracks, notes = read_positions(folder / table.positions, table)
    elif table.positions is not None:
        tracks = inline_tracks(table.positions)
    else:
        tracks = convert(table.arguments, waypoint.RandomWaypoint).tracks()
    graph = moving_graph(tracks, table.range or 0, table.links)
    if not len(graph.ends):
        raise InputError("no two nodes ever come within range. Raise graph.range.")
    return dataclasses.replace(graph, notes=(*notes, *graph.notes))


def _with_uniform_links(graph: Graph, keys: LinkKeys) -> Graph:
    numbers = keys.numbers
    if keys.loss_at_range is not None:
        if graph.tracks is None:
            raise InputError("links.loss_at_range is for nodes that move. Give links.loss instead.")
        numbers.pop("loss", None)
    uniform = {key: Profile.uniform(value, len(graph.ends)) for key, value in numbers.items()}
    return dataclasses.replace(graph, links={**graph.links, **uniform})


def walkable(graph: Graph, table: GraphKeys, links: LinkKeys | None = None) -> Graph:
    """Return the graph connected, with the stationary law and the links that are asked for."""
    if links and len(graph.ends):
        graph = _with_uniform_links(graph, links)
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
    if "loss" in graph.links and not dataclasses.replace(graph, links={}).component_of.any():
        parts = graph.component_of[graph.ends]
        is_cut = (graph.links["loss"].least == 1) & (parts[:, :1] != parts[:, 1:])
        edge, side = np.argwhere(is_cut)[0]
        source, target = (graph.names[graph.ends[edge, end]] for end in (side, 1 - side))
        raise InputError(
            f"links that lose every token cut it, such as that from {source!r} to {target!r}. "
            'Give one of them a loss below 1, or set graph.component = "largest".'
        )
    first, stray = 0, int((graph.component_of != graph.component_of[0]).argmax())
    if stray in csgraph.breadth_first_order(graph.passable, first, return_predecessors=False):
        first, stray = stray, first
    fix = "Raise graph.range" if graph.tracks else "Add edges"
    what = "not strongly connected" if graph.directed else "disconnected"
    raise InputError(
        f"it is {what}, in {graph.component_of.max() + 1} components: no path leads from "
        f"{graph.names[first]!r} to {graph.names[stray]!r}. {fix}, or set "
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
