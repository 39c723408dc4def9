"""A node's session with the broker: its own connection, its subscriptions and its presence."""

import asyncio
import logging
import secrets
from collections.abc import Callable
from typing import NoReturn

from node_daemon.config import NodeConfig
from node_daemon.core.messages import Presence, Token, Traffic
from node_daemon.core.node import Walker
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.errors import ConfigError
from node_daemon.mqtt.connection import Connection
from node_daemon.mqtt.packets import Outgoing
from node_daemon.runtime.payloads import ThreadedHandler, when_ready
from node_daemon.runtime.tasks import race
from node_daemon.throttle import ThrottledLog

_throttled = ThrottledLog(logging.getLogger(__name__))

Handler = Callable[[Incoming], None]


class NodeSession:
    """Lasts from a node's boot until it crashes or stops. A restarted node gets a new session."""

    def __init__(
        self,
        config: NodeConfig,
        traffic: Traffic,
        on_token: Callable[[Walker], None],
        *,
        group: str | None = None,
        also: dict[str, tuple[int, Handler]] | None = None,
        on_change: Callable[[bool], None] = lambda connected: None,
    ) -> None:
        """`group` is given in lockstep. `also` maps further topics to their QoS and handler."""
        self.name = config.rules.name
        self.wire = Wire(config.broker)
        self.boot = secrets.token_hex(8)
        self.traffic = traffic
        self.work = (
            ThreadedHandler(self.name, config.payload, traffic, is_free=group is None)
            if config.payload
            else None
        )
        self._handler_error: str | None = None
        if self.work:
            self.work.on_error = self._announce_first_error
        self._group = group
        self._allows_faults = config.allow_faults
        # Lockstep sends again what a step is missing, so it needs no acknowledgements.
        self._qos = 1 if group is None else 0
        self._neighbours = {name for name, _ in config.rules.neighbours}
        self._on_token = on_token
        self._on_change = on_change
        self._foreign_boots = 0
        self._has_second_daemon = asyncio.Event()
        self._presence_topic = self.wire.topic("presence", self.name)
        self._handlers = {**(also or {}), self._presence_topic: (0, self._detect_second_daemon)}
        subscriptions = [(topic, qos) for topic, (qos, _) in self._handlers.items()]
        self.connection = Connection(
            config.broker,
            f"node {self.name!r}",
            [(self.wire.any_below("token", self.name), self._qos), *subscriptions],
            self._dispatch,
            on_change=self._count_connection,
            presence=self._presence,
            settle=group is None,
        )

    async def run(self) -> NoReturn:
        await race(self.connection.run(), self._has_second_daemon.wait())
        raise ConfigError(
            f"another daemon runs as node {self.name!r}, and the two push each other off the "
            "broker. This one stops. Give each node's config to one host only."
        )

    def send_token(self, to: str, walker: Walker) -> None:
        def send(payload: bytes) -> None:
            # Not resent after a reconnect: the receiver may have restarted, and would accept it
            # twice. The policy makes up for a lost token, but a doubled one would break the count.
            token = Token(
                walker.token,
                walker.number,
                walker.note,
                payload,
                walker.journey,
                walker.fallback_note,
            )
            self.publish(self.wire.topic("token", to, self.name), token)

        when_ready(walker.payload, send)

    def publish(self, topic: str, body: object, *, repeatable: bool = False) -> None:
        self.traffic.published += 1
        payload = self.wire.encode(body)
        self.connection.publish(Outgoing(topic, payload, self._qos, repeatable=repeatable))

    def _dispatch(self, message: Incoming) -> None:
        _, handler = self._handlers.get(message.topic, (0, self._take_token))
        try:
            handler(message)
        except RejectedError as reason:
            self.traffic.rejected += 1
            _throttled.rejected(f"node {self.name!r}", message.topic, reason)

    def _take_token(self, message: Incoming) -> None:
        if (sender := self.wire.route(message.topic)[1]) not in self._neighbours:
            raise RejectedError("not from a neighbour")
        token: Token = self.wire.decode(message, Token)
        self._on_token(
            Walker(
                token.token,
                token.visit,
                sender,
                token.note,
                token.payload,
                token.journey,
                token.fallback_note,
            )
        )

    def _presence(self, online: bool) -> Outgoing:
        body = Presence(
            online, self.boot, self._group, self.traffic, self._allows_faults, self._handler_error
        )
        return Outgoing(self._presence_topic, self.wire.encode(body), qos=1, retain=True)

    def _announce_first_error(self, error: str) -> None:
        if self._handler_error is None:
            self._handler_error = error
            self.traffic.published += 1
            self.connection.publish(self._presence(online=True))

    def _count_connection(self, connected: bool) -> None:
        self.traffic.published += connected  # the presence message
        self._on_change(connected)

    def _detect_second_daemon(self, message: Incoming) -> None:
        """Another boot id on three connects in a row means that a second daemon has our name.

        Each connect overwrites the retained presence, so a dead daemon's id would not come back.
        """
        if message.retained and message.payload:
            boot = self.wire.decode(message, Presence, may_be_retained=True).boot
            self._foreign_boots = 0 if boot == self.boot else self._foreign_boots + 1
            if self._foreign_boots >= 3:
                self._has_second_daemon.set()
