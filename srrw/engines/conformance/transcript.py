"""All that one boot of a node has sent, without I/O, and the rules that hold for every message."""

from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

import msgspec

from node_daemon.config import NodeConfig
from node_daemon.core.messages import EventCounts, Presence, Receipt, Report, Token
from node_daemon.core.node import Outcome, Visit
from node_daemon.core.randomness import Origin, origin_of
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.errors import DECODE_ERRORS
from srrw.engines.conformance.rules import Message, ViolationError, require

Body = TypeVar("Body")
Key = tuple[int, int]
"""A token, and the number of one of its visits."""

_MOVES = {Outcome.PASS: 1, Outcome.FORK: 2, Outcome.TERMINATION: 0, Outcome.DEATH: 0}


class Visited(NamedTuple):
    visit: Visit
    sender: str | None
    message: Message


class Left(NamedTuple):
    token: Token
    to: str
    message: Message


class Transcript:
    def __init__(self, config: NodeConfig) -> None:
        self.presences: list[tuple[Presence, Message]] = []
        self.reports: list[tuple[Report, Message]] = []
        self.receipts: list[tuple[Receipt, Message]] = []
        self.visits: dict[Key, Visited] = {}
        self.revisits: list[Visited] = []
        """Reports of a visit that had been reported before."""
        self.left: dict[Key, list[Left]] = {}
        self.removed: dict[int, Message] = {}
        self.repeated_reports: list[Message] = []
        self._wire, self._name = Wire(config.broker), config.rules.name
        self._neighbours = [name for name, _ in config.rules.neighbours]
        self._deeds, self._ids = EventCounts(), set[int]()

    def hear(self, message: Message) -> None:
        """Take in a message from the node, or raise if it breaks a rule by itself."""
        wire, name = self._wire, self._name
        if message.topic == wire.topic("presence", name):
            self.presences.append((self.decode(message, Presence), message))
            return
        to = unquote(["", "", *message.topic.split("/")][-2])
        if to in self._neighbours and message.topic == wire.topic("receipt", to, name):
            self.receipts.append((self.decode(message, Receipt), message))
            return
        if to in self._neighbours and message.topic == wire.topic("token", to, name):
            token = self.decode(message, Token)
            self.left.setdefault((token.token, token.visit), []).append(Left(token, to, message))
        elif message.topic == wire.topic("report", name):
            self._hear_report(self.decode(message, Report), message)
        else:
            example = wire.topic("token", self._neighbours[-1], name)
            problem = f"this is none of its topics. One of them is {example}"
            raise ViolationError("topics", problem, [message])
        is_plain = message.qos and not message.retain
        require(is_plain, "messages", "this must go at QoS 1, and not be retained", message)

    def decode(self, message: Message, body: type[Body]) -> Body:
        try:
            decoded: Body = self._wire.decode(Incoming(message.topic, message.payload), body)
        except RejectedError as reason:
            problem = f"a receiver drops this as {reason}{_why(message.payload, body)}"
            raise ViolationError("messages", problem, [message]) from None
        return decoded

    def _hear_report(self, report: Report, message: Message) -> None:
        if report.sequence < len(self.reports):
            earlier, first = self.reports[report.sequence]
            is_same = (earlier.visits, earlier.removed) == (report.visits, report.removed)
            require(is_same, "reports", "two reports have one sequence number", first, message)
            self.repeated_reports.append(message)
            return
        before = [one for _, one in self.reports[-1:]]
        problem = f"sequence should be {len(self.reports)}"
        require(report.sequence == len(self.reports), "reports", problem, *before, message)
        self.reports.append((report, message))
        for index, visit in enumerate(report.visits):
            self._check_visit(visit, message)
            visited = Visited(visit, next(iter(report.senders[index:]), None), message)
            if self.visits.setdefault((visit.token, visit.number), visited) is not visited:
                self.revisits.append(visited)
        self.removed |= dict.fromkeys(report.removed, message)
        self._deeds += EventCounts.of(report.visits, report.removed)
        problem = f"deeds should be {msgspec.json.encode(self._deeds).decode()}"
        require(report.events == self._deeds, "reports", problem, *before, message)
        is_steady = report.traffic.meter == self.reports[0][0].traffic.meter
        require(is_steady, "reports", "its meter has changed without a restart", *before, message)

    def _check_visit(self, visit: Visit, message: Message) -> None:
        require(visit.node == self._name, "visits", "the visit names another node", message)
        problem = f"a {visit.outcome} does not go with {len(visit.moves)} moves"
        require(len(visit.moves) == _MOVES.get(visit.outcome), "visits", problem, message)
        self._ids.add(visit.token)
        for move in visit.moves:
            is_known = move.to in (self._name, *self._neighbours)
            require(is_known, "neighbours", f"{move.to!r} is no neighbour", message)
        copies = [move.token for move in visit.moves if move.token != visit.token]
        if visit.outcome is Outcome.PASS or len(copies) == 2:
            require(not copies, "visits", "the token does not go on under its id", message)
        elif visit.outcome is Outcome.FORK:
            is_fresh = copies and copies[0] not in self._ids
            require(is_fresh, "ids", "the copy has an id that is in use", message)
            problem = "the two low bits of a copy's id must be 1"
            require(origin_of(copies[0]) is Origin.FORK, "ids", problem, message)
            self._ids.add(copies[0])


def _why(payload: bytes, body: Any) -> str:
    """Return what is wrong with the body, as the end of a sentence, if that is the fault."""
    try:
        msgspec.json.decode(payload, type=msgspec.defstruct("Envelope", [("body", body)]))
    except DECODE_ERRORS as error:
        return f": {error}"
    return ""
