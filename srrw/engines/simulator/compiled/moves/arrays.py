"""A model's trace, its rule for absent neighbours, its links' losses and its guards, as arrays."""

import numpy as np

from node_daemon.core.randomness import mix, node_id
from srrw.engines.simulator.compiled.jit import Array
from srrw.engines.simulator.compiled.state import (
    GO,
    LOSSY_LINK,
    PIECE,
    SKIP,
    STAY,
    WAKING,
    Changes,
    Guards,
    Losses,
)
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.links.imposing import redraws_per_step
from srrw.model.graphs.walks.trace import Spans
from srrw.model.scenario.model import Model

_NO_INDICES = np.zeros(0, np.int64)


def build_changes(model: Model, weights: Array) -> Changes:
    """Build the model's `Changes`. `weights` has one for each entry of `World.destinations`."""
    graph, on_absence = model.graph, {None: GO, "skip": SKIP, "stay": STAY}[model.on_absence]
    weights = weights.copy() if graph.trace or model.on_absence else np.zeros(0)
    pieces = _pieces(model, graph.trace) if graph.trace else (np.zeros(0, PIECE), _NO_INDICES)
    wakings = _wakings(model) if model.rests else (np.zeros(0, WAKING), _NO_INDICES)
    return Changes(on_absence, weights, graph.trace.period if graph.trace else 0, *pieces, *wakings)


def build_losses(graph: Graph) -> Losses:
    if not graph.is_lossy:
        return Losses(np.zeros(0), np.zeros(0, LOSSY_LINK), np.zeros(0, np.int32), np.zeros(0))
    loss, order = graph.links["loss"], np.array(graph.by_name)
    numbers = graph.edge_numbers[order][:, order].tocsr().sorted_indices()
    sources, edges = np.repeat(order, np.diff(numbers.indptr)), numbers.data.astype(np.intp) - 1
    sides, stays = (graph.ends[edges, 0] != sources).astype(np.intp), numbers.indptr[:-1]
    redraws, links = redraws_per_step(graph, edges, sides), np.zeros(0, LOSSY_LINK)
    if loss.changes or redraws.any():
        links, arcs = np.zeros(len(edges), LOSSY_LINK), loss.arcs(edges, sides)
        links["first"], links["stop"] = loss.firsts[arcs], loss.firsts[arcs + 1]
        ids = [node_id(name) for name in graph.names]
        as_source, as_target = (np.array(one, np.uint64) for one in (list(map(mix, ids)), ids))
        links["identity"] = as_source[sources] ^ as_target[order[numbers.indices]]
        links["redraws_per_step"] = redraws
        links = np.insert(links, stays, np.zeros((), LOSSY_LINK))
    return Losses(np.insert(loss.most[edges, sides], stays, 0.0), links, loss.starts, loss.values)


def build_guards(model: Model) -> Guards:
    if not model.is_guarded:
        return Guards(_NO_INDICES, _NO_INDICES, np.zeros(0))
    order = model.graph.by_name
    limits = model.guard_limits[order][:, order].tocsr().sorted_indices()
    return Guards(limits.indptr.astype(np.int64), limits.indices.astype(np.int64), limits.data)


def _pieces(model: Model, trace: Spans) -> tuple[Array, Array]:
    """Return the contacts cut into pieces, and the index of each node's first piece.

    Contacts are cut at multiples of their node's mean length, so few must be searched.
    """
    order, size = model.graph.by_name, len(model.graph.names)
    numbers = model.graph.edge_numbers[order][:, order].tocsr().sorted_indices()
    sources = np.repeat(np.arange(size), np.diff(numbers.indptr))
    first, stop = (np.searchsorted(trace.owners, numbers.data + side) for side in (-1, 0))
    entries, contacts = _ranges(first, stop)
    nodes, starts, ends = sources[entries], trace.starts[contacts], trace.ends[contacts]
    lengths = np.ceil(np.bincount(nodes, ends - starts) / np.bincount(nodes)).astype(int)[nodes]
    whole, cells = _ranges(starts // lengths, (ends - 1) // lengths + 1)
    pieces = np.zeros(len(whole), PIECE)
    pieces["start"] = np.maximum(starts[whole], cells * lengths[whole])
    pieces["end"] = np.minimum(ends[whole], (cells + 1) * lengths[whole])
    pieces["edge"] = (entries + nodes + 1)[whole]
    # The search runs backwards, and then meets pieces that start together in the edges' order.
    by_start = np.lexsort((-pieces["edge"], pieces["start"], nodes[whole]))
    pieces, nodes = pieces[by_start], nodes[whole][by_start]
    offsets = nodes * (trace.period + 1)
    pieces["latest_end"] = np.maximum.accumulate(pieces["end"] + offsets) - offsets
    return pieces, np.searchsorted(nodes, np.arange(size + 1))


def _wakings(model: Model) -> tuple[Array, Array]:
    awake = model.graph.awake.handed_to(np.argsort(model.graph.by_name)[:, None])
    firsts = np.searchsorted(awake.owners, np.arange(len(model.graph.names) + 1))
    wakings, sums = np.zeros(len(awake.owners), WAKING), np.cumsum(awake.ends - awake.starts)
    wakings["start"], wakings["end"] = awake.starts, awake.ends
    wakings["awake_after"] = sums - np.r_[0, sums][firsts[awake.owners]]
    return wakings, firsts


def _ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Return two arrays over all members of these ranges: each one's range, and the member."""
    owners = np.repeat(np.arange(len(starts)), stops - starts)
    return owners, np.arange(len(owners)) + (stops - np.cumsum(stops - starts))[owners]
