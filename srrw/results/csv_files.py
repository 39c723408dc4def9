"""Writing a CSV file in which users' text stays text."""

import json
import re
from collections.abc import Iterable

Rows = Iterable[Iterable[object]]

_SEPARATOR = re.compile('[,;"]')
_FORMULA_SIGNS = "=+-@＝＋－＠"


def csv_text(rows: Rows) -> str:
    return "".join((",".join(map(_cell, row)) or '""') + "\n" for row in rows)


def _cell(value: object) -> str:
    if isinstance(value, bool | list | dict):
        return _quoted(json.dumps(value, default=str, ensure_ascii=False))
    if isinstance(value, int | float | None):
        return "" if value is None or value != value else str(value)
    # A spreadsheet may skip what is invisible, and takes what then starts like this for a formula.
    visible = (one for one in str(value) if one.isprintable() and one != " ")
    is_formula = isinstance(value, str) and next(visible, " ") in _FORMULA_SIGNS
    return _quoted("'" * is_formula + str(value))


def _quoted(text: str) -> str:
    """Put the text in quotes if a reader could end a cell or a row within it.

    Readers do that at more characters than Python's `csv` puts in quotes.
    """
    if text.isprintable() and not _SEPARATOR.search(text):
        return text
    return '"' + text.replace('"', '""') + '"'
