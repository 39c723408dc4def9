"""Telling a title and a header from the edges below them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, islice, pairwise

from srrw.model.graphs.numbers import is_number
from srrw.model.graphs.tables.columns import Values
from srrw.model.graphs.tables.evidence import points_by_values
from srrw.model.graphs.tables.table import CellTable, Rows
from srrw.model.graphs.tables.titles import MOST_TITLES, Naming, is_title_word, named_pairs

MAX_TITLE_LINES = 5
FORM_ROWS = 200


def skip_title(table: CellTable) -> None:
    cells = table.sample.cells
    head, usual = cells[: MAX_TITLE_LINES + 1], usual_width(cells)

    def is_title(at: int, row: list[str]) -> bool:
        if usual < 2 or all(map(is_number, row)):
            return False
        is_odd = table.by_spaces and len(row) not in (usual, usual - 1)
        # A list of neighbours has rows of any length, but their names recur.
        recurring = sum(_recurs(cells, at, [cell]) for cell in row[:20])
        is_about_nodes = _recurs(cells, at, row[:1]) or 2 * recurring >= min(len(row), 20) > 1
        is_about_nodes |= all(other[0].endswith(":") for other in head)
        return (is_odd or len(list(filter(None, row))) < 2) and not is_about_nodes

    titles = next((at for at, row in enumerate(head) if not is_title(at, row)), 0)
    for at in range(titles + 1, len(head)):
        if names_ends(cells, at) and not _recurs(cells, at - 1, head[at - 1][:2]):
            titles = at
    if titles:
        table.notes.append(f"skipped the title above line {table.sample.lines[titles]}")
        table.drop_rows(titles)


def usual_width(cells: list[list[str]]) -> int:
    widths = Counter(map(len, cells[:FORM_ROWS][::-1]))
    return widths.most_common(1)[0][0] if widths else 0


def names_ends(cells: list[list[str]], at: int = 0) -> bool:
    """Say whether a row has titles for two ends, and not nodes that are really called u and v."""
    row = cells[at]
    return any(
        not _recurs(cells, at, [row[one], row[other]] if naming is Naming.SURE else row)
        and not (_is_numbered_alike(cells, at, one) or _is_numbered_alike(cells, at, other))
        for (one, other), naming in named_pairs(row).items()
        if naming > Naming.WEAK
    )


def _is_numbered_alike(cells: list[list[str]], at: int, column: int) -> bool:
    """Say whether a cell is numbered like another in its column, as `site 1` is like `site 7`."""
    stem = (title := cells[at][column]).rstrip("0123456789")
    others = (cell for row in cells[:FORM_ROWS] for cell in row[column : column + 1])
    return any(
        cell != title != stem != cell and cell.rstrip("0123456789") == stem for cell in others
    )


def take_header(table: CellTable, given: bool | None) -> list[str] | None:
    first = table.sample.cells[0]
    if not (_is_header(table) if given is None else given):
        return None
    table.drop_rows(1)
    if repeats_as_header(first):
        table.sample = table.sample.where(lambda row, _: row != first)
    if table.sample.cells and not any(map(str.isalnum, "".join(table.sample.cells[0][:2]))):
        table.notes.append(f"skipped line {table.sample.lines[0]}, which names no node")
        table.drop_rows(1)
    return ["", *first] if _is_above_row_numbers(first, table) else first


def _is_above_row_numbers(header: list[str], table: CellTable) -> bool:
    """Say whether the header is short by one because R gave its row numbers no title."""
    cells = table.sample.cells
    if usual_width(cells) != len(header) + 1 or len(header) < 2:
        return False
    numbers = [int(row[0]) for row in cells[:FORM_ROWS] if re.fullmatch(r"[0-9]{1,9}", row[0])]
    if len(numbers) < len(cells[:FORM_ROWS]) or any(a >= b for a, b in pairwise(numbers)):
        return False
    rows, codes = Rows(cells[:20_000], []), dict[str, int]()
    first, second, third = (Values(rows.column(at), codes) for at in range(3))
    as_it_is, shifted = (
        points_by_values(*pair, is_whole=len(cells) <= 20_000 and table.is_whole)
        for pair in ((first, second), (second, third))
    )
    return shifted > as_it_is - 2


def repeats_as_header(header: list[str]) -> bool:
    """Say whether a later copy of the header is a header too, as in files that were joined.

    A row that equals an all-numeric header may be a real edge.
    """
    return not all(map(is_number, header))


def commented_header(table: CellTable, width: int) -> list[str] | None:
    """Return the columns' titles from the last comment, where SNAP and NumPy put them, or None."""
    last = "".join(table.comments[-1:]).lstrip('#%/" \t')
    words = last.replace(",", " ").replace(";", " ").split()
    return words if len(words) == width and named_pairs(words) else None


def _is_header(table: CellTable) -> bool:
    cells, line = table.sample.cells, table.sample.lines[0]
    first, below = cells[0], cells[1:FORM_ROWS]
    if (len(first) > 2 and not first[0]) or names_ends(cells):
        return True
    if not below:
        return False
    words = [cell for cell in first if not is_number(cell)]
    if not words:
        return _is_pandas_header(table)
    numbers = [cell for cell in first[:MOST_TITLES] if is_number(cell)]
    if _recurs(cells, 0, words) or (len(numbers) > 1 and _recurs(cells, 0, numbers)):
        return False
    is_header = not first[0] or any(map(is_title_word, words)) or _differs_in_form(first, below)
    titled = (at for at, _ in named_pairs(first) if len(first[at]) > 1 and not numbers)
    is_header |= any(not _is_numbered_alike(cells, 0, at) for at in titled)
    is_header &= not _recurs(cells, 0, first[:2]) or len(words) > 1
    took, other = ("a header", "false") if is_header else ("an edge", "true")
    table.notes.append(f"took line {line} for {took}; if that is wrong, set graph.header = {other}")
    return is_header


def _is_pandas_header(table: CellTable) -> bool:
    cells, line = table.sample.cells, table.sample.lines[0]
    if cells[0] != [str(at) for at in range(len(cells[0]))] or len(cells[0]) < 2:
        return False
    if not any(is_number(cell) for row in cells[1:FORM_ROWS] for cell in row[:2]):
        table.notes.append(f"took line {line} for pandas' default header")
        return True
    if not _recurs(cells, 0, ["0"]) or (len(cells[0]) > 2 and not table.by_spaces):
        table.notes.append(
            f"took line {line} for an edge, but the first row may be pandas' default header; "
            "then set graph.header = true"
        )
    return False


def _recurs(cells: list[list[str]], at: int, names: Iterable[str]) -> bool:
    """Say whether a row after `at`, other than a repeat of it, has one of these names."""
    later = (row for row in islice(cells, at + 1, None) if row != cells[at])
    return not ({*names} - {""}).isdisjoint(chain.from_iterable(later))


def _differs_in_form(row: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Say whether some cell differs in form from all below it, as a word above numbers does."""
    for column, cell in enumerate(row[:MOST_TITLES]):
        below = {_form(other[column]) for other in others if column < len(other)}
        if (
            below
            and _form(cell) not in below
            and not is_number(cell)
            and (len(below) == 1 or len(others) > 5 * len(below))
        ):
            return True
    return False


def _form(cell: str) -> str:
    if is_number(cell):
        return "number"
    kinds = {
        "digit" if c.isdigit() else "upper" if c.isupper() else "lower"
        for c in cell[:100]
        if c.isalnum()
    }
    return " ".join(sorted(kinds)) + " short" * (len(cell) == 1)
