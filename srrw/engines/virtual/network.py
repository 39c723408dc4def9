"""A whole free-running network in virtual time: nodes, monitor, brokers and faults."""

import math
import random
from collections.abc import Callable
from pathlib import Path

from node_daemon.config import BrokerAccess
from node_daemon.core.clocks.ages import BEGIN_SLOT, SlotClock
from node_daemon.core.messages import Begin, Keep, Report, Traffic
from node_daemon.core.randomness import run_key
from node_daemon.core.wire import Incoming, Wire
from srrw.engines.virtual.broker import Broker, Client
from srrw.engines.virtual.events import Events, Process
from srrw.engines.virtual.monitor import VirtualMonitor
from srrw.engines.virtual.node import Attachment, Observers, VirtualNode
from srrw.model.faults.scheduler import Action, FaultScheduler, Listen, Outage, Send, Signal, Wiring
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.ledger.steps import StepTotals
from srrw.results.ledger.traffic import TrafficTotals
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.kept import LAG_S

_ACCESS = BrokerAccess(("mqtt://127.0.0.1",), "virtual")
_WIRE = Wire(_ACCESS)


class VirtualNetwork:
    """This is one run, whose chance all comes from the scenario's seed and the run's number."""

    def __init__(
        self,
        certified: CertifiedScenario,
        run: int = 0,
        *,
        on_record: Callable[[records.Record], object] = lambda record: None,
        on_step: Callable[[StepTotals], None] = lambda step: None,
        on_report: Callable[[Report], object] = lambda report: None,
        audit: Audit | None = None,
        keep_folder: Path | None = None,
    ) -> None:
        """Start the broker, the monitor and the nodes, and schedule the faults.

        `on_record` gets the log, and `on_step` the ledger's steps. `on_report` gets each report
        as it is made, whether or not it arrives. `audit` replaces the monitor's own.
        """
        model, spec = certified.model, certified.spec
        self.events = Events()
        dice = random.Random(run_key(model.scenario.seed, run))
        self._hosts, timing = model.hosts, model.scenario.timing
        self.brokers = {
            host: Broker(self.events, timing, dice, host) for host in self._hosts.with_brokers
        }
        self.audit = audit or Audit(
            records.Header(records.VERSION, "simulator", spec, {}, []), on_step
        )
        self.nodes: dict[str, VirtualNode] = {}
        """Those that are up."""
        self.disks: dict[str, bytes] = {}
        """The payload that each durable node has saved."""
        self.first_handler_error: str | None = None
        self._certified, self._on_record, self._keep_folder = certified, on_record, keep_folder
        self._observers = Observers(
            on_report, self._greet, self._is_online, self.crash_node, self._note_handler_error
        )
        self._traffic_totals = TrafficTotals()
        incidents = model.incidents(run)
        self.monitor = self._new_monitor()
        for incident in incidents:
            self.monitor.listener.record(records.FaultLogged(incident))
        self.monitor.open()
        assert self.monitor.listener.clock is not None, "the broker is up at the start"
        self.clock: SlotClock = self.monitor.listener.clock
        self._scheduler = FaultScheduler(
            model.graph,
            model.capabilities._replace(max_population=spec.max_population),
            incidents,
            key := dice.getrandbits(64),
            certified.expected_pace,
            handler_ms=model.link_ms[1],
        )
        self._timer = Process(self.events, self._wake_scheduler)
        self._operators = {
            host: Client(broker, self._timer, {}) for host, broker in self.brokers.items()
        }
        for client in self._operators.values():
            client.open()
        self._census: list[Client] = []
        self._has_census = False
        # A census comes before its shock, so it shares neither dice nor alarms with the run.
        self._census_dice = random.Random(key)
        self._census_timer = Process(self.events, self._wake_census)
        self._keep: Keep | None = None
        self._offline: set[str] = set()
        for name in model.graph.names:
            node = self._start(name, first_life=True)
            self.events.at(self.clock.when(BEGIN_SLOT), node.process.call, node.obey, Begin())
        self._timer.wake_at(0.0)
        if keep_folder:
            self.events.at(0.0, self._watch_for_the_end)
            self.events.at(self.clock.when(spec.steps), self._keep_payloads, Keep())

    @property
    def slot(self) -> float:
        return self.clock.read(self.events.now)

    @property
    def is_over(self) -> bool:
        listener = self.monitor.listener
        return self.audit.tally.totals.exploded_at is not None or (
            self.monitor.process.is_alive and listener.has_heard_enough(self.events.now)
        )

    @property
    def undelivered(self) -> int:
        return sum(broker.undelivered for broker in self.brokers.values())

    def run_until(self, slot: float) -> None:
        self.events.run_until(self.clock.when(slot))

    def stop(self) -> list[Traffic]:
        """Log the last heartbeat, and return the nodes' counts of messages."""
        self.monitor.process.call(lambda: self.monitor.listener.wake(self.events.now, is_last=True))
        self._keep_payloads(Keep())
        for name in list(self.nodes):
            self._kill(name)
        return list(self._traffic_totals.latest.values())

    def crash_brokers(self, down_s: float) -> None:
        for broker in self.brokers.values():
            broker.crash(down_s)

    def rewire(self, wiring: Wiring) -> None:
        for broker in self.brokers.values():
            broker.rewire(wiring)

    def crash_monitor(self, down_s: float) -> None:
        def restart() -> None:
            self.monitor = self._new_monitor()
            self.monitor.open()

        if self.monitor.process.is_alive:
            self.monitor.close()
            self.events.at(self.events.now + down_s, restart)

    def _watch_for_the_end(self) -> None:
        spec = self._certified.spec
        lag = max(self.audit.ledger.network_patience, 2 * self._certified.expected_pace)
        if self.slot + 1 + lag + LAG_S / spec.slot_s < spec.steps:
            self.events.at(self.events.now + spec.slot_s, self._watch_for_the_end)
        else:
            self._keep_payloads(Keep(ending=True))

    def _keep_payloads(self, command: Keep) -> None:
        self._keep = command
        for node in self.nodes.values():
            node.core.obey(command, self.events.now)

    def _new_monitor(self) -> VirtualMonitor:
        """Make a monitor, and hand it the audit that a real one would rebuild from the log."""
        return VirtualMonitor(self.brokers, _WIRE, self._hosts, self.audit, self._write)

    def _write(self, record: records.Record) -> None:
        line = self.audit.line + 1
        self._on_record(record)  # A log gives the record a number of its own.
        record.line = line

    def _start(self, name: str, *, first_life: bool = False) -> VirtualNode:
        if name not in self.nodes:
            config = self._certified.node_config(
                name, _ACCESS, allow_faults=True, first_life=first_life
            )
            self.nodes[name] = VirtualNode(
                config,
                self._attachment(name),
                self._observers,
                self.clock,
                self._certified.model.first_payload,
                self._keep_folder,
                self.disks,
            )
            if self._keep:
                self.nodes[name].core.obey(self._keep, self.events.now)
            self.nodes[name].open()
        return self.nodes[name]

    def _attachment(self, name: str) -> Attachment:
        hosts, brokers = self._hosts, self.brokers
        peers = hosts.peers(self._certified.model.graph, name)
        by_peer = {peer: brokers[host] for peer, host in peers.items()}
        own = brokers[hosts.broker_of(name)]
        return Attachment(hosts.host_of[name], own, by_peer, not hosts.has_one_broker)

    def _is_online(self, name: str) -> bool:
        node = self.nodes.get(name)
        return node is not None and self.brokers[self._hosts.broker_of(name)].has(node.client)

    def _kill(self, name: str) -> None:
        if node := self.nodes.pop(name, None):
            if not self.is_over:
                self.monitor.listener.note_presence(name, "left", self.events.now)
            node.close()
            self._traffic_totals.read(node.traffic)
            self._announce(name, online=False)

    def _announce(self, name: str, *, online: bool) -> None:
        """Stands in for a node's presence, and for its will."""
        if not self._certified.model.watches_neighbours:
            return
        (self._offline.discard if online else self._offline.add)(name)
        self.brokers[broker := self._hosts.broker_of(name)].announce(("presence", name), online)
        for neighbour, _ in self._certified.model.graph.neighbours(name) if online else ():
            if self._hosts.broker_of(neighbour) == broker:
                self.nodes[name].hear_presence(neighbour, neighbour not in self._offline)

    def crash_node(self, name: str, slots: float | None) -> None:
        self._kill(name)
        if slots is not None:
            self.events.at(self.clock.when(self.slot + slots), self._start, name)

    def _note_handler_error(self, error: str) -> None:
        self.first_handler_error = self.first_handler_error or error

    def _greet(self, name: str) -> None:
        self._announce(name, online=True)
        self.monitor.listener.note_presence(name, "joined", self.events.now)
        self._scheduler.node_arrived(name, self.slot)
        self._timer.wake_at(self.events.now)

    def _wake_scheduler(self) -> None:
        # Turning slots into seconds and back can come out a little short.
        self._scheduler.strike(self.slot + 1e-6, self.nodes)
        self._wake_census()

    def _wake_census(self) -> None:
        self._scheduler.prepare(self.slot + 1e-6)
        for action in self._scheduler.drain():
            self._perform(action)
        self._timer.wake_at(self.clock.when(self._scheduler.next_strike))
        self._census_timer.wake_at(self.clock.when(self._scheduler.next_preparation))

    def _perform(self, action: Action) -> None:
        match action:
            case Send(name, command):
                self._operators[self._hosts.broker_of(name)].publish(("command", name), command)
            case Listen(wanted):
                self._listen(wanted)
            case Outage("broker", down_ms):
                self.crash_brokers(down_ms / 1000)
            case Wiring():
                self.rewire(action)
            case Outage(_, down_ms):
                self.crash_monitor(down_ms / 1000)
            case Signal("kill", (name,)):
                self._kill(name)
            case Signal("restart", (name,)):
                self._start(name)
            case Signal(what, (name,)) if node := self.nodes.get(name):
                (node.process.pause if what == "pause" else node.process.resume)()

    def _listen(self, wanted: bool) -> None:
        def hear(message: Incoming) -> None:
            self._scheduler.hear(_WIRE.decode(message, Report), self.slot)

        def on_change(connected: bool) -> None:
            if any(map(Broker.has, self.brokers.values(), self._census)) != self._has_census:
                self._has_census = connected
                self._scheduler.listening(self.slot if connected else math.inf)
                self._census_timer.wake_at(self.events.now)

        for client in self._census:
            client.close()
        process, self._has_census = Process(self.events, lambda: None), False
        self._census = [
            Client(broker, process, {"report": hear}, on_change, dice=self._census_dice)
            for broker in self.brokers.values()
            if wanted
        ]
        for client in self._census:
            client.open()
