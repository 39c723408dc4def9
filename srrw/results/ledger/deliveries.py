"""Which tokens were sent to each node in a step, and which of those were never heard of again.

A token has vanished if its sender reported the move, and its receiver no visit. Moves do not count
if either end was offline or paused, or if they crossed a link that a fault names. A `drop` on all
edges stands for a lossy network, whose losses nobody reports, so those tokens do count as vanished.
A loss on one of the scenario's links is reported, and does not count. In a deployment it is real
and unreported, so there only the moves over the best links count.

The reverse is a token that came from a neighbour, and whose birth no node ever reported. It counts
as invented by that neighbour, unless reports are missing from that time, or the node was offline.
"""

import math
from bisect import bisect_right, insort
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence

from msgspec import Struct

from node_daemon.core.messages import Report
from node_daemon.core.node import Move, Visit
from srrw.model.faults.kinds import Crash, Drop, Incident, OnHosts, Partition, Pause, nodes_of
from srrw.results.ledger.free import FreeLedger

LATEST = 2**53
"""Stands for the number of a visit that a guard has prevented."""


class Deliveries(Struct):
    """This counts the tokens that were sent and that vanished in one step, by receiving node."""

    sent: dict[str, int] = {}
    vanished: dict[str, int] = {}
    came: dict[str, int] = {}
    invented: dict[str, int] = {}
    """These two are by sending node, and are empty in a step without an invented token."""

    def add(self, node: str, *, vanished: bool) -> None:
        self.sent[node] = self.sent.get(node, 0) + 1
        if vanished:
            self.vanished[node] = self.vanished.get(node, 0) + 1


class Sent(Struct, array_like=True, gc=False):
    sender: str
    number: int
    move: Move


def sent_in(visits: Iterable[Visit]) -> list[Sent]:
    return [
        Sent(visit.node, visit.number, move)
        for visit in visits
        for move in visit.moves
        if move.to != visit.node
    ]


class _Tracker(Struct):
    lossy_faults: set[int] = set()
    upcoming: list[Incident] = []
    """The known faults that explain a loss, in order of time."""
    begun: list[Incident] = []

    def note_fault(self, incident: Incident) -> None:
        if isinstance(incident.fault, Drop) and incident.fault.edges is None:
            self.lossy_faults.add(incident.number)
        elif isinstance(incident.fault, self._explaining):
            insort(self.upcoming, incident, key=lambda one: one.fault.at)

    @property
    def _explaining(self) -> tuple[type, ...]:
        return Partition, Drop, Pause, OnHosts

    def _unexplained(self, moves: list[Sent], step: int, margin: int) -> list[Sent]:
        """Return the moves that no known fault within `margin` steps could have taken.

        The others are left out whatever became of them, or they would make their receivers look
        better or worse.
        """
        due = bisect_right(self.upcoming, step + margin, key=lambda one: one.fault.at)
        self.begun += self.upcoming[:due]
        del self.upcoming[:due]
        self.begun = [one for one in self.begun if one.end is None or step < one.end + margin]
        for incident in self.begun:
            is_hit = _reach_of(incident)
            moves = [one for one in moves if not is_hit(one.sender, one.move.to)]
        unreported = {None, *self.lossy_faults}
        return [one for one in moves if one.move.dropped_by in unreported]


def _reach_of(incident: Incident) -> Callable[[str, str], bool]:
    nodes = nodes_of(fault := incident.fault) or frozenset(incident.nodes)
    if isinstance(fault, Drop):
        edges = {frozenset(map(str, edge)) for edge in fault.edges or ()}
        return lambda sender, to: frozenset((sender, to)) in edges
    if isinstance(fault, Partition):
        return lambda sender, to: (sender in nodes) != (to in nodes)
    return lambda sender, to: incident.halts_all or sender in nodes or to in nodes


class SteppedDeliveries(_Tracker):
    moves: list[Sent] = []

    @property
    def _explaining(self) -> tuple[type, ...]:
        """Return the kinds of fault that explain a loss, with crashes among them.

        A lockstep run has no presences to go by, since its monitor does the crashing.
        """
        return Partition, Drop, Crash

    def close(
        self, step: int, swallowed: Iterable[int], moves: list[Sent], inventors: Sequence[str] = ()
    ) -> Deliveries:
        """Return the deliveries of the step before this one.

        `swallowed` are the tokens whose visits went unreported in this step, and `moves` its moves.
        `inventors` has the sender of each token that a flood has brought in it.
        """
        came = (
            [one.sender for one in self.moves if one.move.dropped_by is None] if inventors else []
        )
        sent = [one.move for one in self._unexplained(self.moves, step - 1, margin=1)]
        unheard, self.moves = set(swallowed), moves
        gone = [move.to for move in sent if move.dropped_by is not None or move.token in unheard]
        floods = (Counter([*came, *inventors]), Counter(inventors)) if inventors else ({}, {})
        return Deliveries(Counter([move.to for move in sent]), Counter(gone), *floods)


