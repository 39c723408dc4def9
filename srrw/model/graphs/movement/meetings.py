"""The trace of moving nodes: two have an edge in each step in which they are within range."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from srrw.errors import InputError, counted
from srrw.model.graphs.graph import Floats, Graph, check_size
from srrw.model.graphs.links.keys import LinkKeys
from srrw.model.graphs.links.profile import Profile
from srrw.model.graphs.movement.tracks import Tracks
from srrw.model.graphs.walks.trace import Spans

RINGS = 8
"""A loss by distance is rounded to one of so many rings of equal area, or to the centre."""

MAX_LINK_STEPS = 200_000_000
MAX_PIECES = 30_000_000
_AT_ONCE = 1_000_000
_RING_CODES = 16

Small = NDArray[np.int32]


def moving_graph(
    tracks: Tracks, reach: float, links: LinkKeys | None = None, steps: int | None = None
) -> Graph:
    """Return the graph of the whole movement, or of its first `steps`."""
    names, at_range = list(tracks.waypoints), links.loss_at_range if links else None
    found = _pieces(tracks.places(steps), reach, 0 if at_range is None else RINGS)
    columns = [np.concatenate(column) for column in zip(*found, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    pairs, starts, stops, rings = (columns.pop(0)[order] for _ in range(4))
    del order
    is_first = np.diff(pairs, prepend=-1) != 0
    check_size(0, int(is_first.sum()))
    begins = np.flatnonzero(is_first | (starts != np.roll(stops, 1)))
    trace = Spans(
        np.cumsum(is_first[begins]) - 1,
        starts[begins].astype(np.intp),
        stops[np.roll(begins, -1) - 1].astype(np.intp),
    )
    profiles = {}
    if links and at_range is not None:
        near = links.numbers.get("loss", 0.0)
        by_ring = np.linspace(near, at_range, RINGS + 1)
        profiles["loss"] = Profile.of_pieces(is_first, starts, by_ring[rings], 1)
    note = (
        f"the moving nodes have {counted(len(begins), 'contact')}, which repeat after "
        f"{counted(trace.period, 'step')}"
    )
    ends = np.column_stack(np.divmod(pairs[is_first].astype(np.intp), len(names)))
    return Graph(
        names,
        ends,
        np.ones(len(ends)),
        (note,),
        coordinates=tracks.first_places,
        trace=trace,
        links=profiles,
        tracks=tracks,
    )


def _pieces(
    places: Floats, reach: float, rings: int
) -> Iterator[tuple[Small, Small, Small, NDArray[np.uint8]]]:
    """Yield the pair, the start, the stop and the ring of each stay of two nodes in one ring.

    Many steps are searched at once, each in a layer of its own.
    """
    from scipy.spatial import KDTree  # Slow to load, and most scenarios can do without.

    steps, nodes, axes = places.shape
    samples = [one[~np.isnan(one[:, 0])] for one in places[:: 1 + steps // 20]]
    up = [(tree.count_neighbors(tree, reach) - tree.n) / 2 for tree in map(KDTree, samples)]
    if max(up) > _AT_ONCE or np.mean(up) * steps > MAX_LINK_STEPS:
        raise InputError(
            f"about {np.mean(up):,.0f} edges are up in each of {steps:,} steps, and the limits are "
            f"{_AT_ONCE:,} at once and {MAX_LINK_STEPS:,} in all. Lower graph.range."
        )
    size, made = max(1, int(_AT_ONCE / (nodes + max(up)))), 0
    for first in range(0, steps, size):
        points = places[first : first + size].reshape(-1, axes)
        there = np.flatnonzero(~np.isnan(points[:, 0]))
        layered = np.c_[points[there], there // nodes * 3.0 * reach]
        tree = KDTree(layered, balanced_tree=False, compact_nodes=False)
        one, other = there[tree.query_pairs(1.000001 * reach, output_type="ndarray")].T
        squares = sum((axis[one] - axis[other]) ** 2 for axis in points.T) / reach**2
        step, source = np.divmod(one, nodes)
        codes = ((source * nodes + other % nodes) * (size + 1) + step) * _RING_CODES
        codes = np.sort((codes + np.rint(squares * rings).astype(np.intp))[squares <= 1])
        begins = np.flatnonzero(np.diff(codes, prepend=-2 * _RING_CODES) != _RING_CODES)
        pair, start = np.divmod(codes[begins] // _RING_CODES, size + 1)
        stop = start + np.diff(begins, append=len(codes))
        if (made := made + len(begins)) > MAX_PIECES * min(1, 4 * (first + size) / steps):
            raise InputError(
                f"its links change over {MAX_PIECES:,} times, which is the limit. Make the "
                "movement shorter or slower, or lower graph.range."
            )
        pair, start, stop = (one.astype(np.int32) for one in (pair, start + first, stop + first))
        yield pair, start, stop, (codes[begins] % _RING_CODES).astype(np.uint8)
