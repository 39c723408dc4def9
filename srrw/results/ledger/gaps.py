"""What a free-mode monitor has missed: times when it was disconnected, and missing reports."""

import math
from collections.abc import Iterator

from msgspec import Struct, field

from node_daemon.core.messages import EventCounts, Report

MAX_SENDERS = 50_000
MAX_HOLES = 1000
RESYNC_STEPS = 4


class _Hole(Struct, array_like=True):
    """Reports of one sender that have not come, and were made between two times."""

    ranges: list[tuple[int, int]]
    """Their sequence numbers, first and last."""
    events: EventCounts
    since: float
    until: float
    in_gap: bool
    """Whether a gap explains the hole. If not, all steps from `since` to `until` are unknown."""
    kept: int = 0


class _Sender(Struct, array_like=True):
    expected: int
    events: EventCounts
    time: float
    holes: list[_Hole]
    kept: int = 0


class GapTracker(Struct):
    senders: dict[str, _Sender] = {}
    with_holes: set[str] = set()
    gaps: list[tuple[float, float]] = []
    disconnected: bool = field(default=False, name="deaf")
    last_heard: float = field(default=0.0, name="last_sound")
    """The last time at which the monitor's connection is known to have worked."""
    steady_since: float = -1.0
    """The end of the latest gap."""
    first_gap_end: float = -1.0
    missing_reports: int = 0
    subscribed_at: float | None = None
    """When the latest gap began to close."""

    def listen(self, time: float, resync_slots: float, *, first: bool) -> None:
        """Note that the monitor has subscribed, and will hear from all tokens in `resync_slots`."""
        self.disconnected = False
        if resync_slots:
            self.subscribed_at = time
            self.steady_since = time + resync_slots
            self.gaps.append((self.last_heard, self.steady_since))
            if first:
                self.first_gap_end = self.steady_since

    def add_gap(self, since: float, until: float) -> None:
        self.gaps.append((since, until))
        self.steady_since, self.subscribed_at = max(self.steady_since, until), None

    def allow_for(self, latency: float, time: float) -> None:
        """Lengthen the latest gap if, at this latency, the tokens take longer to find.

        A monitor learns only after subscribing that they are slow.
        """
        if self.subscribed_at is None or not self.gaps:
            return
        until = self.subscribed_at + RESYNC_STEPS * latency
        if until > max(time, self.steady_since):
            if self.first_gap_end == self.steady_since:
                self.first_gap_end = until
            self.steady_since, self.gaps[-1] = until, (self.gaps[-1][0], until)

    def note_time(self, time: float) -> None:
        # A connection can break unnoticed, so after the first report only reports prove it works.
        if not self.disconnected and not self.senders:
            self.last_heard = time

    def is_new(self, report: Report, time: float) -> bool:
        if not self.disconnected:  # Reports can overtake the word that the monitor has subscribed.
            self.last_heard = time
        meter, sequence = report.traffic.meter, report.sequence
        sender = self.senders.pop(meter, None) or self._meet(report, time)
        self.senders[meter] = sender
        if sequence < sender.expected:
            return self._fill(sender, report)
        if sequence > sender.expected:
            unheard = report.events - EventCounts.of(report.visits, report.removed) - sender.events
            in_gap = self.disconnected or sender.time < self.steady_since
            ranges, kept = [(sender.expected, sequence - 1)], report.kept_total - len(report.kept)
            sender.holes.append(
                _Hole(ranges, unheard, sender.time, time, in_gap, kept - sender.kept)
            )
            del sender.holes[:-MAX_HOLES]
            self.with_holes.add(meter)
            self.missing_reports += sequence - sender.expected
        sender.expected, sender.events, sender.time = sequence + 1, report.events, time
        sender.kept = report.kept_total
        return True

    def is_known(self, step: int) -> bool:
        """Say whether the monitor has all the reports needed for the population at this step."""
        if self.disconnected and step >= math.floor(self.last_heard):
            return False
        if any(math.floor(since) <= step <= until for since, until in self.gaps):
            return False
        return not any(
            not hole.in_gap and hole.since - 1 < step <= hole.until + 2 for hole in self._holes()
        )

    def has_hole_after(self, time: float) -> bool:
        return any(hole.until > time for hole in self._holes() if not hole.in_gap)

    def gap_start_between(self, after: float, before: float) -> float | None:
        """Return the start of the first gap that began between these times, if any did."""
        starts = [since for since, _ in self.gaps] + [self.last_heard] * self.disconnected
        return min((start for start in starts if after < start < before), default=None)

    def gap_goes_on(self, step: int, after: float) -> bool:
        """Say whether this step lies in a gap that has not ended by the time `after`."""
        if self.disconnected and step >= math.floor(self.last_heard):
            return True
        return any(
            math.floor(since) <= step <= until and until > after for since, until in self.gaps
        )

    def claim_unheard(self, first_step: int, last_step: int) -> tuple[EventCounts, int]:
        """Return the events and the kept tokens in the holes that overlap these steps, once."""
        unheard, kept = EventCounts(), 0
        for hole in self._holes():
            if hole.since <= last_step and hole.until >= first_step:
                unheard, hole.events = unheard + hole.events, EventCounts()
                kept, hole.kept = kept + max(0, hole.kept), 0
        return unheard, kept

    def forget_before(self, step: int) -> None:
        self.gaps = [gap for gap in self.gaps if gap[1] >= step]
        for meter in list(self.with_holes):
            sender = self.senders[meter]
            sender.holes = [hole for hole in sender.holes if hole.until + 2 >= step]
            if not sender.holes:
                self.with_holes.remove(meter)

    def forget_sender(self, meter: str) -> bool:
        """Forget a sender unless some of its reports are missing, and say whether it is gone."""
        if meter not in self.with_holes:
            self.senders.pop(meter, None)
        return meter not in self.senders

    def _holes(self) -> Iterator[_Hole]:
        return (hole for meter in self.with_holes for hole in self.senders[meter].holes)

    def _meet(self, report: Report, time: float) -> _Sender:
        if len(self.senders) >= MAX_SENDERS:
            self.with_holes.discard(longest_silent := next(iter(self.senders)))
            del self.senders[longest_silent]
        if self.first_gap_end >= 0:  # Reports from before the monitor joined are not missing.
            return _Sender(report.sequence, report.events, time, [], report.kept_total)
        # Its earlier reports, if any, are most likely from the latest gap.
        return _Sender(0, EventCounts(), self.gaps[-1][0] if self.gaps else time - 1, [])

    def _fill(self, sender: _Sender, report: Report) -> bool:
        for hole in sender.holes:
            for index, (first, last) in enumerate(hole.ranges):
                if first <= report.sequence <= last:
                    rest = ((first, report.sequence - 1), (report.sequence + 1, last))
                    hole.ranges[index : index + 1] = [(a, b) for a, b in rest if a <= b]
                    hole.events -= EventCounts.of(report.visits, report.removed)
                    hole.kept -= len(report.kept)
                    if not hole.ranges:
                        sender.holes.remove(hole)
                    self.missing_reports -= 1
                    return True
        return False
