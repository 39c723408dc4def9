"""What `srrw graph` says of a graph."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from srrw.model.graphs.reading import Reading
from srrw.views.report.terminal import fact

_LISTED = 5


class Degrees(Struct, frozen=True):
    lowest: int
    median: float
    mean: float
    highest: int
    hubs: dict[str, int]


class Description(Struct, frozen=True):
    format: str
    nodes: int
    edges: int
    components: int
    largest: int
    component_sizes: list[int]
    """The hundred largest."""
    degrees: Degrees
    labelled: int
    placed: int
    notes: list[str]
    columns: tuple[str, str] | None
    """For a table, those that were taken for the ends of an edge."""
    first_edges: list[tuple[str, str, float]]
    directed: bool
    """Then the components are the strong ones."""


def describe(reading: Reading) -> Description:
    graph = reading.graph
    degrees = np.diff(graph.both_ways.indptr)
    sizes = np.sort(np.bincount(graph.component_of))[::-1].tolist()
    hubs = {
        graph.title(graph.names[node]): int(degrees[node])
        for node in np.argsort(-degrees, kind="stable")[:_LISTED]
    }
    spread = Degrees(
        int(degrees.min()),
        float(np.median(degrees)),
        float(degrees.mean()),
        int(degrees.max()),
        hubs,
    )
    counts = len(graph.names), len(graph.ends), len(sizes), sizes[0]
    return Description(
        reading.format,
        *counts,
        sizes[:100],
        spread,
        len(graph.labels),
        len(graph.coordinates),
        list(graph.notes),
        reading.end_columns,
        [
            (graph.names[source], graph.names[target], weight)
            for (source, target), weight in zip(
                graph.ends[:_LISTED].tolist(), graph.weights[:_LISTED].tolist(), strict=True
            )
        ],
        graph.directed,
    )


def graph_facts(graph: Description) -> Iterator[str]:
    degrees = graph.degrees
    yield fact("format", graph.format)
    if graph.columns:
        yield fact("columns", f"{graph.columns[0]!r} and {graph.columns[1]!r} are the ends")
    extras = ((graph.labelled, "a label"), (graph.placed, "coordinates"))
    having = (f"{count:,} with {what}" for count, what in extras if count)
    yield fact("nodes", ", ".join([f"{graph.nodes:,}", *having]))
    first = (
        f"{source!r} {'→' if graph.directed else '–'} {target!r}" + f" ({weight:g})" * (weight != 1)
        for source, target, weight in graph.first_edges
    )
    yield fact("edges", f"{graph.edges:,}: {', '.join(first)}{', …' * (graph.edges > _LISTED)}")
    sizes = ", ".join(f"{size:,}" for size in graph.component_sizes[:_LISTED]) + ", …" * (
        graph.components > _LISTED
    )
    yield fact("components", f"{graph.components:,}{' strong' * graph.directed}, of {sizes} nodes")
    yield fact(
        "degrees",
        f"from {degrees.lowest:,} to {degrees.highest:,}, median {degrees.median:g}, "
        f"mean {degrees.mean:.2f}",
    )
    yield fact("hubs", "; ".join(f"{name} has {degree:,}" for name, degree in degrees.hubs.items()))
    for note in graph.notes:
        yield fact("note", note)
