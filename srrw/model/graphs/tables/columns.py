"""What the values of one column look like."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from srrw.model.graphs.graph import Floats, Indices

FORM_VALUES = 100
EPOCH_SECONDS = 900_000_000
"""Counted in seconds since 1970, every time after 1998 is above this."""

_FORMS = {
    "whole": r"\d+",
    "measure": r"[-+−]?(\d*[.,]?\d+|\d+\.)([eE][-+]?\d+)?",
    "date": r"\d{4}[-/]\d\d[-/]\d\d([T ].*)?|\d\d?([-/.])\d\d?\2\d{4}( .*)?|\d\d?:\d\d(:[\d.]+)?",
    "port": r"(?i)(eth(ernet)?|en[sp]|swp|port|wlan|(gi|fa|te|et|ge|xe)[a-z-]*\d+/)\d[\d/.:]*",
    "keyword": r"(?i)up|down|true|false|yes|no|(un)?directed|conn|tcp|udp",
    "mark": r"[^\w]*",
}
_WHOLE_AS_FLOAT = re.compile(r"\d{1,18}\.0+|\d\.\d+e\+(0\d|1[0-4])")


class Values:
    def __init__(self, cells: Sequence[str], codes: dict[str, int]) -> None:
        """Give each cell a code. `codes` numbers the values of all the table's columns."""
        self.cells = cells
        spellings = dict.fromkeys(cells, 0)
        self.is_in_floats = all(map(_is_whole_as_float, spellings))
        """pandas writes whole numbers as 1.0 in a column that once had an empty cell."""
        self._values = [whole_text(one) for one in spellings] if self.is_in_floats else [*spellings]
        for spelling, value in zip(spellings, self._values, strict=True):
            spellings[spelling] = codes.setdefault(value, len(codes))
        self.codes: Indices = np.fromiter(map(spellings.__getitem__, cells), np.intp, len(cells))
        self.names: Indices = np.unique(list(spellings.values()))

    @cached_property
    def form(self) -> str:
        """Return the column's form: a key of `_FORMS`, or else its values' commonest shape.

        A shape is the order of letters, digits and marks in a value.
        """
        if 2 * self.cells.count("") > len(self.cells):
            return "mark"
        some = [value[:100] for value in self._values[:: 1 + len(self._values) // FORM_VALUES]]
        some = list(filter(None, some))
        for form, pattern in _FORMS.items():
            if sum(bool(re.fullmatch(pattern, value)) for value in some) >= 0.9 * len(some):
                return form
        shapes = (re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", value)) for value in some)
        return Counter(shapes).most_common(1)[0][0]

    @property
    def is_text(self) -> bool:
        return self.form not in _FORMS

    @cached_property
    def numbers(self) -> Floats | None:
        """Return the cells as numbers if they are all whole, or else None."""
        if self.form != "whole" or not all(v.isdecimal() and len(v) < 20 for v in self._values):
            return None
        return np.array(list(map(float, self.cells)))

    @property
    def is_unique(self) -> bool:
        return len(self.names) == len(self.cells)

    @cached_property
    def _steps(self) -> Floats:
        return np.diff(self.numbers) if self.numbers is not None else np.array([-1.0])

    @property
    def is_sorted(self) -> bool:
        return bool((self._steps >= 0).all()) and len(self.names) > 1

    @property
    def is_counter(self) -> bool:
        return bool((self._steps == 1).all())

    @cached_property
    def is_like_time(self) -> bool:
        """Whether the values look like seconds since 1970, or a clock read at a fixed interval."""
        if self.numbers is None or len(self.names) < 4:
            return False
        interval = math.gcd(*map(int, np.unique(self._steps)))
        return interval >= 5 or (self.is_sorted and self.numbers[0] > EPOCH_SECONDS)


def whole_text(cell: str) -> str:
    """Turn `1.0` and NumPy's `1.000e+00` into `1`. Any other cell stays as it is."""
    return str(int(float(cell))) if _is_whole_as_float(cell) else cell


def _is_whole_as_float(cell: str) -> bool:
    return bool(_WHOLE_AS_FLOAT.fullmatch(cell)) and float(cell).is_integer()
