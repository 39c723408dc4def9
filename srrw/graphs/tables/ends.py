"""Choosing the two columns that hold an edge's ends: on evidence, or not at all."""

import json
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NoReturn

from srrw.errors import InputError
from srrw.graphs.tables.columns import Column
from srrw.graphs.tables.evidence import describes, points_by_values, shares_names
from srrw.graphs.tables.table import Rows, Table
from srrw.graphs.tables.titles import MOST_TITLES, Naming, holds_no_names, named_pairs

Ends = tuple[int, int]

LEAD = 6.0
"""The points by which a pair must lead every other."""
USUAL_LEAD = 3.0
"""For the first two of three columns, which is how most tools write a weighted graph. A table
of under twelve rows cannot gather that much, and needs less."""
FEW_ROWS = 4
"""So few hold no evidence, and the first two of three columns are taken with a note."""
MOST_CELLS = 200_000
MOST_OFFERED = 6

_NAMING_POINTS = {Naming.WEAK: 5, Naming.FAIR: 12, Naming.SURE: 24}
_ROW_TITLES = ("id", "no", "nr", "key", "#")


def choose_ends(
    table: Table,
    titles: Sequence[str],
    width: int,
    taken: Collection[int | None],
    *,
    is_suggested: bool,
) -> Ends:
    """`taken` are the columns that the user has named for something else.

    If the user's options suggest the first two, those win unless others are well ahead.
    """
    step = 1 + len(table.sample.cells) * width // MOST_CELLS
    rows = Rows(table.sample.cells[::step], table.sample.lines[::step])
    codes: dict[str, int] = {}
    free = [at for at in range(min(width, MOST_TITLES)) if at not in taken]
    columns = {at: Column(rows.column(at), codes) for at in free if len(free) > 2}
    columns = {at: column for at, column in columns.items() if column.form != "mark"}
    named = {ends: one for ends, one in named_pairs(titles).items() if not {*ends} & {*taken}}
    if len(columns) <= 2:
        one, other = columns if len(columns) == 2 else (*free, width, width + 1)[:2]
        return (other, one) if (other, one) in named else (one, other)
    points = _points(columns, titles, named, is_whole=table.is_whole and step == 1)
    ranked = sorted(points, key=points.__getitem__, reverse=True)
    is_plain = list(columns) == [0, 1, 2] and not titles
    if is_plain and len(rows.cells) <= FEW_ROWS and shares_names(columns[0], columns[1]):
        is_suggested = True
    is_usual = is_plain and ranked[0] == (0, 1)
    is_usual = is_usual and (columns[1].is_counter or not columns[0].is_counter)
    lead = min(USUAL_LEAD, len(rows.cells) / 4) if is_usual else LEAD
    close = [
        ends
        for ends in ranked[: 4 * MOST_OFFERED]
        if points[ends] > points[ranked[0]] - lead
        or (ends in named and _is_about(ranked[0], ends, columns))
    ]
    if is_suggested and (0, 1) in close:
        if len(close) > 1:
            table.notes.append(
                "took columns 1 and 2 for the ends of an edge, though others fit too; "
                "graph.columns picks them"
            )
        return 0, 1
    if len(close := _distinct(close, columns, named)) > 1:
        _refuse(table, titles, close)
    return close[0]


def _points(
    columns: dict[int, Column], titles: Sequence[str], named: dict[Ends, Naming], *, is_whole: bool
) -> dict[Ends, float]:
    named = {ends: naming for ends, naming in named.items() if {*ends} <= columns.keys()}
    is_settled = any(
        naming is Naming.SURE
        and shares_names(columns[one], columns[other])
        and columns[one].form != "date"
        for (one, other), naming in named.items()
    )
    others = [] if is_settled else [p for p in combinations(columns, 2) if p[::-1] not in named]
    return {
        (one, other): points_by_values(columns[one], columns[other], is_whole=is_whole)
        + (_NAMING_POINTS[naming] if (naming := named.get((one, other))) else 0)
        + (min(_title_points(titles, one), _title_points(titles, other)) if not naming else 0)
        for one, other in [*named, *others]
    }


def _title_points(titles: Sequence[str], at: int) -> float:
    if at >= len(titles):
        return 0
    if not titles[at] or holds_no_names(titles[at]):
        return -14
    return -4 * (titles[at].casefold() in _ROW_TITLES)


def _distinct(
    pairs: list[Ends], columns: dict[int, Column], named: dict[Ends, Naming]
) -> list[Ends]:
    """Without those that only say more about another pair's nodes, such as their labels."""
    kept = sorted(pairs, key=lambda pair: (-named.get(pair, 0), pair))
    for pair in kept[::-1]:
        if any(_is_about(pair, ends, columns) for ends in kept):
            kept.remove(pair)
    return [pair for pair in pairs if pair in kept]


def _is_about(pair: Ends, ends: Ends, columns: dict[int, Column]) -> bool:
    nodes, values = ((columns[one], columns[other]) for one, other in (ends, pair))
    return not {*pair} & {*ends} and shares_names(*nodes) and describes(nodes, values)


def _refuse(table: Table, titles: Sequence[str], pairs: list[Ends]) -> NoReturn:
    row = [*table.sample.cells[0], *[""] * MOST_TITLES]

    def key(at: int) -> str | int:
        return (
            titles[at]
            if at < len(titles) and titles.count(titles[at]) == 1 and titles[at]
            else at + 1
        )

    offers = [
        f"graph.columns = {json.dumps([key(one), key(other)], ensure_ascii=False)} "
        f"for {row[one]!r:.30} to {row[other]!r:.30}"
        for one, other in pairs[:MOST_OFFERED]
    ]
    raise InputError(
        f"line {table.sample.lines[0]}: nothing settles which two columns are the ends of an edge. "
        f"Set {', or '.join(offers)}."
    )
