"""Time in free mode: slots, a node's age at a visit, and its wait for regeneration."""

import math
from collections import deque

BEGIN_SLOT = -0.5
"""When the nodes of a run are told to begin, by the run's clock."""


def slot_seconds(slot_ms: float | None) -> float:
    """Return the length of a slot, or 0 in lockstep, which has no slots."""
    return (slot_ms or 0) / 1000


class SlotClock:
    """This clock turns monotonic seconds into slots since `now`. A fault may change its rate."""

    def __init__(self, slot_ms: float | None, now: float) -> None:
        self.slot_s = slot_seconds(slot_ms)
        self._rate = 1.0
        self._since = now
        self._slots_before = 0.0

    def read(self, now: float) -> float:
        return self._slots_before + (now - self._since) * self._rate / self.slot_s

    def when(self, slots: float) -> float:
        """Return the monotonic time, in seconds, at which the clock will read `slots`."""
        return self._since + (slots - self._slots_before) * self.slot_s / self._rate

    def set_rate(self, rate: float, now: float) -> None:
        self._slots_before, self._since, self._rate = self.read(now), now, rate


class HalfStepAge:
    """This age counts whole steps since the latest visit that is at least half a step old.

    In the stepped model, all tokens at a node in one step see the same age. Ignoring very recent
    visits keeps that true without a common clock. If every visit reset the age, nodes would fork
    less and the population would be too low.
    """

    def __init__(self, now_steps: float) -> None:
        self._settled = now_steps - 1
        self._recent: deque[float] = deque()

    def visit(self, now_steps: float) -> int:
        """Record a visit, and return the node's age at that visit."""
        while self._recent and now_steps - self._recent[0] >= 0.5:
            self._settled = self._recent.popleft()
        self._recent.append(now_steps)
        return math.floor(now_steps - self._settled + 0.5)


class Silence:
    """This decides when a node that has no visits may regenerate. Times are in slots.

    Without tokens a node cannot learn that the network has slowed down, or that the broker is
    frozen. So when its wait is over it asks the broker for an echo. If that takes longer than a
    step, the wait counts in echo times, and the node asks again after each further wait.
    """

    def __init__(self, wait_steps: float) -> None:
        self._wait_steps = wait_steps
        self._since = self._next_from = -math.inf
        self._asked_at: float | None = None

    def restart(self, slots: float) -> None:
        """Start the wait again from `slots`. An echo that is on its way no longer counts."""
        self._since = self._next_from = slots
        self._asked_at = None

    def postpone(self, slots: float) -> None:
        self._since, self._next_from = self._since + slots, self._next_from + slots

    def due(self, step_slots: float) -> float:
        """Return when to ask for an echo, or infinity while one is on its way."""
        if self._asked_at is not None:
            return math.inf
        return self._next_from + self._wait_steps * step_slots

    def ask(self, slots: float) -> None:
        self._asked_at = slots

    def is_long_enough(self, slots: float) -> bool:
        """Take the broker's echo, and say whether the node has waited long enough to regenerate."""
        if self._asked_at is None:
            return False
        echo_slots, self._asked_at, self._next_from = slots - self._asked_at, None, slots
        return slots - self._since >= self._wait_steps * echo_slots
