"""Carrying out faults in free mode, without I/O. It is handed the time, in slots since step 0.

1. It acts half a slot before a fault's step, so that this step is the first to show the fault.
2. A process whose nodes all crash or pause gets a signal. Every other fault is a command to nodes.
3. A shock needs the live tokens, so the scheduler listens to the reports just before it.
4. A node that comes online is told again of the faults in force, which it has missed or forgotten.
5. After the run's last step, pauses end and crashed nodes stay down.

The caller passes in each event, calls `wake` at `next_wake`, and performs what `drain` returns.
"""

import math
from bisect import insort
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

from node_daemon.core.ages import slot_seconds
from node_daemon.core.messages import Command, Crash, Cull, Impose, Insert, Report
from srrw.faults import kinds
from srrw.faults.admission import Capabilities, Group
from srrw.faults.kinds import Fault, Incident
from srrw.faults.shocks import Census, shock
from srrw.faults.timeline import Timeline
from srrw.graphs.graph import Graph

CONNECT_S = 0.3
"""The time allowed for subscribing to the reports."""

LATENCY_S = 0.15
"""Every live token is reported within three steps plus this long."""

SignalName = Literal["kill", "restart", "pause", "resume"]


class Send(NamedTuple):
    node: str
    command: Command


class Announce(NamedTuple):
    """Tell the monitor of an injected fault. It has a scenario's faults in its log already."""

    incident: Incident


class Listen(NamedTuple):
    """Subscribe to the reports and then call `listening`, or end that subscription."""

    wanted: bool


class Signal(NamedTuple):
    what: SignalName
    group: Group


class Outage(NamedTuple):
    of: Literal["broker", "monitor"]
    down_ms: float


Action = Send | Announce | Listen | Signal | Outage


