"""Excel workbooks, by openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from srrw.errors import InputError, suggest
from srrw.model.graphs.archives import check_unpacked_size
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.formats.xml import refuse_entities
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.tables.headers import MAX_TITLE_LINES, names_ends
from srrw.model.graphs.tables.layouts import from_table
from srrw.model.graphs.tables.table import CellTable, from_values

MAX_CELLS = 25_000_000

_OF_EDGES = re.compile(
    r"(?<![a-z])(edge|link|connection|branche?|line|arc|kanten?)(s|list)?(?![a-z])"
)
_OF_NODES = re.compile(r"(?<![a-z])(node|vert|device|bus|knoten|site)")


def parse(file: IO[bytes], options: ReadOptions) -> Draft:
    """Read the edges from the likeliest sheet of a workbook.

    That is one whose name or header speaks of edges, or else one whose ends share names.
    """
    found: list[tuple[int, Draft | InputError]] = []
    for title, table, sheets in _sheets(file, options.sheet):
        head = table.sample.cells[: MAX_TITLE_LINES + 1]
        has_ends = any(names_ends(table.sample.cells, at) for at in range(len(head)))
        is_named = has_ends or (_OF_EDGES.search(title.casefold()) and len(head[-1]) > 1)
        try:
            draft = from_table(table, options)[0]
        except InputError as error:
            where = f" That is in the sheet {title!r}; graph.sheet picks another." * (sheets > 1)
            found.append((0 if is_named else 2, InputError(f"{error}{where}")))
        else:
            if options.sheet is None and sheets > 1:
                note = f"read the sheet {title!r} of {sheets}; graph.sheet picks another"
                draft.notes.append(note)
            is_likely = not draft.end_columns or draft.edges.has_shared_names
            found.append((0 if is_named else 1 if is_likely else 2, draft))
        if is_named:
            break
    best = min(found, key=lambda one: one[0], default=(0, Draft(options)))[1]
    if isinstance(best, InputError):
        raise best
    return best


def _sheets(file: IO[bytes], wanted: str | None) -> Iterator[tuple[str, CellTable, int]]:
    """Yield the title and the table of each sheet that has rows, with the number of sheets."""
    import openpyxl

    try:
        _check_archive(file)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions that it drops.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {one.title: one for one in book.worksheets}
        if wanted is not None and wanted not in sheets:
            raise InputError(f"there is no sheet {wanted!r}. {suggest(wanted, sheets)}")
        for title in [wanted] if wanted else sorted(sheets, key=_unlikeliness):
            with warnings.catch_warnings(action="ignore"):
                table = from_values(_values(sheets[title]))
            if table.sample.cells:
                yield title, table, len(sheets)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook fails in openpyxl in many ways.
        raise InputError(
            f"it is not a whole xlsx workbook: {error!s:.200}. Save it again, or as CSV."
        ) from None


def _unlikeliness(title: str) -> tuple[bool, bool, bool]:
    title = title.casefold()
    return (
        title not in ("edges", "links"),
        not _OF_EDGES.search(title),
        bool(_OF_NODES.search(title)),
    )


def _check_archive(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            with archive.open(member) as inner:
                refuse_entities(inner)


def _values(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # Some writers state a wrong size.
    cells = 0
    for values in sheet.iter_rows(values_only=True):
        if (cells := cells + len(values) + 1) > MAX_CELLS:
            raise InputError(f"a sheet has more than {MAX_CELLS:,} cells, which is the limit.")
        yield () if values and str(values[0]).startswith("# ") else values
