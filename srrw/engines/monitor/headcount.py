"""Whether a live count has all tokens, and how many there are at least. Times are in slots.

1. A token that falls silent is lost, or is at a node that cannot be heard just now.
2. It is lost if its sender and its receiver have both been heard since, or went offline at once.
3. Until then it is in doubt, and so is the count: that node may go on making tokens.
4. Tokens that have just been reported, between nodes that can be heard, are a lower bound.
"""

import math
from collections.abc import Container
from typing import NamedTuple

from node_daemon.core.messages import Report
from srrw.engines.monitor.backlog import LONGEST_WAIT_S
from srrw.model.faults.census import STEPS, Sightings

ASK_STEPS, DOUBT_STEPS = 5, 10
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

    def hear(self, report: Report, time: float) -> None:
        super().hear(report, time)
        if report.visits:
            self._heard[report.visits[0].node] = time

    def hear_presence(self, node: str, time: float, *, online: bool) -> None:
        (self._heard if online else self._left)[node] = time

    def advance(self, now: float, pace: float) -> None:
        """Drop the tokens that have ended or are lost, and see whether any is in doubt."""
        self._step, self.wants_roll_call = pace, False
        too_old = now - 1000 * LONGEST_WAIT_S / self._slot_ms
        for token, (time, nodes, *_) in list(self._latest.items()):
            if now < time + self._slots(ASK_STEPS):
                continue
            is_overdue = now > time + self._slots(DOUBT_STEPS)
            if time > too_old and not all(self._is_cleared(node, time) for node in nodes):
                self.wants_roll_call |= now < time + 2 * self._slots(DOUBT_STEPS)
                self._doubt_until = now + self._slots(STEPS) if is_overdue else self._doubt_until
            elif is_overdue:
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

    def _slots(self, steps: int) -> float:
        return steps * self._step + 1000 * LATENCY_S / self._slot_ms

    def _is_cleared(self, node: str, time: float) -> bool:
        heard, left = self._heard.get(node, -math.inf), self._left.get(node, math.inf)
        return heard > time + self._slots(STEPS) or heard <= left <= time + self._slots(DOUBT_STEPS)
