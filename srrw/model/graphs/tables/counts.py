"""The numbers of nodes and edges that a table declares, in its first row or in a comment."""

import re
from typing import NamedTuple

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.numbers import is_number
from srrw.model.graphs.tables.headers import usual_width
from srrw.model.graphs.tables.table import CellTable

_IN_SNAP = re.compile(r"(?i)#\s*nodes: *(\d{1,18})\s+edges: *(\d{1,18})")


class DeclaredSizes(NamedTuple):
    line: int
    numbers: list[int]
    """Nodes, or nodes and edges, or the rows, columns and entries of a matrix."""

    @property
    def is_rectangular(self) -> bool:
        return len(self.numbers) == 3 and self.numbers[0] != self.numbers[1]


def take_counts(table: CellTable) -> DeclaredSizes | None:
    """Drop a first row or two that count the nodes or edges, and return those counts, if any.

    Such a row is told from an edge by its width, and by how its numbers fit the rows below.
    """
    cells, line = table.sample.cells, table.sample.lines[0]
    if len(cells) < 3 or not (numbers := _numbers(cells[0])) or len(numbers) > 3:
        return None
    rows = 1
    if len(numbers) == 1 and len(edges := _numbers(cells[1])) == 1:
        numbers, rows = numbers + edges, 2
    widths = {len(row) for row in cells[rows:]}
    if len(cells[0]) == 1:
        is_count = usual_width(cells[rows:]) > 1 and min(widths) > 1 and numbers[0] > 1
    elif len(numbers) == 2 and not any(is_number(cell) for row in cells[1:] for cell in row[:2]):
        is_count = numbers[0] > 1
    elif len(numbers) == 3 and len(cells[0]) in widths:
        is_count = numbers[2] >= len(cells) - 1 and _bounds(numbers[:2], cells[1:])
        is_count &= numbers[2] == len(cells) - 1 or (
            numbers[0] == numbers[1] and not table.is_whole
        )
    else:
        is_count = widths != {len(numbers)} and 2 * numbers[-1] >= len(cells) - 1
        is_count &= numbers[0] >= len({row[0] for row in cells[1:]}) and (
            len(widths) == 1 or numbers[0] == len(cells) - 1
        )
    if not is_count:
        return None
    table.drop_rows(rows)
    table.notes.append(
        f"took line {line} for a count of the nodes{' and edges' * (len(numbers) > 1)}"
    )
    return DeclaredSizes(line, numbers)


def check_counts(draft: Draft, counts: DeclaredSizes, *, is_two_mode: bool = False) -> None:
    nodes, listed = len(draft.nodes | draft.edges.index), draft.edges.listed
    declared = sum(counts.numbers[:2]) if is_two_mode else counts.numbers[0]
    if counts.numbers == [listed]:
        return
    if declared < nodes or (len(counts.numbers) > 1 and not _agrees(counts.numbers[-1], draft)):
        raise InputError(
            f"line {counts.line}: this looks like a count, {' '.join(map(str, counts.numbers))}, "
            f"but {nodes:,} nodes and {listed:,} edges follow. Check that the file is whole. To "
            "skip the line, set graph.header = true, and to read it as an edge, false."
        )
    if declared > nodes:
        draft.notes.append(f"it declares {declared:,} nodes, but its edges name only {nodes:,}")


def check_first_edge(draft: Draft, table: CellTable) -> None:
    """Raise or add a note if the first edge may really be a count of the nodes and edges.

    Such a count is as wide as an edge.
    """
    first, line = table.sample.cells[0], table.sample.lines[0]
    if len(numbers := _numbers(first)) != 2 or not _agrees(numbers[1], draft, but=1):
        return
    strays = sum(degree <= 1 for degree in draft.edges.degrees(list({*first})))
    nodes = len(draft.edges.index) - strays
    if not nodes <= numbers[0] <= 1.1 * nodes + (first[0] == first[1]) or draft.edges.listed < 3:
        return
    doubt = "the first row may be a count, with the numbers of nodes and edges, or be an edge"
    if strays:
        raise InputError(f"line {line}: {doubt}. Set graph.header to true to skip it, or to false.")
    draft.notes.append(f"{doubt}; to skip it, set graph.header = true")


def check_comments(draft: Draft, table: CellTable) -> None:
    """Add a note if a SNAP comment declares another number of nodes than the edges name.

    Only the nodes are compared, since SNAP's files count their edges in several ways.
    """
    for comment in table.comments:
        if (found := _IN_SNAP.match(comment)) and int(found[1]) != len(draft.edges.index):
            draft.notes.append(
                f"a comment declares {int(found[1]):,} nodes, but the edges name "
                f"{len(draft.edges.index):,}; check that the file is whole"
            )


def _numbers(row: list[str]) -> list[int]:
    return [int(cell) for cell in row] if all(re.fullmatch(r"[0-9]{1,18}", c) for c in row) else []


def _bounds(shape: list[int], cells: list[list[str]]) -> bool:
    """Say whether the rows could be entries of a matrix of this shape."""
    indices = [_numbers(row[:2]) for row in cells]
    return all(len(pair) == 2 for pair in indices) and all(
        0.9 * size <= max(pair[axis] for pair in indices) <= size
        or (shape[0] == shape[1] and max(map(max, indices)) == size)
        for axis, size in enumerate(shape)
    )


def _agrees(declared: int, draft: Draft, but: int = 0) -> bool:
    """Say whether `declared` counts the draft's edges, each of which may be listed twice."""
    return draft.edges.listed - but in (declared, 2 * declared)
