"""A node's session with the broker: its own connection, its subscriptions and its presence."""

import asyncio
import logging
import math
import random
import secrets
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from node_daemon import __version__
from node_daemon.config import DEFAULT_PAYLOAD_BYTES, Free, NodeConfig, queue_bytes
from node_daemon.core.messages import Presence, RollCall, Token, Traffic
from node_daemon.core.node import Walker
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.digest import code_digest, rules_digest
from node_daemon.errors import NameTakenError
from node_daemon.mqtt import parts
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection
from node_daemon.runtime.payloads import ThreadedHandler, read_first_payload, when_ready
from node_daemon.runtime.standby import NameWatch
from node_daemon.runtime.tasks import race
from node_daemon.throttle import ThrottledLog

CLASH_WITHIN_S = 10.0

_throttled = ThrottledLog(logging.getLogger(__name__))

Handler = Callable[[Incoming], None]

_code_digests: dict[tuple[str, str | None], str | None] = {}


def _loaded_code(config: NodeConfig) -> str | None:
    """Return the digest of the user's code that this process runs.

    It is worked out once, since a process keeps the code that it has imported, whatever is on disk.
    """
    policy, payload = config.rules.policy, config.payload
    if (key := (policy.title, payload.handler if payload else "")) not in _code_digests:
        _code_digests[key] = code_digest(policy, payload)
    return _code_digests[key]


def _handler_of(config: NodeConfig, traffic: Traffic) -> ThreadedHandler | None:
    if (handling := config.payload) is None:
        return None
    file = config.first_payload_file
    return ThreadedHandler(
        config.rules.name,
        handling,
        traffic,
        read_first_payload(file, handling.limit_bytes) if file else b"",
        Path(config.keep_folder) if config.keep_folder else None,
        is_free=isinstance(config.timing, Free),
    )


