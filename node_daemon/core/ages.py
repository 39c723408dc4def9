"""Time in free mode: converting seconds to slots, and a node's age at a visit."""

import math
from collections import deque


def slot_seconds(slot_ms: float | None) -> float:
    """The length of a slot. It is 0 in lockstep, which has none."""
    return (slot_ms or 0) / 1000


class SlotClock:
    """Turns monotonic seconds into slots since `now`, at a rate that a fault may change."""

    def __init__(self, slot_ms: float | None, now: float) -> None:
        self.slot_s = slot_seconds(slot_ms)
        self._rate = 1.0
        self._since = now
        self._slots_before = 0.0

    def read(self, now: float) -> float:
        return self._slots_before + (now - self._since) * self._rate / self.slot_s

    def when(self, slots: float) -> float:
        """The monotonic time, in seconds, at which the clock will read `slots`."""
        return self._since + (slots - self._slots_before) * self.slot_s / self._rate

    def set_rate(self, rate: float, now: float) -> None:
        self._slots_before, self._since, self._rate = self.read(now), now, rate


class HalfSlotAge:
    """The time since the latest visit that is at least half a slot old, rounded to slots.

    In the stepped model, all tokens at a node in one step see the same age. Ignoring very recent
    visits keeps that true without a common clock. If every visit reset the age, nodes would fork
    less and the population would be too low.
    """

    def __init__(self, now_slots: float) -> None:
        self.latest_visit = self._settled = now_slots - 1
        self._recent: deque[float] = deque()

    def visit(self, now_slots: float) -> int:
        """Records a visit, and returns the node's age at that visit."""
        while self._recent and now_slots - self._recent[0] >= 0.5:
            self._settled = self._recent.popleft()
        self._recent.append(now_slots)
        self.latest_visit = now_slots
        return math.floor(now_slots - self._settled + 0.5)
