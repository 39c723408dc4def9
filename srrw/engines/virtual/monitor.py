"""One life of the monitor on simulated brokers, as `FreeMonitor` is on real ones."""

import functools
import math
from collections.abc import Callable, Mapping

from node_daemon.backoff import EAGER_PAUSE_S
from node_daemon.core.wire import Incoming, Wire
from srrw.engines.monitor.listener import Listener
from srrw.engines.monitor.roster import Roster
from srrw.engines.virtual.broker import Broker, Client
from srrw.engines.virtual.events import Process
from srrw.model.graphs.hosts import Hosts
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.records import Record


class VirtualMonitor:
    def __init__(
        self,
        brokers: Mapping[str, Broker],
        wire: Wire,
        hosts: Hosts,
        audit: Audit,
        write: Callable[[Record], None],
    ) -> None:
        first = brokers[hosts.first]
        self._events, self._has_one_broker = first.events, hosts.has_one_broker
        by_broker = None if hosts.has_one_broker else hosts.nodes
        roster, now = Roster(hosts.host_of), self._events.now
        self.listener = Listener(wire, roster, audit, write, "virtual", now, by_broker)
        self.listener.traffic.meter = f"{first.dice.getrandbits(64):016x}"
        self.process = Process(self._events, self._wake)
        self._clients = {
            host: Client(
                broker,
                self.process,
                {"report": self._receive, ("mark", self): functools.partial(self._take_mark, host)},
                functools.partial(self._on_change, host),
                host=hosts.first,
                longest_pause_s=math.inf if hosts.has_one_broker else EAGER_PAUSE_S,
            )
            for host, broker in brokers.items()
        }

    def open(self) -> None:
        for client in self._clients.values():
            client.open()

    def close(self) -> None:
        for client in self._clients.values():
            client.close()

    def _on_change(self, host: str, connected: bool) -> None:
        listener, now = self.listener, self._events.now
        if self._has_one_broker:
            (listener.connected if connected else listener.disconnected)(now)
        elif connected:
            listener.host_connected(host, now, kept_session=False)
        else:
            listener.host_disconnected(host)
        self.process.wake_at(now)

    def _receive(self, message: Incoming) -> None:
        self.listener.receive(message, self._events.now)
        self._publish()

    def _take_mark(self, host: str, sent: float) -> None:
        self.listener.hear_mark(host, sent, self._events.now)

    def _wake(self) -> None:
        self.listener.wake(now := self._events.now)
        self._publish()
        for host in self.listener.marks_due(now):
            self._clients[host].publish_now(("mark", self), now)
        self.process.wake_at(self.listener.next_wake(now))

    def _publish(self) -> None:
        for regime in self.listener.drain():
            for client in self._clients.values():
                (client.publish if self._has_one_broker else client.publish_now)("regime", regime)
