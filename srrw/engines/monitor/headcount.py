"""Whether a live count has all tokens, and how many there are at least. Times are in slots.

1. A token that falls silent is lost, or is at a node that cannot be heard just now.
2. It is lost if its sender and its receiver went offline at once, or go on being heard for as long
   as the ledger counts it. Either may still hold it.
3. Otherwise it is in doubt, and so is the count: that node may go on making tokens.
4. Tokens that have just been reported, between nodes that can be heard, are a lower bound. A report
   that has waited in a stall counts as of its making, by its node's clock.
"""

import math
from collections.abc import Container
from typing import NamedTuple

from msgspec.structs import replace

from node_daemon.core.messages import Report
from srrw.engines.monitor.backlog import LONGEST_WAIT_S, MAX_DRIFT
from srrw.model.faults.census import STEPS, Sightings
from srrw.results.ledger.gaps import MAX_SENDERS

DOUBT_STEPS, FORGET_STEPS = 5, 10
LATENCY_S = 0.15


class LiveCount(NamedTuple):
    exact: int | None
    at_least: int


class Headcount(Sightings):
    def __init__(self, slot_ms: float) -> None:
        super().__init__(slot_ms)
        self.wants_roll_call = False
        """Whether answers from the nodes would keep some token from coming into doubt."""
        self._heard: dict[str, float] = {}
        self._left: dict[str, float] = {}
        self._doubt_until = -math.inf
        self._step = 1.0
        self._clocks: dict[str, tuple[float, float]] = {}
        """By boot: the least that a report's arrival was ahead of its clock, and when that was."""

    def hear(self, report: Report, time: float) -> None:
        if report.clock is not None:
            time = self._made(report.traffic.meter, 1000 * report.clock / self._slot_ms, time)
        # A token that was taken back stays under watch, since its receiver may have it too.
        super().hear(replace(report, kept=()) if report.kept else report, time)
        if report.visits:
            node = report.visits[0].node
            self._heard[node] = max(time, self._heard.get(node, time))

    def hear_presence(self, node: str, time: float, *, online: bool) -> None:
        (self._heard if online else self._left)[node] = time

    def advance(self, now: float, pace: float, patience: float) -> None:
        """Drop the tokens that have ended or are lost, and see whether any is in doubt."""
        self._step, self.wants_roll_call = pace, False
        too_old = now - 1000 * LONGEST_WAIT_S / self._slot_ms
        soon, doubt, forget = map(self._slots, (STEPS, DOUBT_STEPS, FORGET_STEPS))
        for token, (time, nodes, *_) in list(self._latest.items()):
            if now < time + doubt:
                continue
            heard = min((self._heard_after(node, time) for node in nodes), default=math.inf)
            counted_until = min(now, time + patience)
            if heard <= max(time, counted_until - 2 * soon) + soon:
                self.wants_roll_call |= now < time + patience + forget
            if time > too_old and heard <= max(time + soon, counted_until - doubt):
                self._doubt_until = now + soon
            elif now > time + max(forget, patience):
                del self._latest[token]

    def count(self, now: float, by_ledger: int | None, hidden: Container[str] = ()) -> LiveCount:
        """Return the ledger's count if there is no doubt, or else only a lower bound."""
        if hidden:  # Afterwards, the tokens there take some steps to be heard of.
            self._doubt_until = now + self._slots(STEPS)
        if by_ledger is not None and now > self._doubt_until:
            return LiveCount(by_ledger, by_ledger)
        since = now - self._slots(STEPS)
        recent = (one.nodes for one in self._latest.values() if one.nodes and one.time >= since)
        return LiveCount(None, sum(not any(map(hidden.__contains__, nodes)) for nodes in recent))

    def _made(self, boot: str, clock: float, arrival: float) -> float:
        ahead, seen = self._clocks.pop(boot, (math.inf, arrival))
        ahead = min(arrival - clock, ahead + MAX_DRIFT * (arrival - seen))
        self._clocks[boot] = ahead, arrival
        if len(self._clocks) > MAX_SENDERS:
            del self._clocks[next(iter(self._clocks))]
        return clock + ahead

    def _slots(self, steps: int) -> float:
        return steps * self._step + 1000 * LATENCY_S / self._slot_ms

    def _heard_after(self, node: str, time: float) -> float:
        """Return when the node was last heard, or infinity if it went offline just after that."""
        heard, left = self._heard.get(node, -math.inf), self._left.get(node, math.inf)
        return math.inf if heard <= left <= time + self._slots(FORGET_STEPS) else heard
