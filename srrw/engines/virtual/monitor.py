"""One life of the monitor on the simulated broker, as `FreeMonitor` is on a real one."""

from collections.abc import Callable

from node_daemon.core.wire import Incoming, Wire
from srrw.engines.monitor.listener import Listener
from srrw.engines.monitor.roster import Roster
from srrw.engines.virtual.broker import Broker, Client
from srrw.engines.virtual.events import Process
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.records import Record


class VirtualMonitor:
    def __init__(
        self,
        broker: Broker,
        wire: Wire,
        nodes: frozenset[str],
        audit: Audit,
        write: Callable[[Record], None],
    ) -> None:
        self._events = broker.events
        self.listener = Listener(wire, Roster(nodes), audit, write, "virtual", self._events.now)
        self.listener.traffic.meter = f"{broker.dice.getrandbits(64):016x}"
        self.process = Process(self._events, self._wake)
        self.client = Client(broker, self.process, {"report": self._receive}, self._on_change)

    def _on_change(self, connected: bool) -> None:
        (self.listener.connected if connected else self.listener.disconnected)(self._events.now)
        self.process.wake_at(self._events.now)

    def _receive(self, message: Incoming) -> None:
        self.listener.receive(message, self._events.now)
        self._publish()

    def _wake(self) -> None:
        self.listener.wake(self._events.now)
        self._publish()
        self.process.wake_at(self.listener.next_wake(self._events.now))

    def _publish(self) -> None:
        for regime in self.listener.drain():
            self.client.publish("regime", regime)
