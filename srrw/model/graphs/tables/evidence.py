"""Points for and against two columns being the ends of the edges.

A point is about one unit of log-odds. The values were rounded from a logistic fit to random graphs
written as tables, and `python -m benchmarks tables` counts how often they mislead.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from srrw.model.graphs.graph import Floats
from srrw.model.graphs.tables.columns import Values

_FORM_POINTS = {"measure": -6, "date": -20, "port": -7, "keyword": -7}


def points_by_values(one: Values, other: Values, *, is_whole: bool) -> float:
    """Return the points that two columns earn as the ends of the edges, by their values alone.

    `is_whole` says that the columns are complete. A sample of a large graph falls apart.
    """
    points = [*_alone(one), *_alone(other), *_names(one, other, is_whole=is_whole)]
    points += _rows(one, other)
    if is_whole:
        points += _graph(one, other)
    return sum(points)


def shares_names(one: Values, other: Values) -> bool:
    return bool(np.isin(one.names, other.names).any())


def is_star(one: Values, other: Values) -> bool:
    sizes = sorted([len(one.names), len(other.names)])
    return sizes == [1, len(one.cells)] and not shares_names(one, other)


def has_few_loops(one: Values, other: Values) -> bool:
    return bool((one.codes == other.codes).mean() < 0.1)


def is_flawless(one: Values, other: Values) -> bool:
    """Say whether two columns share names and give a connected graph with no loop or repeat."""
    low, high = np.minimum(one.codes, other.codes), np.maximum(one.codes, other.codes)
    is_simple = (low < high).all() and len(np.unique(low * (high.max() + 1) + high)) == len(low)
    return bool(is_simple) and shares_names(one, other) and _largest_component(one, other) == 1


def are_same(ends: tuple[Values, Values], others: tuple[Values, Values]) -> bool:
    """Say whether two pairs of columns give the same edge in every row."""
    first, second = (np.sort([one.codes, other.codes], axis=0) for one, other in (ends, others))
    return bool((first == second).all())


def describes(ends: tuple[Values, Values], attributes: tuple[Values, Values]) -> bool:
    """Say whether each node has one value in both `attributes` columns, such as its country."""
    nodes, values = (np.concatenate([one.codes, other.codes]) for one, other in (ends, attributes))
    size = len(np.unique(nodes))
    recur = size <= 0.75 * len(nodes)
    return recur and len(np.unique(nodes * (values.max() + 1) + values)) == size


def _alone(column: Values) -> Iterator[float]:
    """Yield points against a column of measures, dates, ports, keywords, ids, counters or times."""
    yield _FORM_POINTS.get(column.form, 0)
    yield -2 * column.is_unique
    yield -0.5 * column.is_counter
    yield -0.5 * column.is_sorted
    yield -3 * column.is_like_time


def _names(one: Values, other: Values, *, is_whole: bool) -> Iterator[float]:
    """Yield points for how far the two columns draw on one set of names, as an edge's ends do."""
    shared = int(np.isin(one.names, other.names).sum())
    fewer, names = min(len(one.names), len(other.names)), len(one.names) + len(other.names) - shared
    if one.is_text and other.is_text:
        yield 4 * (one.form == other.form or shared > 0) + 5 * min(1, 4 * shared / fewer)
    if not shared:
        yield 4 * is_star(one, other) - 8 if one.form != other.form else 3 * is_star(one, other)
    yield -3 * (one.is_in_floats != other.is_in_floats)
    yield -5 * (names <= 4 < len(one.cells))
    yield 1.3 * math.log(names) * shared / names
    if one.numbers is not None and other.numbers is not None:
        yield from _ranges(one.numbers, other.numbers, names, is_whole=is_whole)
        yield -3 * (one.is_sorted and other.is_sorted and not (one.is_counter and other.is_counter))


def _ranges(one: Floats, other: Floats, names: int, *, is_whole: bool) -> Iterator[float]:
    """Yield points for the ranges of two columns of numbers. Nodes mostly fill one from 0 or 1."""
    lows, highs = sorted([one.min(), other.min()]), sorted([one.max(), other.max()])
    span = highs[1] - lows[0] + 1
    if is_whole:
        yield 2.5 * (lows[0] <= 1 and span == names)
        yield -3 * max(0, lows[1] - highs[0] - 1) / span
    else:
        yield 8 * max(0, highs[0] - lows[1] + 1) / span
    is_ordered = (one < other).all() or (one > other).all()
    is_interleaved = lows[1] <= highs[0]
    yield min(4, len(one) / 2) * (is_ordered and is_interleaved)


def _rows(one: Values, other: Values) -> Iterator[float]:
    """Yield points for the self-loops, repeats and mirrored edges that the rows would give.

    Unrelated columns give self-loops and a few repeats by chance.
    """
    rows, size = len(one.codes), int(max(one.names[-1], other.names[-1])) + 1
    if loops := int((one.codes == other.codes).sum()):
        yield -1 - 8 * loops / rows - 4 * (min(len(one.names), len(other.names)) == 1)
    else:
        counts = (np.bincount(column.codes, minlength=size) for column in (one, other))
        yield 0.7 * min(4, float(np.dot(*counts)) / rows)
    pairs = np.unique(one.codes * size + other.codes)
    if len(pairs) < rows:
        yield -4 + 3 * (1 - len(pairs) / rows)
    mirrored = np.isin(pairs % size * size + pairs // size, pairs) & (pairs % size != pairs // size)
    yield 7 * (mirrored.mean() > 0.9)


def _graph(one: Values, other: Values) -> Iterator[float]:
    """Yield points against a graph that falls apart, since most are connected or nearly so."""
    if (share := _largest_component(one, other)) < 1:
        yield -1 - 7 * (1 - share)


def _largest_component(one: Values, other: Values) -> float:
    """Return the share of the nodes that are in the largest component."""
    names, ends = np.unique(np.concatenate([one.codes, other.codes]), return_inverse=True)
    rows, columns = ends.astype(np.int32).reshape(2, -1)
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(names), len(names)))
    sizes = np.bincount(csgraph.connected_components(links, directed=False)[1])
    return float(sizes.max() / len(names))
