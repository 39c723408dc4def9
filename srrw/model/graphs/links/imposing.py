"""What a node is told of its links, so that it can act them out."""

import numpy as np

from node_daemon.config import ByStep, Link
from srrw.model.graphs.graph import Floats, Graph

_MOST_REDRAWS = 20.0
"""With so many a step, a link is all but surely drawn anew in every step."""


def redraws_per_step(graph: Graph, edges: np.ndarray, sides: np.ndarray) -> Floats:
    """Return how often these links are drawn anew, or 0 for a link whose losses have no spells.

    A bad spell ends at a redraw that comes out good. So it cannot be shorter than 1 / (1 − loss).
    """
    if not {"loss", "burst_steps"} <= graph.links.keys():
        return np.zeros(len(edges))
    loss, burst = (graph.links[key].means[edges, sides] for key in ("loss", "burst_steps"))
    with np.errstate(divide="ignore"):
        rates = -np.log1p(-np.minimum(1 / (burst * (1 - loss)), 1))
    # Rounded, so that every machine gets the same.
    rounded = np.minimum(rates, _MOST_REDRAWS).astype(np.float32).astype(float)
    return np.where((burst > 1) & (loss > 0), rounded, 0.0)


def links_of(graph: Graph, name: str) -> tuple[Link, ...]:
    """Return the link to each of a node's neighbours, in their order."""
    edges, sides = graph.ways_from(name)

    def value(key: str, edge: int, side: int) -> float | ByStep:
        if key not in graph.links:
            return 0.0
        steps, values = graph.links[key].pieces(edge, side)
        values = [8000 / one for one in values] if key == "mbit_per_s" else values
        return ByStep(tuple(steps), tuple(values)) if len(steps) > 1 else values[0]

    redraws = redraws_per_step(graph, edges, sides).tolist()
    return tuple(
        Link(
            value("loss", edge, side),
            redraw,
            *(value(key, edge, side) for key in ("latency_ms", "jitter_ms", "mbit_per_s")),
        )
        for edge, side, redraw in zip(edges.tolist(), sides.tolist(), redraws, strict=True)
    )
