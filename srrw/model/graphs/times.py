"""Times as people write them: numbers, dates in many forms, and times of day."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np
from dateutil import parser

from srrw.errors import InputError
from srrw.model.graphs.graph import Floats
from srrw.model.graphs.numbers import NumberReader

MAX_EXACT = 2**53
NUMBER, TIME_OF_DAY = "a number", "a time of day"

_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_TIME_OF_DAY = re.compile(r"(?i)(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?: ?([ap])m)?")


class TimeReader:
    """Reads numbers as they are, and dates as seconds. All times must be of one kind."""

    def __init__(self, numbers: NumberReader, day_first: bool | None = None) -> None:
        self.kinds: dict[str, object] = {}
        """Each with an example."""
        self._numbers, self._day_first = numbers, day_first

    def settle_order(self, values: Iterable[object]) -> None:
        """Find out from these values whether dates have the day first, unless that is known."""
        if self._day_first is None:
            texts = (value for value in values if isinstance(value, str))
            self._day_first = _is_day_first(list(filter(None, map(_YEAR_LAST.match, texts))))

    def read(self, values: Sequence[object]) -> Floats:
        """Return the values as times, with NaN for a value that is no time."""
        if isinstance(next(iter(values), None), timedelta | np.timedelta64):
            values = list(map(_as_clock, values))
        times = self._numbers.read(values)
        is_number = np.isfinite(times)
        if is_number.any():
            self.kinds.setdefault(NUMBER, values[int(is_number.argmax())])
        texts = [str(values[at])[:100] for at in np.flatnonzero(~is_number).tolist()]
        self.settle_order(texts)
        seconds = {text: self._seconds(text) for text in dict.fromkeys(texts)}
        times[~is_number] = [seconds[text] for text in texts]
        check_one_kind(self.kinds)
        return times

    def _seconds(self, text: str) -> float:
        if clock := _TIME_OF_DAY.fullmatch(text):
            self.kinds.setdefault(TIME_OF_DAY, text)
            hours = int(clock[1]) % 12 + 12 * (clock[4] in "pP") if clock[4] else int(clock[1])
            return 3600 * hours + 60 * int(clock[2]) + float(clock[3] or 0)
        iso = text
        if date := _YEAR_LAST.match(text):
            day, month = date.group(1, 3) if self._day_first else date.group(3, 1)
            iso = f"{date[4]}-{month:0>2}-{day:0>2}{text[date.end() :]}"
        try:
            moment = _moment(iso)
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, ArithmeticError, Warning):
            return math.nan
        self.kinds.setdefault(f"a date with{'' if moment.tzinfo else 'out'} a zone", text)
        return seconds


def check_one_kind(kinds: dict[str, object]) -> None:
    if len(kinds) > 1:
        examples = (f"{value!r:.40} is {kind}" for kind, value in kinds.items())
        raise InputError(f"its times differ in kind: {' and '.join(examples)}. Use one kind.")


def resolution(times: Floats) -> float:
    """Return the longest step of which all these times are multiples."""
    if (times % 1).any() or times.max() > MAX_EXACT:
        raise InputError(
            "its times are not whole numbers. Set graph.step to the time that a step takes."
        )
    return float(np.gcd.reduce(times.astype(np.int64)) or 1)


def _is_day_first(dates: list[re.Match[str]]) -> bool | None:
    if not dates:
        return None
    if any(date[2] == "." or int(date[1]) > 12 for date in dates):
        return True
    if any(int(date[3]) > 12 for date in dates):
        return False
    raise InputError(
        f"{dates[0][0]} may have the day or the month first. Set graph.day_first to true or false."
    )


def _as_clock(value: object) -> object:
    if not isinstance(value, timedelta | np.timedelta64) or value != value:
        return value
    minutes, seconds = divmod(float(np.timedelta64(value) / np.timedelta64(1, "s")), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _moment(text: str) -> datetime:
    text = re.sub(r"(?i)(UTC|GMT) ?(?=[+-]\d)", "", text)  # dateutil would take UTC+2 for the west.
    try:
        return datetime.fromisoformat(text.replace("/", "-").upper().removesuffix(" UTC"))
    except ValueError:
        # dateutil would guess the order of bare numbers, and fill in what is missing.
        if not re.search(r"^\d{4}[-/.](0?\d|1[0-2])[-/.]|(?i:[a-z]{3}.*\b\d{4}\b)", text):
            raise
    with warnings.catch_warnings(action="error"):  # It only warns of a zone that it does not know.
        one, other = (parser.parse(text, default=datetime(2000, at, at)) for at in (1, 3))
    if one != other:
        raise ValueError("a part of the date is missing")
    return one
