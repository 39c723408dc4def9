"""The operator's connection to a network: which nodes are online, and messages to and from them."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

from node_daemon.config import BrokerAccess
from node_daemon.core.messages import Presence, Traffic
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.mqtt.connection import Connection
from node_daemon.mqtt.packets import Outgoing
from node_daemon.throttle import ThrottledLog
from srrw.errors import RunError
from srrw.ledger.traffic import TrafficTotals

ARRIVAL_PATIENCE_S = 30.0
OUTAGE_PATIENCE_S = 6.0

_throttled = ThrottledLog(logging.getLogger(__name__))

Listeners = Mapping[str, tuple[Any, Callable[[Any], object]]]
"""By channel: the type of its messages, and the function to call with each."""


class OperatorClient:
    def __init__(self, access: BrokerAccess, nodes: Iterable[str], listeners: Listeners) -> None:
        """A channel whose name ends in `/+` has one topic for each sender."""
        self.access = access
        self.wire = wire = Wire(access)
        self.traffic = Traffic()
        self.traffic_totals = TrafficTotals()
        self.first_handler_error: str | None = None
        self.online: dict[str, Presence] = {}
        self.on_arrival: Callable[[str], None] = lambda node: None
        self.outage_is_planned = False
        self._nodes = frozenset(nodes)
        self._listeners = {
            channel.removesuffix("/+"): taker for channel, taker in listeners.items()
        }
        self._changed = asyncio.Event()
        topics = [(wire.topic(channel), 0) for channel in listeners]
        if self._nodes:
            topics.append((wire.any_below("presence"), 1))
        self.connection = Connection(
            access, f"operator {secrets.token_hex(4)}", topics, self._take, quiet=True
        )

    def publish(self, body: object, channel: str, *names: str, qos: int = 0) -> None:
        self.traffic.published += 1
        self.connection.publish(
            Outgoing(self.wire.topic(channel, *names), self.wire.encode(body), qos)
        )

    def forget(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            self.online.pop(node, None)

    async def arrival_of(self, nodes: Iterable[str]) -> None:
        """Waits until the nodes are online. The broker drops what is sent before they subscribe."""
        waiting = set(nodes)
        while waiting := waiting - self.online.keys():
            self._changed.clear()
            try:
                async with asyncio.timeout(ARRIVAL_PATIENCE_S):
                    await self._changed.wait()
            except TimeoutError:
                raise RunError(
                    f"{len(waiting)} nodes, {min(waiting)!r} among them, did not reach the broker "
                    f"within {ARRIVAL_PATIENCE_S:g} s. Check its limits on connections"
                ) from None

    async def watch_broker(self) -> NoReturn:
        """Raises when the broker has been gone for 6 s, unless a fault has killed it."""
        last_seen = time.monotonic()
        while True:
            await asyncio.sleep(0.2)
            if self.connection.connected.is_set() or self.outage_is_planned:
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > OUTAGE_PATIENCE_S:
                raise RunError(
                    f"the broker at {self.access.urls[0]} went away, and was not back within "
                    f"{OUTAGE_PATIENCE_S:g} s"
                )

    async def leave(self, *, clear_presence: bool = False) -> None:
        """Waits for the last messages. `clear_presence` deletes the nodes' retained presence."""
        if clear_presence:
            for node in self._nodes:
                self.connection.publish(
                    Outgoing(self.wire.topic("presence", node), b"", 1, retain=True)
                )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(5 if self.connection.connected.is_set() else 0):
                await self.connection.flush()
                await asyncio.sleep(0.05)

    def _take(self, message: Incoming) -> None:
        channel, sender = self.wire.route(message.topic)
        try:
            if channel != "presence":
                body, taker = self._listeners[channel]
                taker(self.wire.decode(message, body))
            elif message.payload and sender in self._nodes:
                self._take_presence(
                    sender, self.wire.decode(message, Presence, may_be_retained=True)
                )
        except RejectedError as reason:
            self.traffic.rejected += 1
            _throttled.rejected("the operator", message.topic, reason)

    def _take_presence(self, node: str, presence: Presence) -> None:
        self.first_handler_error = self.first_handler_error or presence.handler_error
        if presence.traffic:
            self.traffic_totals.read(presence.traffic)
        if presence.online:
            self.online[node] = presence
            self._changed.set()
            self.on_arrival(node)
        elif node in self.online and self.online[node].boot == presence.boot:
            del self.online[node]  # Only for this boot: an old will may come after a restart.
