"""From the times that a source gives its edges to the steps in which each is up."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from srrw.errors import InputError, counted
from srrw.model.graphs.edges import Batch
from srrw.model.graphs.graph import Floats, Indices
from srrw.model.graphs.numbers import NumberReader
from srrw.model.graphs.walks.trace import MAX_PERIOD, Spans

ROUNDING_STEPS = 1e-6
MAX_EXACT = 2**53

_DAY_FIRST = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})")
_TIME_OF_DAY = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


class TimeReader:
    """Reads numbers as they are, and dates as seconds. All times must be of one kind."""

    def __init__(self, numbers: NumberReader) -> None:
        self._numbers = numbers
        self._kinds: dict[str, object] = {}

    @property
    def unit(self) -> str:
        return "" if "a number" in self._kinds else " s"

    def read(self, values: Sequence[object]) -> Floats:
        """Return the values as times, with NaN for a value that is no time."""
        times = self._numbers.read(values)
        is_number = np.isfinite(times)
        if is_number.any():
            self._kinds.setdefault("a number", values[int(is_number.argmax())])
        texts = [str(values[at]) for at in np.flatnonzero(~is_number).tolist()]
        seconds = {text: self._seconds(text) for text in dict.fromkeys(texts)}
        times[~is_number] = [seconds[text] for text in texts]
        if len(self._kinds) > 1:
            examples = (f"{value!r:.40} is {kind}" for kind, value in self._kinds.items())
            raise InputError(f"its times differ in kind: {' and '.join(examples)}. Use one kind.")
        return times

    def _seconds(self, text: str) -> float:
        if clock := _TIME_OF_DAY.fullmatch(text):
            self._kinds.setdefault("a time of day", text)
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
        iso = _DAY_FIRST.sub(lambda day: f"{day[3]}-{day[2]:0>2}-{day[1]:0>2}", text)
        try:
            moment = datetime.fromisoformat(iso.replace("/", "-").upper().removesuffix(" UTC"))
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            return math.nan
        self._kinds.setdefault(f"a date with{'' if moment.tzinfo else 'out'} a zone", text)
        return seconds


class ContactList:
    def __init__(self, numbers: NumberReader) -> None:
        self._times = TimeReader(numbers)
        self._states: str | None = None
        """The column that says whether an edge goes `up` or `down`, if there is one."""
        self._parts: list[tuple[Indices, Floats, Floats]] = []

    def add(self, batch: Batch, titles: Sequence[str], keys: Indices, rows: Indices) -> None:
        """Add the contacts in these rows of the batch. `keys` tell their edges apart."""
        starts, *others = (self._read(batch, title) for title in titles)
        ends = others[0] if others else starts
        if (ends < starts).any():
            raise InputError(
                f"{batch.about(int((ends < starts).argmax()))} ends before it starts. "
                "graph.time takes the columns of the start and of the end, in that order."
            )
        if not (others or self._parts):
            self._states = next((one for one in batch.titles if _has_states(batch, one)), None)
        if self._states:
            ends = np.where(_says_up(batch, self._states), np.inf, np.nan)
        self._parts.append((keys, starts[rows], ends[rows]))

    def rows_by_edge(self, edge_keys: Indices) -> Indices:
        return np.bincount(self._edges(edge_keys), minlength=len(edge_keys))

    def in_steps(self, edge_keys: Indices, step: float | None) -> tuple[Spans, str]:
        """Return the contacts as spans of steps, and a note for the user.

        A contact lasts every step that it touches.
        """
        edges = self._edges(edge_keys)
        starts = np.concatenate([starts for _, starts, _ in self._parts])
        ends = np.concatenate([ends for _, _, ends in self._parts])
        if self._states and not np.isnan(ends).any():
            self._states, ends = None, starts  # With no `down`, each row is a moment.
        if self._states:
            edges, starts, ends = _between_events(edges, starts, ends)
        if (largest := np.abs(starts).max()) > MAX_EXACT and (step or 0) < 1e-12 * largest:
            raise InputError(
                "its times have too many digits to tell so short a step. Set graph.step to "
                f"{1e-11 * largest:.0e} or more, or subtract the first time from all."
            )
        starts, ends = starts - starts.min(), ends - starts.min()
        step = step or _resolution(np.r_[starts, ends])
        if not ends.max() / step < MAX_PERIOD:
            raise InputError(
                f"the trace would last more than {MAX_PERIOD:,} steps. Raise graph.step."
            )
        first = np.floor(starts / step + ROUNDING_STEPS).astype(np.intp)
        after = np.ceil(ends / step - ROUNDING_STEPS).astype(np.intp)
        trace = Spans.merged(edges, first, np.maximum(after, first + 1))
        events = f", from the events in {self._states!r}" if self._states else ""
        return trace, (
            f"the trace has {counted(len(trace.starts), 'contact')}{events}, and repeats after "
            f"{counted(trace.period, 'step')} of {step:g}{self._times.unit} each (graph.step)"
        )

    def _read(self, batch: Batch, title: str) -> Floats:
        times = self._times.read(values := batch.column(title))
        if not (is_time := np.abs(times) < 1e100).all():
            edge = int(is_time.argmin())
            raise InputError(
                f"{batch.about(edge)} has {values[edge]!r:.40} in {title!r}. Write a time as a "
                "number, or as a date like 2024-05-31 14:30:00."
            )
        return times

    def _edges(self, edge_keys: Indices) -> Indices:
        keys, order = np.concatenate([part[0] for part in self._parts]), np.argsort(edge_keys)
        return order[np.searchsorted(edge_keys[order], keys)]


def _has_states(batch: Batch, title: str) -> bool:
    states = sum(str(value).casefold() in ("up", "down") for value in batch.column(title))
    return 2 * states > len(batch.sources)


def _says_up(batch: Batch, title: str) -> list[bool]:
    words = [str(value).casefold() for value in batch.column(title)]
    for edge, word in enumerate(words):
        if word not in ("up", "down"):
            raise InputError(
                f"{batch.about(edge)} has {word!r:.40} in {title!r}. Write up or down."
            )
    return [word == "up" for word in words]


def _between_events(edges: Indices, times: Floats, ends: Floats) -> tuple[Indices, Floats, Floats]:
    """Turn `up` and `down` events into contacts, and return their edges, starts and ends.

    An edge is up from each `up` to its next event, and before a first event that is `down`.
    """
    order = np.lexsort((times, edges))
    edges, times, ends = edges[order], times[order], ends[order]
    is_first = np.r_[True, edges[1:] != edges[:-1]]
    following = np.where(np.roll(is_first, -1), times.max(), np.roll(times, -1))
    is_down = np.isnan(ends)
    starts = np.where(is_down, times.min(), times)
    ends = np.where(is_down, times, np.where(np.isinf(ends), following, ends))
    kept = is_first | ~is_down
    return edges[kept], starts[kept], ends[kept]


def _resolution(times: Floats) -> float:
    if (times % 1).any() or times.max() > MAX_EXACT:
        raise InputError(
            "its times are not whole numbers. Set graph.step to the time that a step takes."
        )
    return float(np.gcd.reduce(times.astype(np.int64)) or 1)
