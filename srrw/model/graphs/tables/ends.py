"""Choosing the two columns that hold an edge's ends: on evidence, or not at all."""

import json
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NoReturn

from srrw.errors import InputError
from srrw.model.graphs.tables import evidence
from srrw.model.graphs.tables.columns import Values
from srrw.model.graphs.tables.table import CellTable, Rows
from srrw.model.graphs.tables.titles import MOST_TITLES, Naming, holds_no_names, named_pairs

Ends = tuple[int, int]

FIRST_TWO = (0, 1)
LEAD = 6.0
"""The points by which a pair must lead every other."""
USUAL_LEAD = 3.0
"""With less, taking the first two columns gets a note."""
FEW_ROWS = 4
"""So few hold no evidence."""
MOST_CELLS = 200_000
MOST_COMPARED, MOST_OFFERED = 24, 6

_NAMING_POINTS = {Naming.WEAK: 5, Naming.FAIR: 12, Naming.SURE: 24}
_ROW_TITLES = ("id", "no", "nr", "key", "#")


def choose_ends(
    table: CellTable,
    titles: Sequence[str],
    width: int,
    taken: Collection[int | None],
    *,
    is_suggested: bool,
) -> Ends:
    """Return the two columns that hold an edge's ends, or raise if nothing settles that.

    `taken` are the columns that the user has named for something else. If the user's options
    suggest the first two, those win unless others are well ahead.
    """
    step = 1 + len(table.sample.cells) * width // MOST_CELLS
    rows = Rows(table.sample.cells[::step], table.sample.lines[::step])
    codes: dict[str, int] = {}
    free = [at for at in range(min(width, MOST_TITLES)) if at not in taken]
    columns = {at: Values(rows.column(at), codes) for at in free if len(free) > 2}
    columns = {at: column for at, column in columns.items() if column.form != "mark"}
    if len(columns) <= 2:
        one, other = columns if len(columns) == 2 else (*free, width, width + 1)[:2]
        return (other, one) if (other, one) in named_pairs(titles) else (one, other)
    contest = _Contest(columns, titles, is_whole=table.is_whole and step == 1)
    close = contest.close_pairs()
    if len(close) > 1 and FIRST_TWO in close and (is_suggested or contest.favours_first_two()):
        if not contest.leads(FIRST_TWO, USUAL_LEAD):
            table.notes.append(
                "took columns 1 and 2 for the ends of an edge, though others fit too; "
                "graph.columns picks them"
            )
        return FIRST_TWO
    if len(close) > 1:
        _refuse(table, titles, close)
    return close[0]


