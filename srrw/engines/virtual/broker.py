"""A simulated broker, and its clients' connections. They follow `node_daemon.mqtt.connection`.

1. The broker takes one message at a time, at its rate, and passes it to its subscribers.
2. Each delivery takes the latency, give or take the jitter. One sender's messages keep their order.
3. Sessions are clean. A message is lost if its receiver's connection ends before it has arrived.
4. A client without a broker keeps its messages, and tries again after growing pauses.
5. While the broker is frozen, or a cut lies between it and a client, all between them waits.
"""

import functools
import math
import random
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from typing import Any

from msgspec import Struct

from node_daemon.backoff import MAX_WAITING, longest_back_off_s, settling_time_s
from srrw.engines.virtual.events import Events, Process
from srrw.model.faults.scheduler import Wiring
from srrw.model.graphs.hosts import FIRST_HOST
from srrw.model.scenario.schema import Timing

Handlers = dict[Hashable, Callable[[Any], object]]
"""By topic."""


class _Message(Struct):
    sender: "Client"
    topic: Hashable
    body: object
    repeatable: bool


class _Session:
    def __init__(self, client: "Client") -> None:
        self.client = client
        self.is_open = True
        self.is_stalled = False
        self.inbound: list[_Message] = []
        self.outbound: list[_Message] = []
        """What waits for the end of a stall, on its way to the broker and from it."""
        self.last_arrivals: dict[Client, float] = {}
        """By sender."""


class Broker:
    def __init__(
        self, events: Events, timing: Timing, dice: random.Random, host: str = FIRST_HOST
    ) -> None:
        self.events, self.dice, self.host = events, dice, host
        self.undelivered = 0
        self._latency_s = (timing.latency_ms or 0) / 1000
        self._jitter_s = (timing.jitter_ms or 0) / 1000
        self._service_s = 1 / (timing.broker_messages_per_s or float("inf"))
        self._sessions: dict[Client, _Session] = {}
        self._subscribers: dict[Hashable, list[_Session]] = defaultdict(list)
        self._queue: deque[_Message] = deque()
        self._wiring, self._is_in_outage = Wiring(), False

    @property
    def is_up(self) -> bool:
        return not self._is_in_outage and self.host not in self._wiring.down

    def stalls(self, client: "Client") -> bool:
        wiring = self._wiring
        is_cut = client.host is not None and wiring.separates(self.host, client.host)
        return is_cut or self.host in wiring.paused

    def connect(self, client: "Client") -> None:
        session = self._sessions[client] = _Session(client)
        for topic in client.handlers:
            self._subscribers[topic].append(session)

    def has(self, client: "Client") -> bool:
        return client in self._sessions

    def disconnect(self, client: "Client") -> None:
        if session := self._sessions.pop(client, None):
            session.is_open = False
            self.undelivered -= len(session.inbound) + len(session.outbound)
            for topic in client.handlers:
                self._subscribers[topic].remove(session)

    def publish(self, message: _Message) -> None:
        if (session := self._sessions[message.sender]).is_stalled:
            self.undelivered += 1
            session.inbound.append(message)
        elif not self._service_s:
            self._route(message)
        else:
            self.undelivered += 1
            self._queue.append(message)
            if len(self._queue) == 1:
                self.events.at(self.events.now + self._service_s, self._serve, self._queue)

    def announce(self, topic: Hashable, body: object) -> None:
        """Send a presence or a will, which needs no connection of its sender."""
        for session in self._subscribers[topic]:
            self._send(session, _Message(session.client, topic, body, False))

    def crash(self, down_s: float) -> None:
        if not self._is_in_outage:
            self._is_in_outage = True
            self._lose_clients()
            self.events.at(self.events.now + down_s, setattr, self, "_is_in_outage", False)

    def rewire(self, wiring: Wiring) -> None:
        self._wiring = wiring
        if not self.is_up:
            sessions = list(self._sessions.values())
            self._lose_clients()
            for session in sessions:  # The latency lies beyond a host, so what has left it arrives.
                session.is_open = True
        for session in self._sessions.values():
            session.is_stalled = self.stalls(session.client)
            if not session.is_stalled:
                self._pass_on(session.outbound, functools.partial(self._send, session))
        for session in self._sessions.values():
            if not session.is_stalled:
                self._pass_on(session.inbound, self.publish)

    def _pass_on(self, waiting: list[_Message], take: Callable[[_Message], None]) -> None:
        self.undelivered -= len(waiting)
        for message in waiting:
            take(message)
        waiting.clear()

    def _lose_clients(self) -> None:
        unconfirmed, self._queue = self._queue, deque()
        self.undelivered -= len(unconfirmed)
        for client, session in list(self._sessions.items()):
            unconfirmed += session.inbound
            self.disconnect(client)
            client.lose_connection()
        for message in unconfirmed:
            if message.repeatable:
                message.sender.keep(message)

    def _serve(self, queue: deque[_Message]) -> None:
        if queue is self._queue:  # A crash replaces it.
            self.undelivered -= 1
            self._route(queue.popleft())
            if queue:
                self.events.at(self.events.now + self._service_s, self._serve, queue)

    def _route(self, message: _Message) -> None:
        if message.repeatable:
            message.sender.unacknowledged.popleft()
        for session in self._subscribers[message.topic]:
            self._send(session, message)

    def _send(self, session: _Session, message: _Message) -> None:
        self.undelivered += 1
        if session.is_stalled:
            session.outbound.append(message)
            return
        arrival = self.events.now + self._latency_s
        if self._jitter_s:
            arrival += session.client.dice.uniform(-self._jitter_s, self._jitter_s)
            arrival = max(arrival, session.last_arrivals.get(message.sender, arrival))
            session.last_arrivals[message.sender] = arrival
        self.events.at(arrival, self._deliver, session, message)

    def _deliver(self, session: _Session, message: _Message) -> None:
        self.undelivered -= 1
        if session.is_open:
            session.client.process.call(session.client.handlers[message.topic], message.body)


