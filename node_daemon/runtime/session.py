"""A node's session with the broker: its own connection, its subscriptions and its presence."""

import asyncio
import functools
import logging
import math
import random
import secrets
import socket
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from msgspec import UNSET
from msgspec.structs import replace

from node_daemon import __version__
from node_daemon.config import DEFAULT_PAYLOAD_BYTES, Free, NodeConfig, queue_bytes
from node_daemon.core.messages import (
    OFFERS,
    Command,
    Get,
    Measured,
    Presence,
    Receipt,
    Report,
    Revise,
    RollCall,
    Token,
    Traffic,
)
from node_daemon.core.node import Walker
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.digest import code_digest, rules_digest
from node_daemon.errors import NameTakenError
from node_daemon.mqtt import parts
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection
from node_daemon.mqtt.several import first_attempts
from node_daemon.runtime.calls import Function
from node_daemon.runtime.payloads import ThreadedHandler, read_first_payload, when_ready
from node_daemon.runtime.peers import Peers
from node_daemon.runtime.saving import NodeState
from node_daemon.runtime.standby import NameWatch
from node_daemon.runtime.transfers import Transfers
from node_daemon.tasks import race
from node_daemon.throttle import ThrottledLog

CLASH_WITHIN_S = 10.0
OPERATOR = ""
"""As the sender of parts. No node has this name."""

_throttled = ThrottledLog(logging.getLogger(__name__))

Handler = Callable[[Incoming, str], None]
"""It gets a message, and the last name in its topic."""

_code_digests: dict[tuple[str, str | None], str | None] = {}


def _loaded_code(config: NodeConfig) -> str | None:
    """Return the digest of the user's code that this process runs.

    It is worked out once, since a process keeps the code that it has imported, whatever is on disk.
    """
    policy, payload = config.rules.policy, config.payload
    if (key := (policy.title, payload.handler if payload else "")) not in _code_digests:
        _code_digests[key] = code_digest(policy, payload)
    return _code_digests[key]


class Lodging(NamedTuple):
    """What a process gives a node for all its boots."""

    config: NodeConfig
    state: NodeState
    handler: Function | None = None
    """In place of the one that the config names."""


def _work_of(lodging: Lodging, traffic: Traffic) -> ThreadedHandler | None:
    config, state, function = lodging
    if (handling := config.payload) is None:
        return None
    file = config.first_payload_file
    work = ThreadedHandler(
        config.rules.name,
        handling,
        traffic,
        read_first_payload(file, handling.limit_bytes) if file else b"",
        Path(config.keep_folder) if config.keep_folder else None,
        function,
        is_free=isinstance(config.timing, Free),
    )
    if handling.durable:
        work.last, work.on_last = state.current.last, lambda last: state.update(last=last)
    return work


