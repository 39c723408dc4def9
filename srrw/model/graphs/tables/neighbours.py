"""A table with a row for each node: its name, and then its neighbours."""

import re
from collections.abc import Callable
from typing import NamedTuple

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.tables.counts import DeclaredSizes, check_counts
from srrw.model.graphs.tables.table import CellTable

Splitter = Callable[[list[str]], list[str]]


def _split_at(pattern: str) -> Splitter:
    split = re.compile(pattern).split
    return lambda row: [
        name for cell in row for part in split(cell) if (name := part.strip(" []{}'\""))
    ]


_MARKS = r"[,;|]|:(?=\s|$|\[)|-+>"
_SPLITTERS: tuple[Splitter, ...] = (
    lambda row: list(filter(None, row)),
    _split_at(_MARKS),
    _split_at(rf"{_MARKS}|:|\s"),
    _split_at(rf"{_MARKS}|\s"),
)


class _Lists(NamedTuple):
    splitter: Splitter
    rows: list[list[str]]
    known: float
    """The share of the neighbours that have a row of their own."""

    @property
    def is_mutual(self) -> bool:
        pairs = {(row[0], other) for row in self.rows for other in row[1:]}
        return all(pair[::-1] in pairs for pair in pairs)

    @property
    def widths(self) -> set[int]:
        return set(map(len, self.rows))


def from_neighbours(
    table: CellTable, counts: DeclaredSizes | None, options: ReadOptions, *, is_forced: bool
) -> Draft | None:
    """Read each row as a node and its neighbours, or return None if edges are more likely."""
    lists = _best_lists(table, has_header=options.header, is_forced=is_forced)
    if lists is None or not (is_forced or _is_evident(lists, table)):
        return None
    if len(lists.rows) < len(table.sample.cells):
        table.notes.append(f"took line {table.sample.lines[0]} for a header")
        table.drop_rows(1)
    draft = Draft(options)
    draft.notes = [*table.notes, "took each row for a node and its neighbours"]
    for rows in table.pieces():
        for row, line in zip(map(lists.splitter, rows.cells), rows.lines, strict=True):
            for node in row[:1]:
                draft.add_node(node)
            for other in row[1:]:
                draft.add_edge(row[0], other, {}, line)
    draft.flush()
    for node in draft.edges.index:
        draft.add_node(node)
    if counts:
        check_counts(draft, counts)
    return draft


def number_rows_of_metis(table: CellTable, counts: DeclaredSizes) -> bool:
    """Put each node's number before its row if the table is in METIS's form, and say if it is.

    METIS gives the numbers of nodes and edges, and then only each node's neighbours.
    """
    cells = table.sample.cells
    if not table.is_whole or counts.numbers[:2] != [len(cells), sum(map(len, cells)) / 2]:
        return False
    numbered = [[str(node), *row] for node, row in enumerate(cells, start=1)]
    if is_mutual := _Lists(list, numbered, 1).is_mutual:
        cells[:] = numbered
    return is_mutual


def _best_lists(table: CellTable, *, has_header: bool | None, is_forced: bool) -> _Lists | None:
    """Split the rows into names with the splitter under which the most names recur.

    Of equally good splitters it takes the first, which is the gentlest.
    """
    cells = table.sample.cells
    if not is_forced and len({row[0] for row in cells}) < len(cells):
        return None
    trials = []
    has_spaced_names = not table.by_spaces and any(
        " " in "".join(_SPLITTERS[1](row)[:1]) for row in cells
    )
    for splitter in _SPLITTERS[: 2 if has_spaced_names else None]:
        rows = [splitter(row) or [""] for row in cells]
        below = {name for row in rows[1:] for name in row}
        if has_header or (has_header is None and len(rows) > 2 and below.isdisjoint(rows[0])):
            rows = rows[1:]
        nodes, others = {row[0] for row in rows}, [name for row in rows for name in row[1:]]
        if others and (is_forced or len(nodes) == len(rows) > 1):
            known = sum(name in nodes for name in others) / len(others)
            trials.append(_Lists(splitter, rows, known))
    return max(trials, key=lambda lists: lists.known, default=None)


def _is_evident(lists: _Lists, table: CellTable) -> bool:
    """Say whether the rows are clearly lists of neighbours. Raise if they could also be edges."""
    rows, widths = lists.rows, lists.widths
    if lists.known == 1 and 1 in widths and not table.ends_abruptly:
        return True  # An edge has two names, and networkx gives every node a row.
    if max(widths) <= 2:
        return False
    if any(len(set(row)) < len(row) for row in rows) and len(widths) < 3:
        return False
    if lists.known == 1 and (lists.is_mutual or (1 in widths and len(widths) > 2)):
        return True
    if len(widths) > 1:
        nodes = {name for row in rows for name in row[:2]}
        extras = [name in nodes for row in rows for name in row[2:]]
        may_be = sum(extras) >= len(extras) / 2 or (len(widths) > 2 and not table.is_whole)
    else:
        columns = list(zip(*rows, strict=True))
        may_be = lists.known == 1 and all(2 * len(set(one)) >= len(rows) for one in columns)
    if may_be:
        raise InputError(
            f"line {table.sample.lines[0]}: the rows could be lists of neighbours, or edges with "
            'more columns. Set graph.format = "neighbours", or the two columns of the ends, as in '
            "graph.columns = [1, 2]."
        )
    return False
