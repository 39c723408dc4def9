"""Which tokens were sent to each node in a step, and which of those were never heard of again.

A token has vanished if its sender reported the move, its receiver no visit, and nothing explains
that. A crash of either end does, and so does a fault of named links. A `drop` on all edges stands
for a lossy network, whose losses nobody reports, so it explains nothing.
"""

import math
from collections.abc import Iterable, Iterator

from msgspec import Struct

from node_daemon.core.messages import Report
from node_daemon.core.node import Move
from srrw.faults.kinds import Drop, Incident
from srrw.ledger.free import FreeLedger


class Deliveries(Struct):
    """Of one step, by the receiving node."""

    sent: dict[str, int] = {}
    vanished: dict[str, int] = {}

    def add(self, node: str, *, vanished: bool) -> None:
        self.sent[node] = self.sent.get(node, 0) + 1
        if vanished:
            self.vanished[node] = self.vanished.get(node, 0) + 1


class _Tracker(Struct):
    lossy_faults: set[int] = set()

    def note_fault(self, incident: Incident) -> None:
        if isinstance(incident.fault, Drop) and incident.fault.edges is None:
            self.lossy_faults.add(incident.number)


class SteppedDeliveries(_Tracker):
    moves: list[Move] = []

    def close(self, swallowed: Iterable[int]) -> Deliveries:
        """Of the moves so far. `swallowed` are the tokens whose next visit went unreported."""
        unheard, deliveries = set(swallowed), Deliveries()
        for move in self.moves:
            is_gone = move.token in unheard or move.dropped_by in self.lossy_faults
            deliveries.add(move.to, vanished=is_gone)
        self.moves = []
        return deliveries


class _Sent(Struct, array_like=True, gc=False):
    sender: str
    number: int
    move: Move


class _OpenStep(Struct, array_like=True):
    sent: list[_Sent] = []
    heard: set[str] = set()
    """The nodes that showed that they were online."""


class FreeDeliveries(_Tracker):
    """It waits until the ledger has run out of patience with a step's tokens."""

    open_steps: dict[int, _OpenStep] = {}
    offline: set[str] = set()
    joined: dict[str, float] = {}
    """When each node last came online."""
    missing: dict[int, str] = {}
    """Tokens that were taken to have vanished and may yet turn up, each with its receiver."""

    def hear(self, report: Report, time: float) -> list[str]:
        """Returns the receiver of each vanished token that has turned up."""
        step, cleared = self._step(time), []
        for visit in report.visits:
            step.heard.add(visit.node)
            if self.missing and visit.token in self.missing:
                cleared.append(self.missing.pop(visit.token))
            step.sent += [
                _Sent(visit.node, visit.number, move)
                for move in visit.moves
                if move.to != visit.node
            ]
        return cleared

    def hear_answer(self, node: str, time: float) -> None:
        self._step(time).heard.add(node)

    def hear_presence(self, node: str, time: float, *, online: bool) -> None:
        (self.offline.discard if online else self.offline.add)(node)
        self.joined[node] = time

    def close(self, ledger: FreeLedger, last_step: int) -> Iterator[tuple[Deliveries, set[str]]]:
        """For each step that is due: its deliveries, and the nodes that were heard in it."""
        for at in sorted(self.open_steps):
            if at + 1 >= ledger.now - ledger.patience:
                break
            step, deliveries = self.open_steps.pop(at), Deliveries()
            until = at + math.ceil(2 * ledger.pace)
            if at < last_step and all(map(ledger.gap_tracker.is_known, (at, until))):
                for sent in step.sent:
                    deliveries.add(sent.move.to, vanished=self._has_vanished(sent, at, ledger))
            yield deliveries, step.heard
            if at % 100 == 0:
                self.missing = {t: node for t, node in self.missing.items() if t in ledger.ended}

    def _has_vanished(self, sent: _Sent, step: int, ledger: FreeLedger) -> bool:
        if sent.move.dropped_by is not None:
            return sent.move.dropped_by in self.lossy_faults
        state = ledger.ended.get(sent.move.token)
        if not (state and state.silent and state.number == sent.number):
            return False
        for node in (sent.sender, sent.move.to):
            if node in self.offline or self.joined.get(node, -math.inf) >= step - 1:
                return False
        self.missing[sent.move.token] = sent.move.to
        return True

    def _step(self, time: float) -> _OpenStep:
        if (step := math.floor(time)) not in self.open_steps:
            self.open_steps[step] = _OpenStep()
        return self.open_steps[step]
