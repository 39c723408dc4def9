"""From the entries of a matrix to edges, and the names of a two-mode graph's nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from srrw.errors import InputError
from srrw.model.graphs.draft import BATCH_EDGES, Draft
from srrw.model.graphs.edges import Batch
from srrw.model.graphs.graph import check_size
from srrw.model.graphs.options import ReadOptions

TWO_MODE_PREFIXES = ("L", "R")
TWO_MODE_NOTE = "it has two kinds of node, so the names of the first got an L, and the others an R"


class Sides(NamedTuple):
    """The nodes that a matrix's rows and columns stand for."""

    down: Sequence[str]
    across: Sequence[str]


def numbered_sides(draft: Draft, shape: tuple[int, int], first: int, options: ReadOptions) -> Sides:
    check_size(max(shape), 0)
    down, across = ([str(node) for node in range(first, first + size)] for size in shape)
    if options.two_mode:
        return two_mode_sides(draft, down, across)
    if len(down) != len(across):
        raise InputError(
            f"an adjacency matrix is square, but this one is {shape[0]} by {shape[1]}. If its rows "
            "and its columns are two kinds of node, set graph.two_mode = true."
        )
    return Sides(down, down)


def two_mode_sides(draft: Draft, down: Sequence[str], across: Sequence[str]) -> Sides:
    if set(down).isdisjoint(across):
        return Sides(down, across)
    draft.notes.append(TWO_MODE_NOTE)
    left, right = TWO_MODE_PREFIXES
    return Sides([left + name for name in down], [right + name for name in across])


def add_matrix(
    draft: Draft, sides: Sides, matrix: sparse.csr_array, lines: Sequence[int] = ()
) -> None:
    """Add a matrix's entries to the draft as edges. An infinite entry is no edge, like a zero.

    `lines` has the line number of each row.
    """
    matrix.sum_duplicates()
    matrix.data[np.isposinf(matrix.data)] = 0
    matrix.eliminate_zeros()
    if sides.down is sides.across:
        if not (matrix != matrix.T).nnz:
            matrix, draft.directed = sparse.triu(matrix, format="csr"), False
        else:
            draft.directed = True
            if draft.options.link_columns and not draft.options.directed:
                _refuse_one_way(matrix, sides)
    if draft.options.link_columns:
        draft.notes.append("a 0 in a matrix is no edge, whatever [links] takes the entries for")
    entries = matrix.tocoo()
    where = np.array(lines)[entries.row] if lines else None
    add_entries(draft, sides, entries.row, entries.col, entries.data, where)


def _refuse_one_way(matrix: sparse.csr_array, sides: Sides) -> None:
    is_edge = matrix.astype(bool)
    for row, column in zip(*(is_edge > is_edge.T).nonzero(), strict=True):
        raise InputError(
            f"the link from {sides.down[row]!r} to {sides.down[column]!r} has a 0 for its way "
            "back. Give that a value, or set graph.directed = true."
        )


def add_entries(
    draft: Draft,
    sides: Sides,
    rows: NDArray[np.integer],
    columns: NDArray[np.integer],
    values: NDArray[np.number],
    lines: NDArray[np.integer] | None,
) -> None:
    for name in (*sides.down, *(() if sides.down is sides.across else sides.across)):
        draft.add_node(name)
    for start in range(0, len(rows), BATCH_EDGES):
        part = slice(start, start + BATCH_EDGES)
        draft.add_edges(
            Batch(
                [sides.down[row] for row in rows[part].tolist()],
                [sides.across[column] for column in columns[part].tolist()],
                ["value"],
                {"value": values[part].tolist()}.__getitem__,
                () if lines is None else lines[part].tolist(),
            )
        )