class NodeSession:
    """A session lasts from a node's boot until it crashes or stops. A restart makes a new one."""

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
        """Set up the session.

        `group` is given in lockstep. `also` maps further topics to their QoS and handler.
        """
        self.name = config.rules.name
        self.wire = Wire(config.broker)
        self.boot = secrets.token_hex(8)
        self.traffic = traffic
        self.work = _handler_of(config, traffic)
        limit = config.payload.limit_bytes if config.payload else DEFAULT_PAYLOAD_BYTES
        self._assembly = parts.Assembly(self.wire, limit)
        self._sends_parts = bool(config.payload and config.payload.max_bytes)
        self._handler_error: str | None = None
        if self.work:
            self.work.on_error = self._announce_first_error
        self._group = group
        self._config = config
        self._digest = (
            rules_digest(config.rules, config.timing, config.payload)
            if isinstance(config.timing, Free)
            else None
        )
        self._code = _loaded_code(config) if self._digest else None
        # Lockstep sends again what a step is missing, so it needs no acknowledgements.
        self._qos = 1 if group is None else 0
        self._senders = set(config.rules.senders or dict(config.rules.neighbours))
        self._on_token = on_token
        self._on_change = on_change
        self._met_another_at = -math.inf
        self._rival: asyncio.Future[Presence] = asyncio.get_running_loop().create_future()
        self._answer: asyncio.TimerHandle | None = None
        self._presence_topic = self.wire.topic("presence", self.name)
        self._handlers = {**(also or {}), self._presence_topic: (0, self._hear_of_others)}
        subscriptions = [(topic, qos) for topic, (qos, _) in self._handlers.items()]
        self._handlers[self.wire.topic("roll")] = (0, self._answer_roll_call)
        self.connection = Connection(
            config.broker,
            f"node {self.name!r}",
            [(self.wire.any_below("token", self.name), self._qos), *subscriptions],
            self._dispatch,
            optional=[self.wire.topic("roll")],  # Access rules from before it was added lack it.
            on_change=self._count_connection,
            before_reconnect=self._check_name,
            presence=self._presence,
            settle=group is None,
            max_bytes=queue_bytes(config.payload),
        )

    async def run(self) -> NoReturn:
        await race(self.connection.run(), self._give_way())

    def send_token(self, to: str, walker: Walker) -> None:
        def send(payload: bytes) -> None:
            # Not resent after a reconnect: the receiver may have restarted, and would accept it
            # twice. The policy makes up for a lost token, but a doubled one would break the count.
            is_whole = len(payload) <= parts.MAX_INLINE_BYTES or not self._sends_parts
            token = Token(
                walker.token,
                walker.number,
                walker.note,
                payload if is_whole else b"",
                walker.journey,
                walker.fallback_note,
            )
            topic = self.wire.topic("token", to, self.name)
            if is_whole:
                self.publish(topic, token)
                return
            for head, piece in parts.split(self.wire, token, payload):
                self.traffic.published += 1
                self.connection.publish(Outgoing(topic, head, self._qos, bulk=piece))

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
        if (sender := self.wire.route(message.topic)[1]) not in self._senders:
            raise RejectedError("not from a neighbour")
        if not message.payload.startswith(parts.MARK):
            token: Token = self.wire.decode(message, Token)
        elif whole := self._assembly.add(sender, message):
            token = whole
        else:
            return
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
            online,
            self.boot,
            self._group,
            self.traffic,
            self._config.allow_faults,
            self._handler_error,
            version=__version__,
            rules=self._digest,
            code=self._code,
            host=socket.gethostname(),
        )
        return Outgoing(self._presence_topic, self.wire.encode(body), qos=1, retain=True)

    def _announce(self, *, retain: bool = True) -> None:
        self.traffic.published += 1
        self.connection.publish(self._presence(online=True)._replace(retain=retain))

    def _announce_first_error(self, error: str) -> None:
        if self._handler_error is None:
            self._handler_error = error
            self._announce()

    def _count_connection(self, connected: bool) -> None:
        self.traffic.published += connected  # the presence message
        self._on_change(connected)

    def _answer_roll_call(self, message: Incoming) -> None:
        def answer() -> None:
            self._answer = None
            if self.connection.connected.is_set():
                self._announce(retain=False)

        call: RollCall = self.wire.decode(message, RollCall)
        loop = asyncio.get_running_loop()
        if self._answer is None or self._answer.when() > loop.time() + call.within_s:
            if self._answer:
                self._answer.cancel()
            self._answer = loop.call_later(random.uniform(0, call.within_s), answer)

    def _hear_of_others(self, message: Incoming) -> None:
        """Take a presence under this node's name, which may be another daemon's.

        Two daemons with one client id push each other off, and find only retained presences. With
        different certificates both stay connected, and the lower boot id keeps the name.
        """
        if not message.payload:
            return
        other: Presence = self.wire.decode(message, Presence, may_be_retained=True)
        if other.boot == self.boot:
            return
        self._met_another_at = time.monotonic()
        if message.retained or self._rival.done() or not self.connection.connected.is_set():
            return
        if other.online and other.boot < self.boot:
            self._rival.set_result(other)
        else:
            self._announce()

    async def _check_name(self) -> None:
        """Raise `NameTakenError` if a reconnect would push off another daemon of this name.

        Every restarted node finds its earlier boot's presence. Only one that is then cut off at
        once has reason to look, so the daemon that came second is the one that gives way.
        """
        met_at, self._met_another_at = self._met_another_at, -math.inf
        if time.monotonic() - met_at < CLASH_WITHIN_S and (
            holder := await NameWatch(self._config, self.boot).holder()
        ):
            raise self._taken_by(holder)

    async def _give_way(self) -> NoReturn:
        raise self._taken_by(await self._rival)

    def _taken_by(self, holder: Presence) -> NameTakenError:
        where = f" on {holder.host!r}" if holder.host else ""
        return NameTakenError(
            f"another daemon{where} runs as node {self.name!r}. "
            "Give each node's config to one host only."
        )
