"""Writing a CSV file in which users' text stays text."""

import csv
import io
import json
from collections.abc import Iterable

Rows = Iterable[Iterable[object]]


def csv_text(rows: Rows) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, bool | list | dict):
        return json.dumps(value, default=str, ensure_ascii=False)
    if isinstance(value, float) and value != value:
        return None
    # A spreadsheet takes text that starts like this for a formula.
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
