"""Adjacency matrices in rows of cells, with or without names along the top and the side."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.graph import Floats, check_size
from srrw.model.graphs.numbers import NumberReader, is_number
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.tables.adjacency import Sides, add_matrix, numbered_sides, two_mode_sides
from srrw.model.graphs.tables.table import CellTable

MAX_CELLS = 100_000_000

_SURELY_WIDE = 8
_WORDS = {
    **dict.fromkeys(("true", "wahr", "vrai", "yes", "x"), "1"),
    **dict.fromkeys(("false", "falsch", "faux", "no", "", "-", "."), "0"),
    **dict.fromkeys(("inf", "+inf", "infinity", "∞"), "0"),
}
_MISSING = ("na", "nan", "n/a", "x")


class _Outline(NamedTuple):
    """The first cell, the width and the line number of every row of a table."""

    firsts: list[str]
    widths: list[int]
    lines: list[int]


def from_matrix(table: CellTable, options: ReadOptions) -> Draft | None:
    """Read the table as a matrix, or return None if its rows are more likely a list of edges."""
    cells, is_forced = table.sample.cells, options.format == "matrix"
    outline = _outline(table, is_forced=is_forced or bool(options.two_mode))
    if outline is None:
        return None
    width = max(outline.widths)
    top, side = _margins(cells, outline, width, options)
    is_ragged = _is_ragged(outline.widths[top:]) or (
        top and max(outline.widths[1:] or [0]) < width - 1
    )
    has_blanks = not table.by_spaces and (top or any("" in row for row in cells))
    if is_ragged and not (is_forced or has_blanks):
        return None
    shape = len(outline.widths) - top, width - side
    if not min(shape) or not (is_forced or _may_be_matrix(table, shape, top, side, options)):
        return None
    matrix = _entries(table, shape, top, side, options)
    if not (is_forced or (top and side) or shape[0] != shape[1] or _is_matrix(matrix, table)):
        return None
    if not (is_forced or matrix.nnz):
        return None
    _check_whole(table, outline, matrix, top)
    draft = Draft(options)
    draft.notes = table.notes
    if matrix.nnz >= shape[0] * (shape[1] - 1) and matrix.data.min(initial=0) == -1:
        matrix.data[matrix.data == -1] = 0
        draft.notes.append("took -1 for no edge")
    if top and len(cells[0]) < shape[1]:
        raise InputError(
            f"line {outline.lines[0]}: the header names {len(cells[0])} of the matrix's {shape[1]} "
            "columns. Leave graph.header out, or remove the line."
        )
    down = outline.firsts[top:] if side else None
    sides, matrix = _named(draft, matrix, down, cells[0][-shape[1] :] if top else None, options)
    add_matrix(draft, sides, matrix, outline.lines[top:])
    return draft


def _outline(table: CellTable, *, is_forced: bool) -> _Outline | None:
    """Return the table's outline, or None if it is far longer than wide and not of 0s and 1s."""
    outline = _Outline([], [], [])
    inner = {_as_number(cell) for row in table.sample.cells[1:50] for cell in row[1:50]}
    may_be_long = is_forced or (inner == {"0", "1"} and len(table.sample.cells[-1]) > 3)
    for rows in table.pieces():
        outline.firsts.extend(rows.column(0))
        outline.widths.extend(map(len, rows.cells))
        outline.lines.extend(rows.lines)
        width, height = max(outline.widths), len(outline.widths)
        if not may_be_long and height > (2 * width if width >= _SURELY_WIDE else width + 1):
            return None
        if width * height > MAX_CELLS:
            raise InputError(f"a matrix may have {MAX_CELLS:,} cells. Save it as an edge list.")
    return outline


def _as_number(cell: str) -> str:
    return _WORDS.get(cell.casefold(), cell)


def _is_entry(cell: str) -> bool:
    return is_number(_as_number(cell))


