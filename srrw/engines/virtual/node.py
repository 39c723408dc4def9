"""One life of a free-running node on the simulated broker, as `FreeDaemon` is on a real one."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from node_daemon.config import Free, NodeConfig, queue_bytes
from node_daemon.core.clocks.ages import BEGIN_SLOT, SlotClock
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Command, Crash, Presence, Receipt, Report, Traffic
from node_daemon.core.node import Walker
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.runtime.payloads import Handler
from node_daemon.runtime.saving import pause_after_s
from srrw.engines.virtual.broker import Broker, Client, Handlers
from srrw.engines.virtual.events import Process


class Observers(NamedTuple):
    """What a run learns of its nodes without a message."""

    on_report: Callable[[Report], object]
    on_connect: Callable[[str], object]
    is_online: Callable[[str], bool]
    on_crash_command: Callable[[str, float | None], object]
    on_handler_error: Callable[[str], None]


class Attachment(NamedTuple):
    host: str
    broker: Broker
    peers: Mapping[str, Broker]
    """The broker of each node at another one, with which this node has an edge."""
    stamps_reports: bool


class VirtualNode:
    def __init__(
        self,
        config: NodeConfig,
        attachment: Attachment,
        observers: Observers,
        clock: SlotClock,
        first_payload: bytes,
        keep_folder: Path | None,
        disks: dict[str, bytes],
    ) -> None:
        """Set up the node. If it is durable, it saves its last payload in `disks`."""
        assert isinstance(config.timing, Free)
        self.name = name = config.rules.name
        host, broker, peers, self._stamps_reports = attachment
        self.traffic = Traffic(f"{broker.dice.getrandbits(64):016x}")
        self._events, self._observers = broker.events, observers
        self._wire = Wire(config.broker)
        self._report_topic = self._wire.topic("report", name)
        self._waits_for_begin = config.timing.wait_for_begin
        handler = None
        if config.payload:
            handler = Handler(name, config.payload, self.traffic, first_payload, keep_folder)
            handler.on_error = observers.on_handler_error
            if config.payload.durable:
                handler.last, handler.on_last = disks.get(name), self._save_soon
        self.work, self._disks = handler, disks
        self._unsaved: bytes | None = None
        self._next_save = -math.inf
        self.core = FreeNode(
            config.rules,
            config.timing,
            self.traffic,
            self._events.now,
            handler,
            lambda now: clock.read(now) - BEGIN_SLOT,
            queue_bytes(config.payload),
            lambda: next(iter(self.client.unacknowledged), math.inf),
        )
        handlers: Handlers = {
            ("token", name): self._take_token,
            ("command", name): self.obey,
            ("echo", name): self._take_echo,
            ("receipt", name): self._take_receipt,
        }
        if config.rules.policy.needs_regime:
            handlers["regime"] = lambda regime: self.core.hear_regime(regime, self._events.now)
        by_broker: dict[Broker, Handlers] = {broker: handlers} | {at: {} for at in peers.values()}
        for neighbour, _ in config.rules.neighbours if config.rules.watches_neighbours else ():
            hear = functools.partial(self.hear_presence, neighbour)
            by_broker[peers.get(neighbour, broker)]["presence", neighbour] = hear
        self.process = Process(self._events, self._wake)
        self.client: Client = Client(
            broker, self.process, by_broker.pop(broker), self._on_change, host=host, settles=True
        )
        self._peer_brokers = peers
        self._peers = {
            at: Client(at, self.process, own, functools.partial(self._on_peer, at), host=host)
            for at, own in by_broker.items()
        }
        self.core.handovers.lose_sight_of(peers)

    def open(self) -> None:
        for client in (*self._peers.values(), self.client):
            client.open()

    def close(self) -> None:
        for client in (*self._peers.values(), self.client):
            client.close()

    def obey(self, command: Command) -> None:
        if isinstance(command, Crash):
            self._observers.on_crash_command(self.name, command.slots)
            return
        try:
            self.core.obey(command, self._events.now)
        except RejectedError:
            self.traffic.rejected += 1
        self._act()

    def hear_presence(self, neighbour: str, online: bool) -> None:
        presence = Presence(online, "", receipts=True)
        self.core.handovers.hear_presence(neighbour, presence, retained=False)
        self._act()

    def _save_soon(self, payload: bytes) -> None:
        if self._unsaved is None:
            self._events.at(self._next_save, self.process.call, self._save)
        self._unsaved = payload

    def _save(self) -> None:
        assert self._unsaved is not None
        self._next_save = self._events.now + pause_after_s([len(self._unsaved)])
        self._disks[self.name], self._unsaved = self._unsaved, None

    def _take_receipt(self, sent: tuple[str, Receipt]) -> None:
        self.core.hear_receipt(*sent, self._events.now)
        self._act()

    def _take_token(self, walker: Walker) -> None:
        try:
            self.core.receive(walker, self._events.now)
        except RejectedError:
            self.traffic.rejected += 1
        self._act()

    def _take_echo(self, nothing: None) -> None:
        self.core.hear_echo(self._events.now)
        self._act()

    def _on_change(self, connected: bool) -> None:
        now = self._events.now
        self.core.reachable_from(now + self.client.hold_s if connected else math.inf)
        if connected:
            self._observers.on_connect(self.name)
            if not self._waits_for_begin:
                self.core.begin(now)
        self._act()

    def _on_peer(self, broker: Broker, connected: bool) -> None:
        there = [name for name, at in self._peer_brokers.items() if at is broker]
        self.core.handovers.lose_sight_of(there)
        for name in filter(self._observers.is_online, there if connected else ()):
            self.hear_presence(name, online=True)

    def _wake(self) -> None:
        self.core.wake(self._events.now)
        self._act()

    def _act(self) -> None:
        for to, receipt in self.core.drain_receipts():
            self.traffic.published += 1
            at = self._peer_brokers.get(to)
            client = self._peers[at] if at else self.client
            client.publish_now(("receipt", to), (self.name, receipt))
        tokens, reports = self.core.drain()
        self.traffic.published += len(tokens) + len(reports)
        for to, walker in tokens:
            at = self._peer_brokers.get(to)
            (self._peers[at].publish_now if at else self.client.publish)(("token", to), walker)
        for report in reports:
            self._observers.on_report(report)
            body = replace(report, clock=self._events.now) if self._stamps_reports else report
            message = Incoming(self._report_topic, self._wire.encode(body))
            self.client.publish("report", message, repeatable=True)
        if self.core.take_echo_request():
            self.client.publish(("echo", self.name), None)
        self.process.wake_at(self.core.next_wake)