class _Contest:
    def __init__(
        self, columns: dict[int, Values], titles: Sequence[str], *, is_whole: bool
    ) -> None:
        self._columns, self._titles, self._is_whole = columns, titles, is_whole
        self._named = {
            ends: naming
            for ends, naming in named_pairs(titles).items()
            if all(at in columns and columns[at].form != "date" for at in ends)
            and (self._shares(ends) or columns[ends[0]].form != "measure")
        }
        is_settled = any(map(self._is_beyond_doubt, self._named))
        others = (pair for pair in combinations(columns, 2) if pair[::-1] not in self._named)
        self._points = {
            ends: self._score(ends) for ends in (*self._named, *(() if is_settled else others))
        }
        self._ranked = sorted(self._points, key=self._points.__getitem__, reverse=True)

    def close_pairs(self) -> list[Ends]:
        """Return the best pair of columns, and those that it does not rule out."""
        best = self._ranked[0]
        close = [
            ends
            for ends in self._ranked[:MOST_COMPARED]
            if self._points[ends] > self._points[best] - LEAD
            or self._is_about(best, ends)
            or self._outweighs_titles(ends, best)
            or (ends == FIRST_TWO and not self._titles and self._is_star_of_names(ends))
        ]
        kept = sorted(close, key=lambda pair: (-self._named.get(pair, 0), pair))
        for pair in kept[::-1]:
            if any(self._adds_nothing(pair, ends) for ends in kept if ends != pair):
                kept.remove(pair)
        return [pair for pair in close if pair in kept]

    def leads(self, ends: Ends, points: float) -> bool:
        return (
            ends == self._ranked[0] and self._points[ends] - self._points[self._ranked[1]] >= points
        )

    def favours_first_two(self) -> bool:
        """Say whether a table with no header may have its ends first, as most tools write them.

        Of three columns, only a sorted first one speaks against that: it may be a time.
        """
        if self._titles or not {*FIRST_TWO} <= self._columns.keys():
            return False
        one, other = self._pair(FIRST_TWO)
        is_timed = one.is_sorted and len(one.cells) > FEW_ROWS and not evidence.is_star(one, other)
        if len(self._columns) == 3 and not is_timed:
            return True
        return evidence.is_flawless(one, other) or self._ranked[0] == FIRST_TWO

    def _score(self, ends: Ends) -> float:
        points = evidence.points_by_values(*self._pair(ends), is_whole=self._is_whole)
        if naming := self._named.get(ends):
            return points + _NAMING_POINTS[naming]
        return points + min(map(self._title_points, ends))

    def _title_points(self, at: int) -> float:
        if at >= len(self._titles):
            return 0
        if not self._titles[at] or holds_no_names(self._titles[at]):
            return -14
        return -4 * (self._titles[at].casefold() in _ROW_TITLES)

    def _is_beyond_doubt(self, ends: Ends) -> bool:
        """Say whether a pair with titles for ends is surely the ends, so no other need be scored.

        Titles alone are not enough: numbers under `from` and `to` may be years.
        """
        is_source = self._titles[ends[0]].casefold() in ("source", "src")
        is_name = self._columns[ends[0]].is_text or is_source
        return self._named[ends] is Naming.SURE and is_name and self._shares(ends)

    def _outweighs_titles(self, ends: Ends, best: Ends) -> bool:
        """Say whether `ends` stays in the running against a better pair that is not text.

        Two columns of text that share names are hardly ever anything but the ends.
        """
        is_text = all(column.is_text for column in self._pair(ends))
        if not is_text or self._columns[best[0]].is_text or {*ends} & {*best}:
            return False
        is_ruled_out = best in self._named and min(map(self._title_points, ends)) < 0
        return self._shares(ends) and not is_ruled_out and evidence.has_few_loops(*self._pair(ends))

    def _is_star_of_names(self, ends: Ends) -> bool:
        are_names = all(one.is_text or one.form == "whole" for one in self._pair(ends))
        return are_names and evidence.is_star(*self._pair(ends))

    def _adds_nothing(self, pair: Ends, ends: Ends) -> bool:
        return self._is_about(pair, ends) or evidence.are_same(self._pair(pair), self._pair(ends))

    def _is_about(self, pair: Ends, ends: Ends) -> bool:
        """Say whether `pair` only tells more about the nodes in `ends`, such as their labels."""
        may_be_ends = ends in self._named or self._shares(ends)
        is_apart = not {*pair} & {*ends}
        return is_apart and may_be_ends and evidence.describes(self._pair(ends), self._pair(pair))

    def _shares(self, ends: Ends) -> bool:
        return evidence.shares_names(*self._pair(ends))

    def _pair(self, ends: Ends) -> tuple[Values, Values]:
        return self._columns[ends[0]], self._columns[ends[1]]


def _refuse(table: CellTable, titles: Sequence[str], pairs: list[Ends]) -> NoReturn:
    row = [*table.sample.cells[0], *[""] * MOST_TITLES]

    def key(at: int) -> str | int:
        is_usable = at < len(titles) and titles[at] and titles.count(titles[at]) == 1
        return titles[at] if is_usable else at + 1

    offers = [
        f"graph.columns = {json.dumps([key(one), key(other)], ensure_ascii=False)} "
        f"for {row[one]!r:.30} to {row[other]!r:.30}"
        for one, other in pairs[:MOST_OFFERED]
    ]
    raise InputError(
        f"line {table.sample.lines[0]}: nothing settles which two columns are the ends of an edge. "
        f"Set {', or '.join(offers)}."
    )