class Client:
    def __init__(
        self,
        broker: Broker,
        process: Process,
        handlers: Handlers,
        on_change: Callable[[bool], object] = lambda connected: None,
        *,
        host: str | None = None,
        settles: bool = False,
        dice: random.Random | None = None,
        longest_pause_s: float = math.inf,
    ) -> None:
        """Set up a client, which connects at `open`.

        Without a `host`, no cut strikes it. If it `settles`, it holds its messages after an outage
        until the others are back too. With `dice` of its own, it changes no draw of the others.
        """
        self.dice = dice or broker.dice
        self.process, self.handlers, self.host = process, handlers, host
        self.hold_s = 0.0
        self.unacknowledged: deque[float] = deque()
        """When each repeatable message was published that the broker has yet to take."""
        self._broker, self._events = broker, broker.events
        self._on_change = on_change
        self._settles, self._longest_pause_s = settles, longest_pause_s
        self._outages = 0
        self._may_send = False
        self._waiting: list[_Message] = []

    def open(self) -> None:
        self._try_to_connect(self._events.now)

    def close(self) -> None:
        """Kill the client's process, and disconnect it from the broker."""
        self.process.kill()
        self._may_send = False
        self._broker.disconnect(self)

    def publish(self, topic: Hashable, body: object, *, repeatable: bool = False) -> None:
        if repeatable:
            self.unacknowledged.append(self._events.now)
        message = _Message(self, topic, body, repeatable)
        (self._broker.publish if self._may_send else self.keep)(message)

    def keep(self, message: _Message) -> None:
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(message)
        elif message.repeatable:
            self.unacknowledged.pop()

    def publish_now(self, topic: Hashable, body: object) -> None:
        """Send a message even while others are held, or drop it if there is no connection."""
        if self._broker.has(self):
            self._broker.publish(_Message(self, topic, body, False))

    def lose_connection(self) -> None:
        self._may_send = False
        self._outages += 1
        self.process.call(self._on_change, False)
        self.process.call(lambda: self._back_off(self._events.now))

    def _back_off(self, down_since: float) -> None:
        longest_s = min(longest_back_off_s(self._events.now - down_since), self._longest_pause_s)
        retry = self._events.now + self.dice.uniform(longest_s / 2, longest_s)
        self._events.at(retry, self.process.call, self._try_to_connect, down_since)

    def _try_to_connect(self, down_since: float) -> None:
        if not self._broker.is_up or self._broker.stalls(self):
            self._back_off(down_since)
            return
        now = self._events.now
        self._broker.connect(self)
        if self._settles and self._outages:
            self.hold_s = settling_time_s(now - down_since)
        self._events.at(now + self.hold_s, self.process.call, self._send_waiting, self._outages)
        self._on_change(True)

    def _send_waiting(self, outages: int) -> None:
        if outages == self._outages:
            waiting, self._waiting, self._may_send = self._waiting, [], True
            for message in waiting:
                self._broker.publish(message)
