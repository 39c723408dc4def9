"""What a page needs to draw a network at any step: its graph, its movement and its faults."""

import math

import numpy as np
from msgspec import Struct

from srrw.model.faults import kinds
from srrw.model.faults.kinds import Incident
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.walks.trace import Spans
from srrw.model.scenario.model import Model
from srrw.results.history.faults import fault_text, steps_text
from srrw.views.report.layout import positions

MAX_EDGES, MAX_SPANS, MAX_WAYPOINTS = 20_000, 300_000, 300_000
MAX_MARKED, MAX_NAME = 2000, 20


class Trace(Struct):
    period: int
    edges: list[list[int]]
    """For each edge, the steps at which it goes up and down, in turn."""
    awake: list[list[int]] | None
    """The same for each node, if nodes rest."""
    waypoints: list[list[list[float]]] | None
    """For each node, rows of a step, x and y."""


class Scene(Struct):
    """Nodes are given by their places in `names`."""

    scenario: str
    corridor: tuple[int, int] | None
    names: list[str]
    labels: list[str]
    titles: list[str]
    positions: list[list[float]]
    edges: list[list[int]]
    traps: list[int]
    old_age: int
    hosts: list[str | None]
    """By node. It is empty unless there are several."""
    trace: Trace | None
    notes: list[str]
    """What is left out."""


class Mark(Struct):
    """One fault, as a page shows it."""

    at: int
    end: int | None
    name: str
    text: str
    is_trap: bool
    nodes: list[int]
    edges: list[tuple[int, int]]


def scene_of(
    model: Model, scenario: str, corridor: tuple[int, int] | None, hosts: dict[str, str]
) -> Scene:
    """Describe the network. `hosts` gives the nodes' hosts where the scenario has none."""
    graph, notes = model.graph, list[str]()
    edges = min(len(graph.ends), MAX_EDGES)
    if graph.trace:  # Few of its edges are up at once.
        edges = int(graph.trace.owners[MAX_SPANS:][:1].min(initial=len(graph.ends)))
    if edges < len(graph.ends):
        notes.append(f"{edges:,} of {len(graph.ends):,} edges are drawn")
    hosts = model.hosts.host_of if model.scenario.network else hosts
    return Scene(
        scenario,
        corridor,
        list(graph.names),
        [graph.labels.get(name, name) for name in graph.names],
        [graph.title(name) for name in graph.names],
        positions(graph).tolist(),
        graph.ends[:edges].tolist(),
        [graph.index[node] for node in model.scenario.traps],
        max(5, round(8 * len(graph.names) / max(1, sum(corridor or (1, 1)) / 2))),
        [hosts.get(name) for name in graph.names] if len(set(hosts.values())) > 1 else [],
        _trace(model, graph.trace, edges, notes) if graph.trace else None,
        notes,
    )


def _trace(model: Model, spans: Spans, edges: int, notes: list[str]) -> Trace:
    graph, awake, waypoints = model.graph, None, None
    if model.rests and len(graph.awake.owners) > MAX_SPANS:
        notes.append("the trace is too long to show its rests, so the ages include them")
    elif model.rests:
        awake = _changes(graph.awake, len(graph.names))
    if graph.tracks:
        tracks = [graph.tracks.waypoints[name][:, :3] for name in graph.names]
        if (stride := math.ceil(sum(map(len, tracks)) / MAX_WAYPOINTS)) > 1:
            tracks = [
                rows[np.unique(np.r_[: len(rows) : stride, len(rows) - 1])] for rows in tracks
            ]
            notes.append(f"the nodes' ways are drawn from one waypoint in {stride:,}")
        waypoints = [rows.tolist() for rows in tracks]
    return Trace(spans.period, _changes(spans, edges), awake, waypoints)


def _changes(spans: Spans, owners: int) -> list[list[int]]:
    bounds = (2 * np.searchsorted(spans.owners, np.arange(owners + 1))).tolist()
    changes = np.column_stack([spans.starts, spans.ends]).ravel()[: bounds[-1]].tolist()
    return [changes[bounds[owner] : bounds[owner + 1]] for owner in range(owners)]


def mark_of(incident: Incident, graph: Graph) -> Mark:
    fault, index = incident.fault, graph.index
    nodes = (kinds.nodes_of(fault) | set(incident.nodes)) & index.keys()  # A log may name others.
    arcs = fault.arcs[:MAX_MARKED] if isinstance(fault, kinds.OnLinks) else []
    return Mark(
        fault.at,
        incident.end,
        fault.name if fault.name and len(fault.name) <= MAX_NAME else fault.kind.replace("_", " "),
        f"{fault_text(fault, graph.title)} {steps_text(incident)}",
        isinstance(fault, kinds.Trap),
        sorted(map(index.__getitem__, nodes)),
        [(index[u], index[v]) for u, v in arcs if u in index and v in index],
    )
