"""What the known faults do to free-running tokens: hold them up, or destroy them unreported.

The ledger and a shock's census both ask here what a token's silence means. Times are in slots since
step 0, and `nodes` are where a token was last reported and where it went from there.
"""

import heapq
import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Sequence
from operator import itemgetter

from msgspec import Struct, field

from srrw.model.faults import kinds
from srrw.model.faults.kinds import Fault, Incident, Schedule

FOREVER = 1e15
"""The end of a fault that has none. A checkpoint is JSON, which has no infinity."""

AFTERMATH = 10
"""The nodes' pace is back within this many times the longest hop that a fault allows."""

ANYWHERE = ""
"""The key of spans that belong to no single node."""

Span = tuple[float, float]
_START, _END = itemgetter(0), itemgetter(1)


def added_slots(fault: Fault | Schedule, slot_ms: float) -> float:
    """Return the most that a delay or a slow clock adds to a hop, and 0 for other faults."""
    if isinstance(fault, kinds.Delay):
        return round((fault.delay_ms + fault.jitter_ms) / slot_ms, 6)
    return round(max(0.0, 1 / fault.rate - 1), 6) if isinstance(fault, kinds.Clock) else 0.0


def holds_up(fault: Fault) -> bool:
    """Tell whether the fault itself can make a token late."""
    return isinstance(fault, kinds.STALLS | kinds.BrokerCrash) or added_slots(fault, 1) > 0


def span_of(incident: Incident) -> Span:
    """Return when the fault is in force. The scheduler acts half a slot before each step."""
    return incident.fault.at - 0.5, FOREVER if incident.end is None else incident.end - 0.5


class Spans(Struct):
    """Keeps spans of time in order for each key, and joins those that overlap."""

    by_key: dict[str, list[Span]] = {}

    def add(self, keys: Iterable[str], start: float, end: float) -> None:
        for key in keys:
            spans = self.by_key.setdefault(key, [])
            met = slice(bisect_left(spans, start, key=_END), bisect_right(spans, end, key=_START))
            joined = [(start, end), *spans[met]]
            spans[met] = [(min(map(_START, joined)), max(map(_END, joined)))]

    def first(self, key: str, since: float, until: float = math.inf) -> Span | None:
        """Return the earliest span that ends after `since` and starts by `until`."""
        spans = self.by_key.get(key, ())
        index = bisect_right(spans, since, key=_END)
        return spans[index] if index < len(spans) and spans[index][0] <= until else None

    def last_end(self, key: str, until: float) -> float:
        """Return the end of the latest span that starts by `until`."""
        spans = self.by_key.get(key, ())
        index = bisect_right(spans, until, key=_START)
        return spans[index - 1][1] if index else -math.inf


class Hindrances(Struct):
    slot_ms: float
    usual_slots: float
    """How long a token may be silent without any fault."""
    pauses: Spans = field(default_factory=Spans)
    """All stalls, by the nodes whose tokens they hold up."""
    blows: Spans = field(default_factory=Spans)
    """Crashes and silent traps."""
    restarting: dict[str, float] = {}
    """The nodes that a crash has taken offline, each with the start of that crash."""
    outages: Spans = field(default_factory=Spans)
    disturbed: Spans = field(default_factory=Spans)
    """When faults, or the pace that they leave behind, may change the time of a hop."""
    clocks: dict[str, list[tuple[float, float, float]]] = {}
    """By node: the start, the end and the rate of each."""
    changes: list[tuple[float, float]] = []
    """A heap of the times at which `in_force` will change, each with the amount."""
    in_force: float = 0.0
    lingering: list[tuple[float, float]] = []
    """Earlier values of `in_force`, each with the time by which its last tokens are through."""
    extra_slots: float = 0.0
    """How much longer a token may be silent now, because of delays and slow clocks."""
    dead_hosts: Spans = field(default_factory=Spans)

    def add(self, incident: Incident) -> None:
        fault, (start, end) = incident.fault, span_of(incident)
        nodes = sorted(kinds.nodes_of(fault) or incident.nodes)
        if slots := added_slots(fault, self.slot_ms):
            heapq.heappush(self.changes, (start, slots))
            heapq.heappush(self.changes, (end, -slots))
        if holds_up(fault) or isinstance(fault, kinds.Clock) or incident.halts_all:
            self.disturbed.add([ANYWHERE], start, end + AFTERMATH * (self.usual_slots + slots))
        if incident.is_outage:
            self.outages.add([ANYWHERE], fault.at, end + 1)
        if isinstance(fault, kinds.HostCrash):
            self.dead_hosts.add(map(str, fault.hosts), start, end)
        if isinstance(fault, kinds.STALLS):
            self.pauses.add([ANYWHERE] if incident.halts_all else nodes, start, end)
        elif incident.crashed or kinds.is_silent(fault):
            self.blows.add(nodes, start, end)
        elif isinstance(fault, kinds.Clock):
            for node in nodes:
                insort(self.clocks.setdefault(node, []), (start, end, fault.rate), key=_START)

    def hear_presence(self, node: str, time: float, *, online: bool) -> None:
        """Note that a node has come online or gone offline.

        A process takes time to start, so a crash lasts until its node is back.
        """
        if online and node in self.restarting:
            self.blows.add([node], self.restarting.pop(node), time)
        elif not online and (crash := self.blows.first(node, time - self.usual_slots, time + 1)):
            self.restarting.setdefault(node, min(time, crash[0]))

    def advance(self, now: float) -> None:
        while self.changes and self.changes[0][0] <= now:
            time, slots = heapq.heappop(self.changes)
            if slots < 0:
                self.lingering = [one for one in self.lingering if one[0] > self.in_force]
                self.lingering.append((self.in_force, time + self.in_force + self.usual_slots))
            self.in_force = round(self.in_force + slots, 6)
        self.lingering = [one for one in self.lingering if one[1] > now]
        self.extra_slots = max([self.in_force, *map(_START, self.lingering)])

    def resumed(self, nodes: Sequence[str], time: float, wait: float) -> float:
        """Return when the pauses end that may have caught a token within `wait` of this time."""
        for node in (*nodes, ANYWHERE):
            time = max(time, self.pauses.last_end(node, time + wait))
        return time

    def first_blow(
        self, nodes: Sequence[str], time: float, wait: float, due: float, held: float
    ) -> float | None:
        """Return when a crash or a silent trap can first have kept a token from its `due` visit.

        While faults have `held` it at its sender, no blow at its receiver can meet it.
        """
        starts = []
        for passed, node in enumerate(nodes, start=1):
            later, until = held * (passed > 1), self.resumed(nodes[:passed], time, wait) + wait
            if blow := self.blows.first(node, time + later, until):
                starts.append(max(blow[0], due + later))
            if self.restarting.get(node, FOREVER) < time + later:
                starts.append(due + later)
        return min(starts, default=None)

    def rate(self, node: str, time: float) -> float:
        """Return the rate that the node's latest clock fault gives it at this time."""
        clocks = self.clocks.get(node, ())
        index = bisect_right(clocks, time, key=_START)
        return clocks[index - 1][2] if index and time < clocks[index - 1][1] else 1.0