def _margins(
    cells: list[list[str]], outline: _Outline, width: int, options: ReadOptions
) -> tuple[int, int]:
    """Return how many rows and how many columns hold names: 0 or 1 of each."""
    first, below, height = cells[0], outline.firsts[1:], len(outline.firsts)
    names = first[1:] if len(first) == width else first
    inner = [_is_entry(cell) for row in cells[1:20] for cell in row[1:20]]
    has_numbers = height > 2 and sum(inner) > 0.7 * len(inner)
    has_margins = has_numbers and len(set(names)) == len(names) == width - 1
    agree = sorted(map(str.casefold, names)) == sorted(map(str.casefold, below))
    # A corner may hold a number too, as in a matrix that a loop has printed.
    has_corner = (
        len(first) < width
        or not is_number(first[0])
        or (agree and min(outline.widths) == width > 4)
    )
    is_titled = not first[0] or len(first) < width or not any(map(_is_entry, names + below[:20]))
    if has_margins and has_corner and (agree or (is_titled and len(set(below)) == len(below))):
        return 1, 1
    are_names = len(set(outline.firsts)) == height > 2
    if are_names and (height == width - 1 or (options.two_mode and not _is_entry(below[0]))):
        return 0, 1
    if options.header is not None:
        return int(options.header), 0
    return int(height == width + 1 or not all(map(_is_entry, first))), 0


def _is_ragged(widths: list[int]) -> bool:
    """Say whether the rows make neither a rectangle nor a triangle. The last may be cut short."""
    growth = {lower - upper for upper, lower in pairwise(widths[:-1])}
    return not (growth <= {0} or growth == {1})


def _may_be_matrix(
    table: CellTable, shape: tuple[int, int], top: int, side: int, options: ReadOptions
) -> bool:
    """Say whether a table of this shape may be a matrix.

    Raise for a likely matrix that is not square, unless it is known to have two kinds of node.
    """
    (height, width), body = shape, [row[side:] for row in table.sample.cells[top : top + 50]]
    if height == width:
        return True
    sample = [_as_number(cell) for row in body for cell in (row + [""] * width)[: min(width, 50)]]
    if width < 3 or not all(map(is_number, sample)):
        return False
    values = NumberReader(".", None).read(sample).reshape(len(body), -1)
    zeros = values == 0
    is_binary = np.isin(values, (0, 1)).all() and zeros.any() and height > 2
    is_wide = width >= _SURELY_WIDE and zeros[:, :2].mean() > 0.5
    has_empty_diagonal = height > 1 and width > 3 - top * side and zeros.diagonal().all()
    if not (is_binary or is_wide or has_empty_diagonal):
        return False
    if options.two_mode:
        return True
    raise InputError(
        f"line {table.sample.lines[-1]}: a matrix of {width} columns has {height} rows. Check that "
        "it is whole. If its rows and columns are two kinds of node, set graph.two_mode = true, "
        'and if it is a list of edges, graph.format = "edges" or graph.columns.'
    )