class _OpenStep(Struct, array_like=True):
    sent: list[Sent] = []
    heard: set[str] = set()
    """The nodes that showed that they were online."""
    came_from: list[str] = []
    """The sender of each token that arrived."""
    strangers: list[int] = []
    """Those of the tokens of which the monitor had not heard before."""


class FreeDeliveries(_Tracker):
    """This counts a step's deliveries once the ledger has run out of patience with its tokens."""

    open_steps: dict[int, _OpenStep] = {}
    """In order of time."""
    offline: set[str] = set()
    joined: dict[str, float] = {}
    """When each node last came online."""
    missing: dict[int, str] = {}
    """Tokens that were taken to have vanished and may yet turn up, each with its receiver."""
    first_seen: dict[int, tuple[int, str]] = {}
    """For each stranger, the number and the sender of its earliest arrival."""

    def hear_arrivals(self, report: Report, time: float, ledger: FreeLedger) -> None:
        """Note from whom the report's tokens came. Call it before the ledger has the report."""
        visits = zip(report.visits, report.senders, strict=False)
        came = [(visit.token, visit.number, sender) for visit, sender in visits if sender]
        for token, number, sender in came + [(token, LATEST, by) for token, by in report.refused]:
            (step := self._step(time)).came_from.append(sender)
            if token not in ledger.alive and token not in ledger.ended:
                step.strangers.append(token)
                self.first_seen[token] = number, sender
            elif number < self.first_seen.get(token, (0,))[0]:
                self.first_seen[token] = number, sender  # Reports come in any order.

    def hear(
        self, report: Report, time: float, worse_links: Mapping[str, Container[str]] = {}
    ) -> list[str]:
        """Take in a report, and return the receiver of each vanished token that has turned up."""
        step, cleared = self._step(time), []
        for visit in report.visits:
            step.heard.add(visit.node)
            if self.missing and visit.token in self.missing:
                cleared.append(self.missing.pop(visit.token))
        moves = sent_in(report.visits)
        step.sent += [one for one in moves if one.move.to not in worse_links.get(one.sender, ())]
        return cleared

    def hear_answer(self, node: str, time: float) -> None:
        self._step(time).heard.add(node)

    def hear_presence(self, node: str, time: float, *, online: bool) -> None:
        (self.offline.discard if online else self.offline.add)(node)
        self.joined[node] = time

    def close(self, ledger: FreeLedger, last_step: int) -> Iterator[tuple[Deliveries, set[str]]]:
        """Yield the deliveries of each step that is due, with the nodes that were heard in it."""
        while (at := next(iter(self.open_steps), None)) is not None:
            if at + 1 >= ledger.now - ledger.patience:
                break
            step, deliveries = self.open_steps.pop(at), Deliveries()
            until = at + math.ceil(2 * ledger.pace)
            inventors = [*self._inventors(step, at, ledger)]
            if at < last_step and all(map(ledger.gap_tracker.is_known, (at, until))):
                # The ledger books them in the next step. Their births would be in earlier ones.
                is_booked = at + 1 < last_step
                if inventors and is_booked and ledger.gap_tracker.is_known(max(0, 2 * at - until)):
                    deliveries.invented = invented = Counter(inventors)
                    deliveries.came = Counter(step.came_from) | invented
                for sent in self._unexplained(step.sent, at, margin=until - at + 1):
                    if self._was_online(sent.sender, at) and self._was_online(sent.move.to, at):
                        deliveries.add(sent.move.to, vanished=self._has_vanished(sent, ledger))
            yield deliveries, step.heard
            if at % 100 == 0:
                self.missing = {t: node for t, node in self.missing.items() if t in ledger.ended}

    def _inventors(self, step: _OpenStep, at: int, ledger: FreeLedger) -> Iterator[str]:
        for token in step.strangers:
            number, sender = self.first_seen.pop(token, (0, ""))
            state = ledger.alive.get(token) or ledger.ended.get(token)
            is_unborn = sender and state and not (state.birth_heard and number)
            if is_unborn and self._was_online(sender, at):
                yield sender

    def _was_online(self, node: str, step: int) -> bool:
        return node not in self.offline and self.joined.get(node, -math.inf) < step - 1

    def _has_vanished(self, sent: Sent, ledger: FreeLedger) -> bool:
        if sent.move.dropped_by is not None:
            return True
        state = ledger.ended.get(sent.move.token)
        if not (state and state.silent and state.number == sent.number):
            return False
        self.missing[sent.move.token] = sent.move.to
        return True

    def _step(self, time: float) -> _OpenStep:
        if (step := math.floor(time)) not in self.open_steps:
            is_last = step > next(reversed(self.open_steps), -math.inf)
            self.open_steps[step] = _OpenStep()
            if not is_last:
                self.open_steps = dict(sorted(self.open_steps.items()))
        return self.open_steps[step]
