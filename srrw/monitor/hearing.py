"""What a free-mode monitor has missed: times when it was deaf, and reports that never came."""

import math
from dataclasses import dataclass, field

from msgspec import Struct

from node_daemon.messages import Report

MAX_SENDERS = 50_000
MAX_HOLES = 1000


class _Hole(Struct, array_like=True):
    """Reports `first` to `last` of one sender, which were made between two times."""

    first: int
    last: int
    since: float
    until: float
    in_gap: bool
    """The monitor was deaf meanwhile, which explains it. Else it casts doubt on all that time."""


class _Sender(Struct, array_like=True):
    expected: int
    time: float
    holes: list[_Hole]


@dataclass
class Hearing:
    senders: dict[str, _Sender] = field(default_factory=dict)
    with_holes: set[str] = field(default_factory=set)
    gaps: list[tuple[float, float]] = field(default_factory=list)
    deaf: bool = False
    last_sound: float = 0.0
    """The last time at which the monitor certainly heard the network."""
    steady_since: float = -1.0
    """The end of the latest gap."""
    first_gap_end: float = -1.0
    missing_reports: int = 0

    def listen(self, time: float, resync_slots: float, *, first: bool) -> None:
        """The monitor has subscribed, and will have heard from every token after `resync_slots`."""
        self.deaf = False
        if resync_slots:
            self.steady_since = time + resync_slots
            self.gaps.append((self.last_sound, self.steady_since))
            if first:
                self.first_gap_end = self.steady_since

    def note_time(self, time: float) -> None:
        # A broken connection can stay unnoticed, so only reports count while tokens are about.
        if not self.deaf and not self.senders:
            self.last_sound = time

    def is_new(self, report: Report, time: float) -> bool:
        self.last_sound = time
        meter, sequence = report.traffic.meter, report.sequence
        sender = self.senders.pop(meter, None)
        if sender is None:
            # What a node said before a monitor joined is not missing.
            sender = _Sender(sequence if self.first_gap_end >= 0 else 0, time - 1, [])
        self.senders[meter] = sender
        if len(self.senders) > MAX_SENDERS:
            self.with_holes.discard(oldest := next(iter(self.senders)))
            del self.senders[oldest]
        if sequence < sender.expected:
            return self._fill(sender, sequence)
        if sequence > sender.expected:
            in_gap = sender.time < self.steady_since
            sender.holes.append(_Hole(sender.expected, sequence - 1, sender.time, time, in_gap))
            del sender.holes[:-MAX_HOLES]
            self.with_holes.add(meter)
            self.missing_reports += sequence - sender.expected
        sender.expected, sender.time = sequence + 1, time
        return True

    def close(self, step: int) -> bool:
        """Whether the population at this step is known. Forgets all that lies before it."""
        known = not (self.deaf and step >= math.floor(self.last_sound))
        self.gaps = [gap for gap in self.gaps if gap[1] >= step]
        known &= not any(math.floor(since) <= step for since, _ in self.gaps)
        for meter in list(self.with_holes):
            sender = self.senders[meter]
            sender.holes = [hole for hole in sender.holes if hole.until + 1 >= step]
            known &= not any(hole.since < step and not hole.in_gap for hole in sender.holes)
            if not sender.holes:
                self.with_holes.remove(meter)
        return known

    def _fill(self, sender: _Sender, sequence: int) -> bool:
        for index, hole in enumerate(sender.holes):
            if hole.first <= sequence <= hole.last:
                rest = ((hole.first, sequence - 1), (sequence + 1, hole.last))
                sender.holes[index : index + 1] = [
                    _Hole(first, last, hole.since, hole.until, hole.in_gap)
                    for first, last in rest
                    if first <= last
                ]
                self.missing_reports -= 1
                return True
        return False
