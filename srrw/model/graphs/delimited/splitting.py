"""From lines of text to rows of cells, given the delimiter."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import compress, count

from srrw.errors import InputError
from srrw.model.graphs.tables.table import BLANKS, Rows, tidy
from srrw.model.graphs.text import Block

COMMENT_MARKS = ("#", "%", "//")
PIECE_CELLS = 100_000

_COMMENT = re.compile(f'[{BLANKS}"]*(#|%|//)')
_WORD = re.compile(r"""\s*(?:"([^"]*)"|'([^"]*?)'(?!\S))?(\S*)""")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def split_at_spaces(blocks: Iterable[Block]) -> Iterator[Rows]:
    for first_line, text in blocks:
        lines = text.replace("\u200b", "").replace("\ufeff", "").split("\n")
        split = list(map(str.split, lines))
        if any(mark in text for mark in (*COMMENT_MARKS, '"', "'")):
            special = re.compile(r"[#%\"']|//").search
            for index, line in enumerate(lines):
                if special(line):
                    split[index] = _split_with_care(line, first_line + index)
        yield Rows(list(filter(None, split)), list(compress(count(first_line), split)))


def _split_with_care(line: str, number: int) -> list[str]:
    if line.lstrip().startswith(COMMENT_MARKS):
        return []
    cells: list[str] = []
    for double, single, bare in _WORD.findall(line.rstrip())[:-1]:
        is_bare = not (double or single)
        if is_bare and len(cells) >= 2 and bare.startswith(COMMENT_MARKS):
            break
        if is_bare and bare.startswith('"'):
            raise InputError(f"line {number}: a quote is not closed. Close it.")
        cells.append(double + single + bare)
    return tidy(cells)


def split_at(delimiter: str, blocks: Iterable[Block]) -> Iterator[tuple[Rows, set[int]]]:
    """Yield the rows in pieces, each with the numbers of its lines that start like a comment."""
    marked: set[int] = set()
    numbers: list[int] = []
    blanks, has_blanks = BLANKS.replace(delimiter, ""), False

    def lines() -> Iterator[str]:
        nonlocal has_blanks
        for first_line, text in blocks:
            has_blanks = has_blanks or '"' in text or any(blank in text for blank in blanks)
            may_have_comments = any(mark in text for mark in COMMENT_MARKS)
            for number, line in enumerate(text.split("\n"), start=first_line):
                numbers.append(number)
                if may_have_comments and is_comment(line):
                    marked.add(number)
                    # A lone quote in a comment must not swallow the lines after it.
                    line = line.replace('"', "") if line.count('"') % 2 else line
                yield f"{line}\n"

    rows, size = Rows([], []), 0
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if cells := tidy(cells) if has_blanks or not cells or not cells[-1] else cells:
                rows.cells.append(cells)
                rows.lines.append(numbers[0])
            numbers.clear()
            if (size := size + len(cells) + 1) > PIECE_CELLS:
                yield rows, marked
                rows, size, marked = Rows([], []), 0, set()
    except csv.Error as error:
        raise InputError(
            f"line {numbers[0]}: {error}. Look for a quote that is not closed."
        ) from None
    yield rows, marked


def without_comments(rows: Rows, marked: set[int], is_named: Callable[[str], bool]) -> Rows:
    """Return the rows without comments, whether those fill a line or end one.

    A name may start with # too. Such a row is an edge if another column has the name.
    """
    if marked:
        rows = rows.where(
            lambda row, line: (
                line not in marked
                or (len(row) > 1 and row[0][1:2].isalnum() and row[1].startswith("#"))
                or (len(row) > 1 and " " not in row[0][:2] and is_named(row[0]))
            )
        )
    if commented := [row for row in rows.cells if " #" in row[-1]]:
        names = {name for row in rows.cells for name in row[:2]}
        for row in commented:
            before = row[-1].partition(" #")[0].rstrip()
            is_a_name = row[-1] in names and any(row[-1] in other[:-1] for other in commented[:99])
            if not is_a_name and (len(row) > 2 or before in names or " # " in row[-1]):
                row[-1] = before
    return rows
