"""A table with a row for each edge."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from srrw.errors import InputError, some, suggest
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.edges import Batch
from srrw.model.graphs.numbers import is_number
from srrw.model.graphs.options import Column, ReadOptions
from srrw.model.graphs.tables.adjacency import TWO_MODE_NOTE, TWO_MODE_PREFIXES
from srrw.model.graphs.tables.columns import Values, whole_text
from srrw.model.graphs.tables.counts import (
    DeclaredSizes,
    check_comments,
    check_counts,
    check_first_edge,
)
from srrw.model.graphs.tables.ends import Ends, choose_ends
from srrw.model.graphs.tables.headers import commented_header, repeats_as_header, usual_width
from srrw.model.graphs.tables.table import CellTable, Rows
from srrw.model.graphs.tables.titles import (
    MOST_TITLES,
    is_order_title,
    is_time_title,
    name_two_modes,
    named_pairs,
)

Tidier = Callable[[str], str]


def from_edge_list(
    table: CellTable, header: list[str] | None, counts: DeclaredSizes | None, options: ReadOptions
) -> Draft:
    if not table.sample.cells:
        return Draft(options)
    _refuse_tuples(table.sample)
    named = (*(options.columns or ()), options.weight, *options.time_columns, *options.link_columns)
    commented = commented_header(table, _width(table, None)) or []
    if not header and {*map(str.casefold, commented)} & {str(one).casefold() for one in named}:
        header = commented
    ends = choose_columns(table, header, options)
    titles = _titles(header or [], max(_width(table, header), max(ends) + 1))
    options = _by_title(options, header, titles)
    if not options.columns and (order := [titles[at] for at in ends if is_order_title(titles[at])]):
        raise InputError(
            f"this looks like a timetable or a list of routes, and {order[0]!r} is no node. "
            "Write a row for each edge, or set graph.columns."
        )
    if {titles[end] for end in ends} & {options.weight, *options.time_columns}:
        raise InputError("a column cannot be an end of the edges and a weight or a time as well.")
    others = {
        title: at
        for at, title in enumerate(titles[:MOST_TITLES])
        if at not in ends and (title in (options.weight, *named) or any(table.sample.column(at)))
    }
    is_two_mode = _is_two_mode(table, (titles[ends[0]], titles[ends[1]]), counts, ends, options)
    tidiers = _tidiers(table, ends, is_two_mode=is_two_mode)
    draft = Draft(options, decimal=table.decimal, directed=_is_directed(table))
    draft.notes, draft.end_columns = table.notes, (titles[ends[0]], titles[ends[1]])
    if not options.time_columns and (
        times := [one for one, at in others.items() if _is_time(table, one, at)]
    ):
        draft.notes.append(f"every edge is always up; graph.time could name {some(times, 4)}")
    shape = _Shape(table, is_vouched=bool(options.columns))
    for rows in table.pieces():
        if header and repeats_as_header(header) and header in rows.cells:
            rows = rows.where(lambda row, _: row != header)
        shape.check(rows)
        sources, targets = (_names(rows, at, tidiers[at]) for at in ends)
        draft.add_edges(Batch(sources, targets, list(others), _getter(rows, others), rows.lines))
    shape.finish()
    if counts:
        check_counts(draft, counts, is_two_mode=is_two_mode)
    elif options.header is None and not header:
        check_first_edge(draft, table)
    check_comments(draft, table)
    return draft


def _titles(header: list[str], width: int) -> list[str]:
    given = [*header, *[""] * width][:width]
    return [
        title if title and title not in given[:at] else f"column {at + 1}"
        for at, title in enumerate(given)
    ]


def _find(column: Column | None, header: list[str] | None) -> int | None:
    folded, wanted = [title.casefold() for title in header or ()], str(column).casefold()
    if isinstance(column, str) and wanted in folded:
        return folded.index(wanted)
    number = re.fullmatch(r"(?:column )?([1-9][0-9]{0,5})", wanted)
    return int(number[1]) - 1 if number else None


def _by_title(options: ReadOptions, header: list[str] | None, titles: list[str]) -> ReadOptions:
    """Return the options with titles in place of the numbers of the weight and time columns."""

    def title(column: Column) -> Column:
        return column if (at := _find(column, header)) is None or at >= len(titles) else titles[at]

    if options.weight is not None:
        options = replace(options, weight=title(options.weight))
    if times := [title(column) for column in options.time_columns]:
        options = replace(options, time=(times[0], times[1]) if times[1:] else times[0])
    return options


def _width(table: CellTable, header: list[str] | None) -> int:
    return min(max(len(header or ()), *map(len, table.sample.cells)), MOST_TITLES)


def choose_columns(table: CellTable, header: list[str] | None, options: ReadOptions) -> Ends:
    def position(column: Column) -> int:
        if (at := _find(column, header)) is None:
            hint = suggest(str(column), header) if header else "Count from 1."
            raise InputError(f"there is no column {column!r}. {hint}")
        return at

    if options.columns:
        if (ends := (position(options.columns[0]), position(options.columns[1])))[0] == ends[1]:
            raise InputError("graph.columns names one column twice. Name the two ends.")
        return ends
    if table.titles:
        return 0, 1
    width, taken = (
        _width(table, header),
        {
            _find(one, header)
            for one in (options.weight, *options.time_columns, *options.link_columns)
        },
    )
    if _konect_kind(table):
        return 0, 1
    titles = header or commented_header(table, width) or []
    if width > 2 and table.by_spaces:
        _Shape(table, is_vouched=False).check(table.sample)
    is_plain = not titles and (options.format == "edges" or options.weight == "weight")
    ends = choose_ends(table, titles, width, taken, is_suggested=is_plain)
    if ends != (0, 1) and ends not in named_pairs(titles):
        table.notes.append(
            f"took columns {ends[0] + 1} and {ends[1] + 1} for the ends of an edge; "
            "if that is wrong, set graph.columns"
        )
    return ends


def _konect_kind(table: CellTable) -> str | None:
    """Return the kind of graph that a KONECT file states in its first comment, or None."""
    found = re.match(r"(?i)%\s*(a?sym|bip)\b", "".join(table.comments[:1]))
    return found[1].lower() if found else None


def _is_time(table: CellTable, title: str, at: int) -> bool:
    column = Values(table.sample.column(at)[:1000], {})
    return (
        is_time_title(title) or column.form == "date" or (column.is_like_time and column.is_sorted)
    )


def _is_directed(table: CellTable) -> bool | None:
    declared = any(re.match(r"(?i)#\s*directed graph", comment) for comment in table.comments)
    declared |= any(cell.casefold() == "directed" for cell in table.sample.cells[0][2:])
    return declared or _konect_kind(table) == "asym" or None


def _is_two_mode(
    table: CellTable,
    titles: tuple[str, str],
    counts: DeclaredSizes | None,
    ends: Ends,
    options: ReadOptions,
) -> bool:
    if options.two_mode is not None:
        return options.two_mode
    if _konect_kind(table) == "bip":
        return True
    is_suspect = name_two_modes(*titles) or (counts and counts.is_rectangular)
    if is_suspect and not {*table.sample.column(ends[0])}.isdisjoint(table.sample.column(ends[1])):
        raise InputError(
            "its two ends may be two kinds of node that are numbered alike. Set "
            "graph.two_mode = true to keep them apart, or graph.two_mode = false."
        )
    return False


def _tidiers(table: CellTable, ends: Ends, *, is_two_mode: bool) -> dict[int, Tidier | None]:
    columns = {at: table.sample.column(at) for at in ends}
    is_whole = {at: all(map(str.isdecimal, names)) for at, names in columns.items()}
    tidiers: dict[int, Tidier | None] = dict.fromkeys(ends)
    if is_two_mode and not (table.is_whole and {*columns[ends[0]]}.isdisjoint(columns[ends[1]])):
        table.notes.append(TWO_MODE_NOTE)
        return {at: prefix.__add__ for at, prefix in zip(ends, TWO_MODE_PREFIXES, strict=True)}
    for at, other in (ends, ends[::-1]):
        first = columns[at][0]
        if all(map(_is_quoted, columns[at])):
            tidiers[at] = lambda name: name[1:-1] if _is_quoted(name) else name
        elif is_whole[other] and all(whole_text(name) != name for name in columns[at]):
            table.notes.append(
                f"took names such as {first} for {whole_text(first)}, as in the other column"
            )
            tidiers[at] = whole_text
    return tidiers


def _is_quoted(name: str) -> bool:
    return len(name) > 2 and name[0] + name[-1] in ("''", "“”")


def _names(rows: Rows, at: int, tidier: Tidier | None) -> Sequence[str]:
    names = rows.column(at)
    if "" in names or "\n" in "".join(names):
        row = next(row for row, name in enumerate(names) if not name or "\n" in name)
        raise InputError(
            f"line {rows.lines[row]}: an edge needs two names, on one line. If the file is whole, "
            "set graph.delimiter, graph.columns or graph.format."
        )
    return list(map(tidier, names)) if tidier else names


def _getter(rows: Rows, positions: dict[str, int]) -> Callable[[str], Sequence[str]]:
    return lambda title: rows.column(positions[title])


def _refuse_tuples(rows: Rows) -> None:
    if all(re.fullmatch(r"[(\[][^)\]]*", row[0]) for row in rows.cells):
        raise InputError(
            f"line {rows.lines[0]}: {rows.cells[0][0]!r:.40} looks like part of a tuple. "
            "Remove the brackets, or put names that hold them in quotes."
        )


class _Shape:
    """Checks that the rows are as wide as each other, where that matters."""

    def __init__(self, table: CellTable, *, is_vouched: bool) -> None:
        self._table, self._is_vouched = table, is_vouched
        self._usual = usual_width(table.sample.cells)
        self._widths: Counter[int] = Counter()
        self._last = 0, 0

    def check(self, rows: Rows) -> None:
        self._widths.update(widths := Counter(map(len, rows.cells)))
        self._last = (rows.lines[-1], len(rows.cells[-1])) if rows.cells else self._last
        if not self._table.by_spaces or self._is_vouched or widths.keys() <= {self._usual}:
            return
        names = {name for row in rows.cells for name in row[:2]}
        extras = {cell for row in rows.cells for cell in row[2:]}
        if not all(map(is_number, extras)) or (max(widths) > 3 and extras & names):
            line = rows.where(lambda row, _: len(row) != self._usual).lines[0]
            raise InputError(
                f"line {line}: lines differ in their number of words, so they may be names with "
                "spaces or lists of neighbours. Put such names in quotes, or set "
                'graph.format = "neighbours", graph.delimiter or graph.columns.'
            )

    def finish(self) -> None:
        (line, width), rows = self._last, self._widths.total()
        is_short = width < self._usual and self._widths[self._usual] == rows - 1 > 1
        if self._table.ends_abruptly and is_short:
            raise InputError(
                f"line {line}: the file stops in mid-row. Fetch the whole file, or end the line."
            )
        if self._table.by_spaces and len(self._widths) > 1 and min(self._widths) == 2:
            self._table.notes.append("only some lines have a third value, which is not a node")
