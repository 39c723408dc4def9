"""A free-mode emulation in virtual time: the production nodes, listener and fault scheduler."""

import heapq
import itertools
import math
import random

import msgspec

from node_daemon.config import BrokerAccess
from node_daemon.core.backoff import settling_time_s
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Traffic
from node_daemon.core.wire import Incoming, Wire
from srrw.faults.admission import Capabilities
from srrw.faults.scheduler import FaultScheduler, Outage, Send, Signal
from srrw.monitor.listener import Listener
from srrw.runlog import records
from srrw.runlog.audit import Audit

ACCESS = BrokerAccess(("mqtt://127.0.0.1",), "r")
WIRE = Wire(ACCESS)
MAX_LATENCY_S = 0.002


class VirtualRun:
    """It carries out commands, pauses and outages. Times are in seconds."""

    def __init__(self, certified):
        model, spec = certified.model, certified.spec
        self.now, self._random = 0.0, random.Random(spec.seed)
        self._queue, self._order = [], itertools.count()
        self._header, self._log = records.Header(1, "emulator", spec, {}, []), []
        self._paused, self._alarms, self._broker_back = {}, {}, 0.0
        self._nodes = {}
        for name in model.graph.names:
            config = certified.node_config(name, ACCESS, allow_faults=True)
            traffic = Traffic(f"{self._random.getrandbits(64):x}")
            self._nodes[name] = FreeNode(config.rules, config.timing, traffic, self.now)
        for incident in model.incidents():
            self._write(records.FaultLogged(incident))
        self._start_monitor()
        self._clock = self._listener.clock
        run = Capabilities(spec.steps, spec.slot_ms)
        self._scheduler = FaultScheduler(model.graph, run, model.incidents(), key=1)
        for name, node in self._nodes.items():
            self._at(self._clock.when(-0.5), self._call, name, node.begin)
        self._wake_scheduler(-1)

    def summary(self):
        while not (self._listener and self._listener.has_heard_enough(self.now)):
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
        self._listener.wake(self.now)
        self._listener.record(records.End("finished", self.now))
        return self._listener.audit.finish()

    def _at(self, time, action, *arguments):
        heapq.heappush(self._queue, (time, next(self._order), action, arguments))

    def _publish(self, action, *arguments):
        """A client keeps its messages until the broker is back."""
        sent = max(self.now, self._broker_back)
        self._at(sent + MAX_LATENCY_S * self._random.random(), action, *arguments)

    def _call(self, name, method, *arguments):
        if name in self._paused:
            self._paused[name].append((method, *arguments))
            return
        node = self._nodes[name]
        method(*arguments, self.now)
        tokens, reports = node.drain()
        for to, walker in tokens:
            self._publish(self._call, to, self._nodes[to].receive, walker)
        for report in reports:
            self._publish(self._hear, Incoming(WIRE.topic("report", name), WIRE.encode(report)))
        if node.next_wake < math.inf and node.next_wake != self._alarms.get(name):
            self._alarms[name] = node.next_wake
            self._at(max(node.next_wake, self.now), self._call, name, node.wake)

    def _write(self, record):
        record.line = len(self._log) + 1
        self._log.append(msgspec.json.encode(record))

    def _start_monitor(self):
        audit = Audit(self._header)
        for line in self._log:
            audit.feed(msgspec.json.decode(line, type=records.Record))
        self._listener = Listener(WIRE, frozenset(self._nodes), audit, self._write, "", self.now)
        self._listener.connected(self.now)
        self._wake_monitor(self._listener)

    def _wake_monitor(self, listener):
        if listener is self._listener:
            listener.wake(self.now)
            self._at(listener.next_wake(self.now), self._wake_monitor, listener)

    def _hear(self, message):
        if self._listener:
            self._listener.receive(message, self.now)

    def _wake_scheduler(self, slot):
        self._scheduler.wake(slot, self._nodes)
        for action in self._scheduler.drain():
            self._perform(action)
        if (slot := self._scheduler.next_wake) < math.inf:
            self._at(self._clock.when(slot), self._wake_scheduler, slot)

    def _perform(self, action):
        match action:
            case Send(name, command):
                self._publish(self._call, name, self._nodes[name].obey, command)
            case Signal("pause", (name,)):
                self._paused[name] = []
            case Signal("resume", (name,)):
                for call in self._paused.pop(name):
                    self._call(name, *call)
            case Outage("monitor", down_ms):
                self._listener = None
                self._at(self.now + down_ms / 1000, self._start_monitor)
            case Outage("broker", down_ms):
                back = self.now + down_ms / 1000
                self._broker_back = back + settling_time_s(down_ms / 1000)
                for node in self._nodes.values():
                    node.reachable_from(self._broker_back)
                self._listener.disconnected(self.now)
                self._at(back, self._listener.connected, back)
            case _:
                raise NotImplementedError(action)