class NodeSession:
    """A session lasts from a node's boot until it crashes or stops. A restart makes a new one."""

    def __init__(
        self,
        lodging: Lodging,
        traffic: Traffic,
        on_token: Callable[[Walker], None],
        on_put: Callable[[int], None],
        *,
        group: str | None = None,
        topics: Sequence[tuple[str, int]] = (),
        also: dict[str, Handler] | None = None,
        on_change: Callable[[bool], None] = lambda connected: None,
        on_lost_peers: Callable[[list[str]], None] = lambda names: None,
        on_revise: Callable[[Revise, bool], None] | None = None,
    ) -> None:
        """Set up the session.

        `on_put` is to start the token that the operator has sent. `group` is given in lockstep.
        `topics` are further ones, each with its QoS, and `also` has the handlers of their channels.
        `on_revise` takes new rules, and whether they are a copy from another host's broker.
        """
        config, loop = lodging.config, asyncio.get_running_loop()
        self.name = config.rules.name
        self.wire = Wire(config.broker)
        self.boot = secrets.token_hex(8)
        self.traffic = traffic
        self.work = _work_of(lodging, traffic)
        self.has_run_before = False
        """Whether the broker has a presence under this name from another boot."""
        limit = config.payload.limit_bytes if config.payload else DEFAULT_PAYLOAD_BYTES
        self._assembly = parts.Assembly(self.wire, limit)
        self._sends_parts = bool(config.payload and config.payload.max_bytes)
        self._handler_error: str | None = None
        self._state, self._transfers = lodging.state, None
        self._state.on_error_change = self._announce
        if self.work:
            self.work.on_error = self._announce_first_error
            reply = functools.partial(self._send_in_parts, self.wire.topic("reply", self.name), 1)
            self._transfers = Transfers(self.work, self._state, on_put, reply)
        self._group = group
        # Lockstep sends again what a step is missing, so it needs no acknowledgements.
        self._qos = 1 if group is None else 0
        self._on_revise = on_revise
        self._unsent: dict[object, Walker] = {}
        self._on_token = on_token
        self._on_change = on_change
        self._met_another_at = -math.inf
        self._failure: asyncio.Future[Exception] = loop.create_future()
        self._answer: asyncio.TimerHandle | None = None
        self._presence_topic = self.wire.topic("presence", self.name)
        self._also = also or {}
        self._handlers: dict[str, Handler] = self._also | {
            "token": self._take_token,
            "presence": self._take_presence,
            "roll": self._answer_roll_call,
            "command": self._take_command,
        }
        self._inbox = [(self.wire.any_below("token", self.name), self._qos)]
        if group is None or self.work:
            self._inbox.append((self.wire.topic("command", self.name), 1))
        self.connection = Connection(
            config.broker,
            f"node {self.name!r}",
            [],
            self._dispatch,
            optional=[self.wire.topic("roll")],  # Access rules from before it was added lack it.
            on_change=self._count_connection,
            before_reconnect=self._check_name,
            presence=self._presence,
            settle=group is None,
            max_bytes=queue_bytes(config.payload),
        )
        self._peers = Peers(self._dispatch_from_peer, on_lost_peers)
        self.follow(config, topics)
        self.confirm_rules()

    def follow(
        self, config: NodeConfig, topics: Sequence[tuple[str, int]], also_from: Iterable[str] = ()
    ) -> None:
        """Listen and connect as these rules need."""
        self._config = config
        self._senders = {*(config.rules.senders or dict(config.rules.neighbours)), *also_from}
        self.connection.resubscribe([*self._inbox, *topics, (self._presence_topic, 0)])
        self._peers.follow(config, [self.wire.topic("command", self.name)] * bool(self._on_revise))

    async def reach_peers(self, *, patient: bool = False) -> None:
        await first_attempts(list(self._peers.by_url.values()), patient=patient)

    def confirm_rules(self) -> None:
        """Say in the node's presence that it runs the rules which it was last told to follow."""
        config, timing = self._config, self._config.timing
        self._digest = (
            rules_digest(config.rules, timing, config.payload) if isinstance(timing, Free) else None
        )
        self._code = _loaded_code(config) if self._digest else None
        self._revision = (config.revision or 0) if self._on_revise else None
        if self.connection.connected.is_set():
            self._announce()

    async def run(self) -> NoReturn:
        async def connect() -> NoReturn:
            # A node that is online should reach its peers. An emulation loses no token to that.
            is_starting = isinstance(timing := self._config.timing, Free) and timing.wait_for_begin
            await self.reach_peers(patient=is_starting)
            await self.connection.run()

        beside = [self._transfers.confirm_puts()] if self._transfers else []
        beside += [self._peers.run()] if self._config.peers is not UNSET else []
        try:
            await race(connect(), self._until_failure(), *beside)
        finally:
            if self._answer:
                self._answer.cancel()

    def fail(self, error: Exception) -> None:
        """Make `run` raise an error from a callback. The node's state may be broken now."""
        if not self._failure.done():
            self._failure.set_result(error)

    def send_token(self, to: str, walker: Walker) -> None:
        """Send a token, as soon as its handler has finished.

        It is not resent after a reconnect: the receiver may have restarted, and would accept it
        twice. The policy makes up for a lost token, but a doubled one would break the count.
        """
        payload, topic = walker.payload, self.wire.topic("token", to, self.name)
        if not isinstance(payload, bytes):
            self._unsent[key := object()] = walker
            when_ready(payload, functools.partial(self._send_late, key, to))
        elif len(payload) <= parts.MAX_INLINE_BYTES or not self._sends_parts:
            self._send(Outgoing(topic, self.wire.encode(Token.of(walker, payload)), self._qos), to)
        else:
            self._send_in_parts(topic, self._qos, Token.of(walker, b""), payload, to)

    def _send_late(self, key: object, to: str, payload: bytes) -> None:
        if walker := self._unsent.pop(key, None):
            self.send_token(to, walker._replace(payload=payload))

    def withdraw_unsent(self) -> list[Walker]:
        """Return the tokens that wait for their handlers, which will then not be sent."""
        unsent, self._unsent = self._unsent, {}
        return list({walker.token: walker for walker in unsent.values()}.values())

    def send_receipt(self, to: str, receipt: Receipt) -> None:
        self.traffic.published += 1
        topic = self.wire.topic("receipt", to, self.name)
        connection = self._peers.by_node.get(to, self.connection)
        connection.publish_now(Outgoing(topic, self.wire.encode(receipt)))

    def publish(self, topic: str, body: object) -> None:
        self._send(Outgoing(topic, self.wire.encode(body), self._qos))

    def send_report(self, report: Report, now: float) -> None:
        may_wait = self._config.peers is not UNSET or not self._config.broker.batching
        body = replace(report, clock=round(now, 3)) if may_wait else report
        topic = self.wire.topic("report", self.name)
        self._send(Outgoing(topic, self.wire.encode(body), self._qos, repeatable=True, made=now))

    def _send_in_parts(
        self, topic: str, qos: int, token: Token, payload: bytes, to: str | None = None
    ) -> None:
        for head, piece in parts.split(self.wire, token, payload):
            self._send(Outgoing(topic, head, qos, bulk=piece), to)

    def _send(self, message: Outgoing, to: str | None = None) -> None:
        self.traffic.published += 1
        if to in self._peers.by_node:
            self._peers.by_node[to].publish_now(message)
        else:
            self.connection.publish(message)

    def _dispatch_from_peer(self, message: Incoming) -> None:
        self._dispatch(message, {"presence": self._take_presence, "command": self._take_copy})

    def _dispatch(self, message: Incoming, only: dict[str, Handler] | None = None) -> None:
        channel, name = self.wire.route(message.topic)
        try:
            if not (handler := (only or self._handlers).get(channel)):
                raise RejectedError("on a topic that the node does not read")
            handler(message, name)
        except RejectedError as reason:
            self.traffic.rejected += 1
            _throttled.rejected(f"node {self.name!r}", message.topic, reason)
        except Exception as error:
            self.fail(error)

    def _take_token(self, message: Incoming, sender: str) -> None:
        if sender not in self._senders:
            raise RejectedError("not from a neighbour")
        if not message.payload.startswith(parts.MARK):
            self._on_token(self.wire.decode(message, Token).sent_by(sender))
        elif whole := self._assembly.add(sender, message):
            self._on_token(whole.sent_by(sender))

    def _take_command(self, message: Incoming, name: str) -> None:
        if self._transfers and message.payload.startswith(parts.MARK):
            if whole := self._assembly.add(OPERATOR, message):
                self._transfers.put(whole)
            return
        command = self.wire.decode(message, Command | Get | Revise, may_be_retained=True)
        if isinstance(command, Revise) and self._on_revise:
            self._on_revise(command, False)
        elif message.retained:
            raise RejectedError("retained")
        elif isinstance(command, Get) and self._transfers:
            self._transfers.get(command)
        elif "command" in self._also and self._config.allow_faults:
            self._also["command"](message, name)
        else:
            raise RejectedError("a command, and the config does not allow faults")

    def _take_copy(self, message: Incoming, name: str) -> None:
        assert self._on_revise is not None
        self._on_revise(self.wire.decode(message, Revise, may_be_retained=True), True)

    def _take_presence(self, message: Incoming, name: str) -> None:
        if name == self.name:
            self._hear_of_others(message)
        elif "presence" in self._also:
            self._also["presence"](message, name)

    def _presence(self, online: bool, measured: dict[str, Measured] | None = None) -> Outgoing:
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
            receipts=True,
            save_error=self._state.error,
            measured=measured or {},
            revision=self._revision,
            offers=OFFERS,
        )
        return Outgoing(self._presence_topic, self.wire.encode(body), qos=1, retain=True)

    def _announce(self, *, retain: bool = True) -> None:
        self.traffic.published += 1
        measured = self.work.measured if self.work and not retain else None
        self.connection.publish(self._presence(True, measured)._replace(retain=retain))

    def _announce_first_error(self, error: str) -> None:
        if self._handler_error is None:
            self._handler_error = error
            self._announce()

    def _count_connection(self, connected: bool) -> None:
        self.traffic.published += connected  # the presence message
        self._on_change(connected)

    def _answer_roll_call(self, message: Incoming, name: str) -> None:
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
        self._met_another_at, self.has_run_before = time.monotonic(), True
        if message.retained or self._failure.done() or not self.connection.connected.is_set():
            return
        if other.online and other.boot < self.boot:
            self.fail(self._taken_by(other))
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

    async def _until_failure(self) -> NoReturn:
        raise await asyncio.shield(self._failure)

    def _taken_by(self, holder: Presence) -> NameTakenError:
        where = f" on {holder.host!r}" if holder.host else ""
        return NameTakenError(
            f"another daemon{where} runs as node {self.name!r}. "
            "Give each node's config to one host only."
        )