def _entries(
    table: CellTable, shape: tuple[int, int], top: int, side: int, options: ReadOptions
) -> sparse.csr_array:
    """Return the matrix without its names, with NaN for a cell that is no number."""
    numbers, parts = NumberReader(options.decimal, table.decimal), []
    height = entries = 0
    for rows in table.pieces():
        body = [
            row[side:] for row in rows.cells[top if rows.lines[0] == table.sample.lines[0] else 0 :]
        ]
        for at, row in enumerate(body, start=height):
            if not options.two_mode and at < len(row) and row[at].casefold() in _MISSING:
                row[at] = ""
        cells = [cell for row in body for cell in row]
        spellings = list(dict.fromkeys(cells))
        value_of = dict(zip(spellings, numbers.read(list(map(_as_number, spellings))), strict=True))
        values: Floats = np.fromiter(map(value_of.__getitem__, cells), float, len(cells))
        starts = np.cumsum([0, *map(len, body)])
        columns = np.arange(len(cells)) - np.repeat(starts[:-1], np.diff(starts))
        parts.append(sparse.csr_array((values, columns, starts), shape=(len(body), shape[1])))
        parts[-1].eliminate_zeros()
        height, entries = height + len(body), entries + parts[-1].nnz
        check_size(0, entries // 2)
    return sparse.vstack(parts, format="csr")


def _is_matrix(matrix: sparse.csr_array, table: CellTable) -> bool:
    size, cells = matrix.shape[0], matrix.shape[0] ** 2
    if np.isnan(matrix.data).sum() > (0.1 * cells if size > 3 else 0) or size < 2:
        return False
    is_symmetric, is_hollow = not (matrix != matrix.T).nnz, not matrix.diagonal().any()
    if size <= 3 and not (is_symmetric and is_hollow):
        # Three rows of 0 and 1 are a matrix: as edges, they would only repeat the same two nodes.
        return size == 3 and set(matrix.data.tolist()) <= {1}
    if is_symmetric or is_hollow or matrix.nnz < 0.6 * cells:
        return True
    raise InputError(
        f"line {table.sample.lines[0]}: {size} rows of {size} numbers could be a matrix or a "
        'list of edges. Set graph.format = "matrix", or the ends, as in graph.columns = [1, 2].'
    )


def _check_whole(table: CellTable, outline: _Outline, matrix: sparse.csr_array, top: int) -> None:
    if np.isnan(matrix.data).any():
        entries = matrix.tocoo()
        at = int(np.isnan(entries.data).argmax())
        line, from_end = outline.lines[top + entries.row[at]], matrix.shape[1] - entries.col[at]
        row = next(one.cells[one.lines.index(line)] for one in table.pieces() if line in one.lines)
        cell = row[max(outline.widths) - from_end]
        raise InputError(f"line {line}: {cell!r:.40} in a matrix is not a number. Fix it.")
    *upper, last = outline.widths[top:]
    if table.ends_abruptly and len(upper) > 1 and last < min(upper) == max(outline.widths):
        raise InputError(
            f"line {outline.lines[-1]}: the matrix stops in mid-row. Fetch the whole file."
        )


def _named(
    draft: Draft,
    matrix: sparse.csr_array,
    down: Sequence[str] | None,
    across: Sequence[str] | None,
    options: ReadOptions,
) -> tuple[Sides, sparse.csr_array]:
    """Return the nodes that the rows and the columns stand for, and the matrix.

    If the rows and the columns are the same nodes, the columns come in the rows' order.
    """
    if any(names and (len(set(names)) < len(names) or "" in names) for names in (down, across)):
        raise InputError("the matrix does not name each node once. Give each its own name.")
    if options.two_mode and (down or across):
        numbers = ([str(at) for at in range(size)] for size in matrix.shape)
        named = (names or own for names, own in zip((down, across), numbers, strict=True))
        return two_mode_sides(draft, *named), matrix
    if matrix.shape[0] != matrix.shape[1] or not (names := down or across):
        draft.notes.append("the matrix names no nodes, so they are numbered from 0")
        return numbered_sides(draft, matrix.shape, 0, options), matrix
    if down and across:
        if order := _order(down, across):
            return Sides(down, down), matrix[:, order]
        if not (_is_numbering(down) or _is_numbering(across)) or (
            (matrix != matrix.T).nnz > 0 and matrix.diagonal().any()
        ):
            raise InputError(
                "the matrix's columns and rows have different names. Make them the same, or, if "
                "they are two kinds of node, set graph.two_mode = true."
            )
        names = across if _is_numbering(down) and not _is_numbering(across) else down
        draft.notes.append("took the matrix's columns to be in the order of its rows")
    return Sides(names, names), matrix


def _order(down: Sequence[str], across: Sequence[str]) -> list[int] | None:
    """Return the column of each row's node, or None if the names do not match.

    It allows for R, which writes `X1` for a column `1`, and dots for spaces.
    """
    for plain in (str, str.casefold, lambda name: re.sub(r"^X(?=\d)|[\W_]", "", name)):
        column_of = {plain(name): at for at, name in enumerate(across)}
        if len(column_of) == len(down) and column_of.keys() == set(map(plain, down)):
            return [column_of[plain(name)] for name in down]
    return None


def _is_numbering(names: Sequence[str]) -> bool:
    """Say whether the names only count up, as `V1`, `V2`, … or `0`, `1`, … do."""
    digits = [re.sub(r"\D", "", name) for name in names]
    return any(digits == [str(at + first) for at in range(len(names))] for first in (0, 1))
