"""Excel workbooks, by openpyxl."""

import io
import warnings
import zipfile
from typing import Any

from srrw.errors import InputError, suggest
from srrw.graphs.formats.delimited import Rows, tidy
from srrw.graphs.formats.xml import refuse_entities

MAX_UNPACKED_BYTES = 512 << 20
MAX_CELLS = 25_000_000


def read_rows(content: bytes, sheet: str | None) -> Rows:
    import openpyxl

    try:
        _check_archive(content)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions that it drops.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {one.title: one for one in book.worksheets}
            if sheet is not None and sheet not in sheets:
                raise InputError(f"there is no sheet {sheet!r}. {suggest(sheet, sheets)}")
            likely = sorted(sheets, key=lambda title: title.casefold() not in ("edges", "links"))
            for title in [sheet] if sheet else likely:
                if (rows := _rows(sheets[title])).cells:
                    break
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in openpyxl in many ways.
        raise InputError(
            f"it is not a whole xlsx workbook: {error!s:.200}. Save it again, or as CSV."
        ) from None
    if sheet is None and len(sheets) > 1:
        rows.notes.append(f"read the sheet {title!r} of {len(sheets)}; graph.sheet picks another")
    return rows


def _check_archive(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than {MAX_UNPACKED_BYTES >> 20} MB, which is the limit."
            )
        for member in archive.infolist():
            with archive.open(member) as file:
                refuse_entities(file)


def _rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # Some writers state a wrong size.
    rows, cells = Rows([], [], decimal="."), 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        if (cells := cells + len(values) + 1) > MAX_CELLS:
            raise InputError(f"a sheet has more than {MAX_CELLS:,} cells, which is the limit.")
        row = tidy([_text(value) for value in values])
        if row and not row[0].startswith("# "):
            rows.cells.append(row)
            rows.lines.append(number)
    return rows


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
