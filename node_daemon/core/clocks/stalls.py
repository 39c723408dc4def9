"""Telling a stall from a lack of tokens, and from a slow network.

In a stall every node's clock runs on, so all would be old at once when tokens move again.

1. Tokens carry a logical clock, which ticks at each visit. If far fewer ticks than steps lie
   between two visits, only the ticks count. Tokens that meet average their clocks. To take the
   later one, as Lamport does, would count the steps of whichever token a stall has held up least.
2. A token waits while the broker owes its node an acknowledgement, and for a step after that.
   Otherwise its stays would go on ticking.
3. A move that takes far longer than the last ones over its link has met a stall, and says nothing
   of the pace. If the token's moves before were late too, the network has become slow.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable

from msgspec.structs import replace

from node_daemon.core.clocks.ages import SlotClock
from node_daemon.core.clocks.pace import EXCUSED_MOVES, TICKS, Journey, Pace, Stamp
from node_daemon.core.node import Walker
from node_daemon.core.randomness import Origin, origin_of

SLACK_STEPS = 1.5
"""Jitter alone puts a tick or a move off by about this much."""

OWED_STEPS, OWED_LATENCIES = 0.9, 3
"""Tokens wait once an acknowledgement has been owed for longer than both."""

MAX_SPREAD_TICKS = 8
"""A token that is further behind has been held up by itself, and catches up at once."""

POLL_STEPS = 0.25
REMEMBERED_MOVES = 6
PROGRESS_STEPS, LEAST_PROGRESS = 100, 0.1


class Stalls:
    def __init__(
        self,
        pace: Pace,
        clock: SlotClock,
        unacknowledged_since: Callable[[], float],
        longest_wait_steps: float,
    ) -> None:
        """Watch for stalls. `unacknowledged_since` tells when the oldest such report was made."""
        self.progress = 1.0
        """The share of the recent time that has counted."""
        self._pace, self._clock = pace, clock
        self._unacknowledged_since = unacknowledged_since
        self._longest_wait_steps = longest_wait_steps
        self._ticks, self._waits_until = 0.0, -math.inf
        self._lags = defaultdict[str, deque[float]](lambda: deque(maxlen=REMEMBERED_MOVES))
        """By sender. Each is the seconds of a move plus the difference of the two clocks."""

    def arrive(self, walker: Walker, now: float) -> Walker:
        """Return a token that has arrived, with a new journey if its move has met a stall."""
        pace, stamp, journey = self._pace, walker.stamp, walker.journey
        if stamp is None or walker.sender is None:
            return walker
        lags, lag = self._lags[walker.sender], now - stamp.leaves
        if lags:
            allowed = SLACK_STEPS * pace.step + 2 * (pace.latency or 0.0)
            is_late = lag > min(lags) + allowed * self._clock.slot_s
        else:
            is_late = self._lacks_ticks(pace.since_visit(self._clock.read(now)), self._lead(stamp))
        lags.append(lag)
        if not (is_late or stamp.late_moves):
            return walker
        if is_late and stamp.late_moves < EXCUSED_MOVES and journey and pace.latency is not None:
            journey = Journey(walker.number, latency=journey.latency)
        late_moves = min(stamp.late_moves + 1, EXCUSED_MOVES) if is_late else 0
        return walker._replace(journey=journey, stamp=replace(stamp, late_moves=late_moves))

    def counted_steps(self, walker: Walker, slots: float) -> float:
        """Take a token's visit, and return how many steps since the last one count.

        A token without a stamp is new, or comes from a daemon that drops it. Ticks then go on by
        the clock, unless it may be a stall that has made the node regenerate.
        """
        steps = self._pace.since_visit(slots)
        if walker.stamp is None:
            is_regenerated = not walker.number and origin_of(walker.token) is Origin.REGENERATION
            counted = steps if walker.number else steps * self.progress
            self._ticks += 0 if is_regenerated else counted
            self._note_progress(steps, steps if walker.number else counted)
            return counted
        lead = self._lead(walker.stamp)
        if lead <= -MAX_SPREAD_TICKS:
            lead = min(steps, 1.0)
        is_meeting = steps < SLACK_STEPS and lead < MAX_SPREAD_TICKS
        self._ticks += (lead + steps) / 2 if is_meeting else lead
        counted = steps
        if self._lacks_ticks(steps, lead):
            counted = max(lead, 0) if lead > -0.5 else 1
        self._note_progress(steps, counted)
        return counted

    def stamp(self, walker: Walker, leaves: float, *, rests: bool) -> Stamp | None:
        """Return the stamp with which a token, or its copy, is to leave at a time in slots."""
        old = walker.stamp
        if rests and old is None:
            return None
        tick = old.tick if old and rests else self._ticks
        seconds = round(self._clock.when(leaves), 3)
        return Stamp(round(tick + 1, 2) % TICKS, seconds, old.late_moves if old else 0)

    def must_wait(self, now: float) -> bool:
        pace = self._pace
        if (owed_s := now - self._unacknowledged_since()) > 0:
            step_s = pace.step * self._clock.slot_s
            usual = max(OWED_STEPS, OWED_LATENCIES * (pace.latency or 0.0) / pace.step)
            if usual < owed_s / step_s <= self._longest_wait_steps:
                self._waits_until = now + (1 + POLL_STEPS) * step_s
        return now < self._waits_until

    def put_off(self, walker: Walker, due: float, now: float) -> tuple[Walker, float]:
        """Return a token that must wait, and its new time. The wait is no part of the latency."""
        later = self._clock.read(now) + POLL_STEPS * self._pace.step
        if (journey := walker.journey) and walker.stamp:
            walker = walker._replace(
                journey=replace(journey, held=journey.held + later - due),
                stamp=replace(walker.stamp, leaves=round(self._clock.when(later), 3)),
            )
        return walker, later

    def _note_progress(self, steps: float, counted: float) -> None:
        if counted < steps or (steps > 0 and self.progress < 1):
            weight = -math.expm1(-steps / PROGRESS_STEPS)
            self.progress += weight * (max(counted / steps, LEAST_PROGRESS) - self.progress)

    def _lead(self, stamp: Stamp) -> float:
        return (stamp.tick - self._ticks + TICKS // 2) % TICKS - TICKS // 2

    def _lacks_ticks(self, steps: float, lead: float) -> bool:
        return steps > max(lead, 0) + SLACK_STEPS
