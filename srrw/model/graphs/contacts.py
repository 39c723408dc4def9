"""From the times that a source gives its edges to the steps in which each is up."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np

from srrw.errors import InputError, counted
from srrw.model.graphs.edges import Batch
from srrw.model.graphs.graph import Floats, Indices
from srrw.model.graphs.numbers import NumberReader, is_blank
from srrw.model.graphs.options import EdgeOptions
from srrw.model.graphs.times import (
    MAX_EXACT,
    NUMBER,
    TIME_OF_DAY,
    TimeReader,
    check_one_kind,
    resolution,
)
from srrw.model.graphs.walks.trace import MAX_PERIOD, Spans

ROUNDING_STEPS = 1e-6

_OF_A_LINK = r"(link|conn|connection)?[ _-]?"
_UP = re.compile(_OF_A_LINK + r"(up|(connect|add|start|open|join)(ed)?|on|begin|found|\+)")
_DOWN = re.compile(
    _OF_A_LINK + r"(down|(disconnect|end)(ed)?|(remove|delete|close)d?|off|stop|leave|left|lost|-)"
)
_STATE_TITLE = re.compile(r"(?i)(is.?)?(up|connected)|state|status|event")
_DURATION_TITLE = re.compile(r"(?i)duration|dauer|dur[eé]e|length|(\b|_)(dur|len)(\b|_)")
_SECONDS = {
    "ns|nanoseconds?": 1e-9,
    "[uμµ]s|microseconds?": 1e-6,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86_400.0,
}


class ContactList:
    def __init__(self, numbers: NumberReader, options: EdgeOptions) -> None:
        self._readers = defaultdict[str, TimeReader](lambda: TimeReader(numbers, options.day_first))
        self._step, self._first_time, self._unit = options.step, 0.0, ""
        self._states: str | None = None
        """The column that says whether an edge goes up or down, if there is one."""
        self._parts: list[tuple[Indices, Floats, Floats]] = []
        """An end is infinite while it is not known, and NaN where the edge goes down."""
        self._notes: dict[str, None] = {}
        self.has_overlaps = False

    def add(self, batch: Batch, titles: Sequence[str], keys: Indices, rows: Indices) -> Floats:
        """Add the contacts in these rows of the batch. `keys` tell their edges apart.

        Return when each row of the batch starts a contact, or NaN if it ends one.
        """
        if not self._parts:
            self._readers["times"].settle_order(chain.from_iterable(map(batch.column, titles)))
        starts, ends = self._read(batch, titles[0]), None
        kinds = self._readers["times"].kinds
        self._unit = "" if NUMBER in kinds else " s"
        if titles[1:]:
            starts, ends = self._with_second(batch, starts, *titles)
        if not self._parts:
            others = [title for title in batch.titles if title not in titles]
            self._states = next(
                (one for one in others if ends is None and self._has_states(batch, one)), None
            )
            for title in others if TIME_OF_DAY in kinds else ():
                if re.match(r"\d{4}[-/]\d|\d\d?[-/. ]\w+[-/. ]\d{4}", str(batch.column(title)[0])):
                    fix = f'try graph.time = ["{title}", "{titles[0]}"]'
                    fix = "write the date into both columns" if titles[1:] else fix
                    self._notes[f"times of day fold all days into one; {fix}"] = None
        if self._states:
            ends = np.where(_says_up(batch, self._states), np.inf, np.nan)
        ends = starts if ends is None else ends
        self._parts.append((keys, starts[rows], ends[rows]))
        return np.where(np.isnan(ends), np.nan, starts)

    def rows_by_edge(self, edge_keys: Indices) -> Indices:
        return np.bincount(self._edges(edge_keys), minlength=len(edge_keys))

    def in_steps(self, edge_keys: Indices) -> tuple[Spans, list[str]]:
        """Return the contacts as spans of steps, and notes for the user.

        A contact lasts every step that it touches.
        """
        edges = self._edges(edge_keys)
        starts = np.concatenate([starts for _, starts, _ in self._parts])
        ends = np.concatenate([ends for _, _, ends in self._parts])
        if self._states and not np.isnan(ends).any():
            self._states, ends = None, starts  # If no edge goes down, each row is a moment.
        if self._states:
            edges, starts, ends = _between_events(edges, starts, ends)
        elif (is_open := np.isinf(ends)).any():
            ends = np.where(is_open, max(starts.max(), ends[~is_open].max(initial=-np.inf)), ends)
            self._notes[
                f"{counted(int(is_open.sum()), 'contact')} with no end: up until the last time"
            ] = None
        if (largest := np.abs(starts).max()) > MAX_EXACT and (self._step or 0) < 1e-12 * largest:
            raise InputError(
                "its times have too many digits to tell so short a step. Set graph.step to "
                f"{1e-11 * largest:.0e} or more, or subtract the first time from all."
            )
        self._first_time = starts.min()
        ends = ends - self._first_time
        step = self._step = self._step or resolution(np.r_[starts - self._first_time, ends])
        if not ends.max() / step < MAX_PERIOD:
            raise InputError(
                f"the trace would last more than {MAX_PERIOD:,} steps. Raise graph.step."
            )
        if 0 < ends.max() < step * (1 - ROUNDING_STEPS):
            raise InputError(
                f"graph.step = {step:g} is longer than the whole trace, {ends.max():g}. Give it in "
                "the unit of the times; a spreadsheet's serial dates count days."
            )
        first, after = self.steps_of(starts), np.ceil(ends / step - ROUNDING_STEPS).astype(np.intp)
        trace = Spans.merged(edges, first, np.maximum(after, first + 1))
        steps = np.maximum(after - first, 1)
        self.has_overlaps = bool(steps.sum() > (trace.ends - trace.starts).sum() > len(steps))
        events = f", from the events in {self._states!r}" if self._states else ""
        return trace, [
            *self._notes,
            f"the trace has {counted(len(trace.starts), 'contact')}{events}, and repeats after "
            f"{counted(trace.period, 'step')} of {step:g}{self._unit} each (graph.step)",
        ]

    def steps_of(self, times: Floats) -> Indices:
        """Return the step of each time. Call `in_steps` first, unless the times are steps."""
        steps = (times - self._first_time) / (self._step or 1)
        return np.floor(np.maximum(steps, 0) + ROUNDING_STEPS).astype(np.intp)

    def _with_second(
        self, batch: Batch, starts: Floats, start_title: str, title: str
    ) -> tuple[Floats, Floats | None]:
        """Return the starts and any ends, from a column of durations, times of day or ends."""
        first_cell = str(batch.column(title)[0])
        is_dated = any(kind.startswith("a date") for kind in self._readers["times"].kinds)
        if _DURATION_TITLE.search(title):
            ends = starts + self._durations(batch, start_title, title)
        elif is_dated and re.match(r"\d\d?:\d\d", first_cell) and (starts % 86_400 == 0).all():
            clock = self._read(batch, title, "clock")
            check_one_kind({TIME_OF_DAY: first_cell} | self._readers["clock"].kinds)
            return starts + clock, None
        else:
            ends = self._read(batch, title, may_be_open=True)
        if (ends < starts).any():
            raise InputError(
                f"{batch.about(int((ends < starts).argmax()))} ends before it starts. "
                "graph.time takes the columns of the start and of the end, in that order. A column "
                "of durations needs the title duration."
            )
        return starts, ends

    def _durations(self, batch: Batch, start_title: str, title: str) -> Floats:
        """Return the durations in the unit of the starts, and note how they were read."""
        lengths = self._read(batch, title, "durations", may_be_open=True)
        of_starts = 1.0 if self._unit else _seconds_in_unit(start_title)
        if NUMBER not in self._readers["durations"].kinds:
            own, unit = 1.0, "hours:minutes, or hours:minutes:seconds"
        elif (own := _seconds_in_unit(title) or 0.0) and of_starts:
            unit = "seconds" if own == 1 else f"units of {own:g} s"
        else:
            own, unit = (
                of_starts or 1.0,
                "seconds" if self._unit else f"the unit of {start_title!r}",
            )
        self._notes[f"took {title!r} for how long a contact lasts, in {unit}"] = None
        return lengths * (own / (of_starts or own))

    def _has_states(self, batch: Batch, title: str) -> bool:
        counts = Counter(str(value).casefold() for value in batch.column(title))
        states = {word: _state(word, title) for word in counts}
        unknown = [word for word, state in states.items() if state is None]
        is_mostly_plain = 2 * (counts["up"] + counts["down"]) > counts.total()
        if is_mostly_plain or (True in states.values() and not unknown):
            return True
        if True in states.values() and (False in states.values() or _STATE_TITLE.fullmatch(title)):
            self._notes[
                f"took each row for a moment, since {title!r} has {unknown[0]!r:.40}; for events, "
                "write up and down"
            ] = None
        return False

    def _read(
        self, batch: Batch, title: str, reader: str = "times", *, may_be_open: bool = False
    ) -> Floats:
        times = self._readers[reader].read(values := batch.column(title))
        for edge in np.flatnonzero(~(np.abs(times) < 1e100)).tolist():
            if not (may_be_open and (is_blank(values[edge]) or str(values[edge]).lower() == "inf")):
                raise InputError(
                    f"{batch.about(edge)} has {values[edge]!r:.40} in {title!r}. Write a time as a "
                    "number, or as a date like 2024-05-31 14:30:00. A column of events is found "
                    "without being named."
                )
            times[edge] = np.inf
        return times

    def _edges(self, edge_keys: Indices) -> Indices:
        keys, order = np.concatenate([part[0] for part in self._parts]), np.argsort(edge_keys)
        return order[np.searchsorted(edge_keys[order], keys)]


def _state(word: str, title: str) -> bool | None:
    if _STATE_TITLE.fullmatch(title) and word in ("1", "0", "true", "false"):
        return word in ("1", "true")
    return True if _UP.fullmatch(word) else False if _DOWN.fullmatch(word) else None


def _seconds_in_unit(title: str) -> float | None:
    unit = re.findall(r"[^\W_]+", title.casefold())[1:][-1:]
    return next((one for key, one in _SECONDS.items() if re.fullmatch(key, "".join(unit))), None)


def _says_up(batch: Batch, title: str) -> list[bool]:
    words = [str(value).casefold() for value in batch.column(title)]
    states = {word: _state(word, title) for word in set(words)}
    for edge, word in enumerate(words):
        if states[word] is None:
            raise InputError(
                f"{batch.about(edge)} has {word!r:.40} in {title!r}. Write up or down."
            )
    return [bool(states[word]) for word in words]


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
