"""A table that can be read more than once, with a sample by which to judge it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

from srrw.model.graphs.numbers import Decimal

BLANKS = " \t\xa0\u200b\ufeff\u202f\u3000"


class Rows(NamedTuple):
    cells: list[list[str]]
    """No row is empty, or ends in an empty cell."""
    lines: list[int]
    """The line on which each row starts."""

    def column(self, at: int) -> list[str]:
        try:
            return list(map(itemgetter(at), self.cells))
        except IndexError:
            return [row[at] if at < len(row) else "" for row in self.cells]

    def where(self, is_kept: Callable[[list[str], int], bool]) -> "Rows":
        kept = [at for at, is_it in enumerate(map(is_kept, self.cells, self.lines)) if is_it]
        return Rows([self.cells[at] for at in kept], [self.lines[at] for at in kept])


@dataclass
class CellTable:
    sample: Rows
    """The first rows, and some from all over the rest."""
    all_rows: Callable[[], Iterator[Rows]] | None = None
    """None if the sample is the whole table."""
    by_spaces: bool = False
    decimal: Decimal | None = None
    ends_abruptly: bool = False
    titles: list[str] | None = None
    """Of the columns, if the format gives them in no row."""
    comments: list[str] = field(default_factory=list)
    """The lines of comment above the first row."""
    notes: list[str] = field(default_factory=list)
    _last_dropped_line: int = 0
    _margin: int = 0

    @property
    def is_whole(self) -> bool:
        return self.all_rows is None

    def pieces(self) -> Iterator[Rows]:
        """Yield all the rows that have not been dropped, in pieces."""
        for rows in self.all_rows() if self.all_rows else [self.sample]:
            if self.all_rows and rows.lines and rows.lines[0] <= self._last_dropped_line:
                rows = rows.where(lambda _, line: line > self._last_dropped_line)
            if self.all_rows and self._margin:
                rows = Rows([row[self._margin :] or row for row in rows.cells], rows.lines)
            if rows.cells:
                yield rows

    def drop_rows(self, count: int) -> None:
        self._last_dropped_line = self.sample.lines[count - 1]
        self.sample = Rows(self.sample.cells[count:], self.sample.lines[count:])

    def keep_rows(self, is_kept: Callable[[list[str], int], bool]) -> None:
        self.sample = self.sample.where(is_kept)
        if all_rows := self.all_rows:
            self.all_rows = lambda: (rows.where(is_kept) for rows in all_rows())

    def drop_empty_columns(self) -> None:
        """Drop the empty columns on the left: a spreadsheet's table need not start in the first."""
        cells = self.sample.cells
        if not cells[-1][0]:
            self._margin = min(next(at for at, cell in enumerate(row) if cell) for row in cells)
            self.sample = Rows([row[self._margin :] for row in cells], self.sample.lines)


def tidy(cells: list[str]) -> list[str]:
    cells = [cell.strip(BLANKS) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def from_values(rows: Iterable[Iterable[object]]) -> CellTable:
    """Build a table from a source that has values and not text, such as a workbook."""
    sample = Rows([], [])
    for number, values in enumerate(rows, start=1):
        if row := tidy(list(map(cell_text, values))):
            sample.cells.append(row)
            sample.lines.append(number)
    return CellTable(sample, decimal=".")
