"""A simulated broker, and its clients' connections. They follow `node_daemon.mqtt.connection`.

1. The broker takes one message at a time, at its rate, and passes it to its subscribers.
2. Each delivery takes the latency, give or take the jitter. One sender's messages keep their order.
3. Sessions are clean. A message is lost if its receiver's connection ends before it has arrived.
4. A client without a broker keeps its messages, and tries again after growing pauses.
"""

import random
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from node_daemon.backoff import MAX_WAITING, longest_back_off_s, settling_time_s
from srrw.engines.virtual.events import Events, Process
from srrw.model.scenario.schema import Timing

Handlers = dict[Hashable, Callable[[Any], object]]
"""By topic."""


class _Message(NamedTuple):
    sender: "Client"
    topic: Hashable
    body: object
    repeatable: bool


class _Session:
    def __init__(self, client: "Client") -> None:
        self.client = client
        self.is_open = True
        self.last_arrivals: dict[Client, float] = {}
        """By sender."""


class Broker:
    def __init__(self, events: Events, timing: Timing, dice: random.Random) -> None:
        self.events, self.dice = events, dice
        self.is_up = True
        self.undelivered = 0
        self._latency_s = (timing.latency_ms or 0) / 1000
        self._jitter_s = (timing.jitter_ms or 0) / 1000
        self._service_s = 1 / (timing.broker_messages_per_s or float("inf"))
        self._sessions: dict[Client, _Session] = {}
        self._subscribers: dict[Hashable, list[_Session]] = defaultdict(list)
        self._queue: deque[_Message] = deque()

    def connect(self, client: "Client") -> None:
        session = self._sessions[client] = _Session(client)
        for topic in client.handlers:
            self._subscribers[topic].append(session)

    def has(self, client: "Client") -> bool:
        return client in self._sessions

    def disconnect(self, client: "Client") -> None:
        if session := self._sessions.pop(client, None):
            session.is_open = False
            for topic in client.handlers:
                self._subscribers[topic].remove(session)

    def publish(self, message: _Message) -> None:
        if not self._service_s:
            self._route(message)
            return
        self.undelivered += 1
        self._queue.append(message)
        if len(self._queue) == 1:
            self.events.at(self.events.now + self._service_s, self._serve, self._queue)

    def crash(self, down_s: float) -> None:
        if not self.is_up:
            return
        unconfirmed, self._queue, self.is_up = self._queue, deque(), False
        self.undelivered -= len(unconfirmed)
        for client in list(self._sessions):
            self.disconnect(client)
            client.lose_connection()
        for message in unconfirmed:
            if message.repeatable:
                message.sender.publish(message.topic, message.body, repeatable=True)
        self.events.at(self.events.now + down_s, setattr, self, "is_up", True)

    def _serve(self, queue: deque[_Message]) -> None:
        if queue is self._queue:  # A crash replaces it.
            self.undelivered -= 1
            self._route(queue.popleft())
            if queue:
                self.events.at(self.events.now + self._service_s, self._serve, queue)

    def _route(self, message: _Message) -> None:
        for session in self._subscribers[message.topic]:
            arrival = self.events.now + self._latency_s
            if self._jitter_s:
                arrival += session.client.dice.uniform(-self._jitter_s, self._jitter_s)
                arrival = max(arrival, session.last_arrivals.get(message.sender, arrival))
                session.last_arrivals[message.sender] = arrival
            self.undelivered += 1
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
        settles: bool = False,
        dice: random.Random | None = None,
    ) -> None:
        """Set up a client, which connects at `open`.

        If it `settles`, it holds its messages after an outage until the others are back too.
        With `dice` of its own, its presence changes no draw of the others.
        """
        self.dice = dice or broker.dice
        self.process, self.handlers = process, handlers
        self.hold_s = 0.0
        self._broker, self._events = broker, broker.events
        self._on_change = on_change
        self._settles = settles
        self._outages = 0
        self._may_send = False
        self._waiting: list[_Message] = []

    def open(self) -> None:
        self._try_to_connect(self._events.now)

    def close(self) -> None:
        """Kill the client's process, and disconnect it from the broker."""
        self.process.kill()
        self._broker.disconnect(self)

    def publish(self, topic: Hashable, body: object, *, repeatable: bool = False) -> None:
        message = _Message(self, topic, body, repeatable)
        if self._may_send:
            self._broker.publish(message)
        elif len(self._waiting) < MAX_WAITING:
            self._waiting.append(message)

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
        longest_s = longest_back_off_s(self._events.now - down_since)
        retry = self._events.now + self.dice.uniform(longest_s / 2, longest_s)
        self._events.at(retry, self.process.call, self._try_to_connect, down_since)

    def _try_to_connect(self, down_since: float) -> None:
        if not self._broker.is_up:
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