class FaultScheduler:
    def __init__(
        self,
        graph: Graph,
        run: Capabilities,
        incidents: Iterable[Incident],
        key: int,
        pace: float = 1.0,
    ) -> None:
        """`key` decides which tokens a shock removes, and the ids and places of new ones. `pace`
        is a first guess at the slots that a step takes; a census learns it from the reports."""
        self._graph = graph
        self._run = run
        self._key = key
        self._steps = math.inf if run.steps is None else run.steps
        self._slot_s = slot_seconds(run.slot_ms)
        self._pace = pace
        self._lead_slots = self._census_slots + CONNECT_S / self._slot_s
        self._timeline = Timeline(graph, ())
        self._shocks: list[Incident] = []
        self._census: Census | None = None
        self._listening_since = math.inf
        self._unannounced: set[Incident] = set()
        self._killed: set[Group] = set()
        self._paused: set[Group] = set()
        self._actions: list[Action] = []
        for incident in incidents:
            self._schedule(incident)

    def earliest_step(self, fault: Fault, now: float) -> int:
        lead = self._lead_slots if isinstance(fault, kinds.Shock) else 0
        return max(0, math.ceil(now + lead + 0.5))

    def inject(self, incident: Incident) -> None:
        self._unannounced.add(incident)
        self._schedule(incident)

    @property
    def has_pending_injection(self) -> bool:
        return bool(self._unannounced)

    def listening(self, now: float) -> None:
        self._listening_since = now

    def hear(self, report: Report, now: float) -> None:
        if self._census:
            self._census.hear(report, now)
            if report.latency is not None:
                self._pace += (max(1.0, report.latency) - self._pace) / 5

    def node_arrived(self, node: str, now: float) -> None:
        for incident, effects in self._timeline.in_force.items():
            slots = None if incident.end is None else incident.end - 0.5 - now
            if node in effects and (slots is None or slots > 0):
                self._actions.append(Send(node, Impose(effects[node], slots)))
        # A command that was sent while it was down never reached it.
        crashes = self._timeline.of_kind(kinds.Crash)
        ends = [one.end or math.inf for one in crashes if node in kinds.nodes_of(one.fault)]
        if (left := max(ends, default=-math.inf) - 0.5 - now) >= 1:
            self._actions.append(Send(node, Crash(left if left < math.inf else None)))

    @property
    def next_wake(self) -> float:
        """When `wake` next has something to do; infinity if never."""
        return min(self._next_step - 0.5, self._census_start, self._shock_time)

    def wake(self, now: float, online: Collection[str]) -> None:
        while (step := self._next_step) - 0.5 <= now:
            self._begin_step(int(step))
        while self._shock_time <= now:
            self._strike_shock(now, online)
        if self._census_start <= now:
            self._census = Census()
            self._actions.append(Listen(wanted=True))

    def drain(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions

    def _schedule(self, incident: Incident) -> None:
        self._timeline.add(incident)
        if isinstance(incident.fault, kinds.Shock):
            insort(self._shocks, incident, key=lambda one: one.fault.at)

    @property
    def _next_step(self) -> float:
        # Paused tokens must move again before the monitor stops, or it would count them as lost.
        step = self._timeline.next_change
        return min(step, self._steps + 1) if self._paused else step

    @property
    def _census_slots(self) -> float:
        return 3 * self._pace + LATENCY_S / self._slot_s

    @property
    def _census_start(self) -> float:
        if self._census or not self._shocks:
            return math.inf
        return self._shocks[0].fault.at - 0.5 - self._lead_slots

    @property
    def _shock_time(self) -> float:
        if not self._shocks:
            return math.inf
        census_ready = self._listening_since + self._census_slots
        if self._listening_since < -0.5:  # It hears every token's birth, once that report has come.
            census_ready = min(census_ready, self._pace - 1.1)
        return max(self._shocks[0].fault.at - 0.5, -0.1, census_ready)

    def _begin_step(self, step: int) -> None:
        for incident in self._timeline.advance(step).started:
            if not isinstance(incident.fault, kinds.Shock):
                self._announce(incident)
                self._start(incident)
        killed, paused = self._groups_hit_by(kinds.Crash), self._groups_hit_by(kinds.Pause)
        if step >= self._steps:
            killed |= self._killed
        paused = set() if step > self._steps else paused - killed
        self._signal("kill", killed - self._killed)
        self._signal("restart", self._killed - killed)
        self._signal("pause", paused - self._paused)
        self._signal("resume", self._paused - paused - killed)
        self._killed, self._paused = killed, paused

    def _start(self, incident: Incident) -> None:
        fault = incident.fault
        if isinstance(fault, kinds.Outage):
            until_end_ms = (self._steps + 1 - fault.at) * self._slot_s * 1000
            of_broker = isinstance(fault, kinds.BrokerCrash)
            self._actions.append(
                Outage("broker" if of_broker else "monitor", min(fault.down_ms, until_end_ms))
            )
        elif isinstance(fault, kinds.Crash):
            _, not_signalled = self._run.split(kinds.nodes_of(fault))
            self._actions += (Send(node, Crash(fault.steps)) for node in sorted(not_signalled))
        elif isinstance(fault, kinds.Lasting):
            effects = self._timeline.in_force[incident]
            self._actions += (
                Send(node, Impose(one, fault.steps)) for node, one in sorted(effects.items())
            )

    def _strike_shock(self, now: float, online: Collection[str]) -> None:
        step = self._shocks[0].fault.at
        while self._shocks and self._shocks[0].fault.at == step:
            self._announce(last := self._shocks.pop(0))
        assert self._census is not None, "a shock is due only after its census"
        assert isinstance(last.fault, kinds.Shock)
        alive, target = self._census.alive(since=now - self._census_slots), last.fault.to
        nodes = sorted(set(online) - self._timeline.down.keys())
        shocked = shock(alive, target, nodes, self._key, step)
        if shocked.removed or target == 0:  # A shock to 0 also takes tokens that the census missed.
            self._actions += (Send(node, Cull(tuple(shocked.kept))) for node in self._graph.names)
        self._actions += (Send(node, Insert((token,))) for token, node in shocked.inserted)
        if not self._shocks or self._shocks[0].fault.at - 0.5 - self._lead_slots > now:
            self._census, self._listening_since = None, math.inf
            self._actions.append(Listen(wanted=False))

    def _announce(self, incident: Incident) -> None:
        if incident in self._unannounced:
            self._unannounced.remove(incident)
            self._actions.append(Announce(incident))

    def _groups_hit_by(self, kind: type) -> set[Group]:
        hit = (kinds.nodes_of(incident.fault) for incident in self._timeline.of_kind(kind))
        return {group for nodes in hit for group in self._run.split(nodes)[0]}

    def _signal(self, what: SignalName, groups: set[Group]) -> None:
        self._actions += (Signal(what, group) for group in sorted(groups))
