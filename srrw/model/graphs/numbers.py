"""Numbers as people write them: 1.5, 1,5, 1 234,5 or 1,234.5."""

import math
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from srrw.errors import InputError
from srrw.model.graphs.graph import Floats

Decimal = Literal[".", ","]

_BLANKS = {"", "-", "none", "null", "nan", "nat", "na", "n/a", "#n/a", "<na>", "missing"}
_SPACERS = str.maketrans({"−": "-"} | dict.fromkeys(" \xa0\u202f\u2009'’"))
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def is_number(value: object) -> bool:
    if isinstance(value, str):
        return not (math.isnan(_read(value, ".")) and math.isnan(_read(value, ",")))
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def is_blank(value: object) -> bool:
    """Say whether a cell stands for no value, as spreadsheets, pandas, R and databases write it."""
    return str(value).strip().casefold() in _BLANKS


class NumberReader:
    """Reads a column in pieces. One decimal mark holds for all of it."""

    def __init__(self, chosen: Decimal | None, suggested: Decimal | None) -> None:
        self._mark = chosen
        self._suggested: Decimal = suggested or "."

    def read(self, values: Sequence[object]) -> Floats:
        """Return the values as floats, with NaN for a value that is not a number."""
        texts = [str(one) if isinstance(one, str) or is_number(one) else "" for one in values]
        distinct = list(dict.fromkeys(texts))
        self._mark = self._mark or self._find_mark(distinct)
        numbers = {text: _read(text, self._mark or ".") for text in distinct}
        return np.fromiter(map(numbers.__getitem__, texts), float, len(texts))

    def _find_mark(self, texts: list[str]) -> Decimal | None:
        """Return the decimal mark that the numbers use, or None if no number has one."""
        doubtful = []
        for text in texts:
            if "." in text or "," in text:
                with_point, with_comma = _read(text, "."), _read(text, ",")
                if math.isnan(with_point) != math.isnan(with_comma):
                    return "," if math.isnan(with_point) else "."
                doubtful += [] if math.isnan(with_point) else [text]
        if against := [text for text in doubtful if self._suggested not in text]:
            raise InputError(
                f"the number {against[-1]} could have a decimal mark or a thousands separator. "
                'Set graph.decimal to "." or ",".'
            )
        return self._suggested if doubtful else None


def _read(text: str, mark: str) -> float:
    text = text.translate(_SPACERS)
    if not _FORMS[mark].fullmatch(text):
        return math.nan
    return float(text.replace("," if mark == "." else ".", "").replace(",", "."))
