"""Carrying out faults in free mode, without I/O. It is handed the time, in slots since step 0.

1. It acts half a slot before a fault's step, so that this step is the first to show the fault.
2. A process whose nodes all crash or pause gets a signal. Faults of hosts also change the wiring.
   Every other fault is a command to nodes.
3. A shock needs the live tokens, which `shocker.py` finds before it.
4. A node that comes online is told again of the faults in force, which it has missed or forgotten.
5. After the run's last step, stalls end and what has crashed stays down.

The caller passes in each event, calls `wake` at `next_wake`, and performs what `drain` returns.
"""

import math
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

from node_daemon.core.clocks.ages import slot_seconds
from node_daemon.core.messages import Command, Crash, Impose, Report
from srrw.model.faults import kinds
from srrw.model.faults.admission import Capabilities, Group
from srrw.model.faults.kinds import Fault, Incident
from srrw.model.faults.shocker import Shocker
from srrw.model.faults.timeline import Timeline
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.hosts import hosts_of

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


class Wiring(NamedTuple):
    """From now on the brokers of these hosts are down or frozen, and these sides are cut off."""

    down: frozenset[str] = frozenset()
    paused: frozenset[str] = frozenset()
    cuts: frozenset[frozenset[str]] = frozenset()

    def separates(self, host: str, other: str) -> bool:
        return any((host in side) != (other in side) for side in self.cuts)


ProcessAction = Signal | Outage | Wiring
Action = Send | Announce | Listen | ProcessAction


class FaultScheduler:
    def __init__(
        self,
        graph: Graph,
        run: Capabilities,
        incidents: Iterable[Incident],
        key: int,
        pace: float = 1.0,
        *,
        handler_ms: float = 0.0,
        expects_injections: bool = False,
    ) -> None:
        """Schedule the incidents of a run. `Shocker` explains the arguments from `key` on."""
        self._run = run
        self._steps = math.inf if run.steps is None else run.steps
        self._slot_s = slot_seconds(run.slot_ms)
        self._timeline = Timeline(graph, (), run.rogue_effect)
        self._shocker = Shocker(
            graph.names, self._slot_s, key, pace, handler_ms, expects_injections
        )
        self._unannounced: set[Incident] = set()
        self._killed: set[Group] = set()
        self._paused: set[Group] = set()
        self._hosts, self._wiring = run.hosts or hosts_of(None, graph), Wiring()
        self._actions: list[Action] = []
        for incident in incidents:
            self._schedule(incident)

    def earliest_step(self, fault: Fault, now: float) -> int:
        return max(0, math.ceil(now + self._shocker.notice_slots(fault, now) + 0.5))

    def inject(self, incident: Incident) -> None:
        self._unannounced.add(incident)
        self._schedule(incident, is_injected=True)

    @property
    def has_pending_injection(self) -> bool:
        return bool(self._unannounced)

    def listening(self, now: float) -> None:
        """Note that the subscription to the reports works from `now` on.

        Pass infinity when it is lost.
        """
        self._shocker.listening(now)

    def hear(self, report: Report, now: float) -> None:
        self._shocker.hear(report, now)

    def node_arrived(self, node: str, now: float) -> None:
        self._shocker.node_arrived(node, now)
        for incident, effects in self._timeline.in_force.items():
            slots = None if incident.end is None else incident.end - 0.5 - now
            if node in effects and (slots is None or slots > 0):
                self._actions.append(Send(node, Impose(effects[node], slots)))
        # A command that was sent while it was down never reached it.
        ends = [one.end or math.inf for one in self._timeline.in_force if node in one.crashed]
        if (left := max(ends, default=-math.inf) - 0.5 - now) >= 1:
            self._actions.append(Send(node, Crash(left if left < math.inf else None)))

    @property
    def next_wake(self) -> float:
        """Return the time at which `wake` next has something to do, or infinity if it never has."""
        return min(self.next_strike, self.next_preparation)

    @property
    def next_strike(self) -> float:
        return min(self._next_step - 0.5, self._shocker.next_strike)

    @property
    def next_preparation(self) -> float:
        return self._shocker.next_preparation

    def wake(self, now: float, online: Collection[str]) -> None:
        self.strike(now, online)
        self.prepare(now)

    def strike(self, now: float, online: Collection[str]) -> None:
        """Start and end the faults that are due."""
        while (step := self._next_step) - 0.5 <= now:
            self._begin_step(int(step))
        while self._shocker.next_strike <= now:
            up = set(online) - self._timeline.down.keys()
            shocks, commands = self._shocker.strike(now, up, self._run.max_population)
            for incident in shocks:
                self._announce(incident)
            self._actions += (Send(node, command) for node, command in commands)

    def prepare(self, now: float) -> None:
        """Start or end a census, which the network does not notice."""
        if (wanted := self._shocker.prepare(now)) is not None:
            self._actions.append(Listen(wanted))

    def drain(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions

    def _schedule(self, incident: Incident, *, is_injected: bool = False) -> None:
        self._timeline.add(incident)
        self._shocker.schedule(incident, is_injected=is_injected)

    @property
    def _next_step(self) -> float:
        # Paused tokens must move again before the monitor stops, or it would count them as lost.
        step = self._timeline.next_change
        is_stalled = self._paused or self._wiring.paused or self._wiring.cuts
        return min(step, self._steps + 1) if is_stalled else step

    def _begin_step(self, step: int) -> None:
        for incident in self._timeline.advance(step).started:
            if not isinstance(incident.fault, kinds.Shock):
                self._announce(incident)
                self._start(incident)
                self._shocker.note_start(incident)
        in_force = self._timeline.in_force
        killed = self._whole_groups(one.crashed for one in in_force)
        paused = self._whole_groups(one.paused for one in in_force)
        if step >= self._steps:
            killed |= self._killed
        paused = set() if step > self._steps else paused - killed
        self._signal("kill", killed - self._killed)
        self._rewire(step)
        self._signal("restart", self._killed - killed)
        self._signal("pause", paused - self._paused)
        self._signal("resume", self._paused - paused - killed)
        self._killed, self._paused = killed, paused

    def _rewire(self, step: int) -> None:
        def named(*kind: type[kinds.OnHosts]) -> list[frozenset[str]]:
            faults = (one.fault for one in self._timeline.in_force)
            return [kinds.hosts_named(one, self._hosts) for one in faults if isinstance(one, kind)]

        brokers = frozenset(self._hosts.with_brokers)
        down = brokers.intersection(set[str]().union(*named(kinds.HostCrash)))
        paused = brokers.intersection(set[str]().union(*named(kinds.HostPause, kinds.BrokerPause)))
        down |= self._wiring.down if step >= self._steps else set()
        wiring = Wiring(down, paused - down, frozenset(named(kinds.HostPartition)))
        if (wiring := Wiring(down) if step > self._steps else wiring) != self._wiring:
            self._wiring = wiring
            self._actions.append(wiring)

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

    def _announce(self, incident: Incident) -> None:
        if incident in self._unannounced:
            self._unannounced.remove(incident)
            self._actions.append(Announce(incident))

    def _whole_groups(self, hit: Iterable[frozenset[str]]) -> set[Group]:
        return {group for nodes in hit for group in self._run.split(nodes)[0]}

    def _signal(self, what: SignalName, groups: set[Group]) -> None:
        self._actions += (Signal(what, group) for group in sorted(groups))
