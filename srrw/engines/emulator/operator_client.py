"""The operator's connection to a network: which nodes are online, and messages to and from them."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

from node_daemon.config import LEAST_QUEUE_BYTES
from node_daemon.core.messages import Presence, Traffic
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.mqtt.client import Outgoing
from node_daemon.throttle import ThrottledLog
from srrw.engines.monitor.brokers import Brokers
from srrw.engines.monitor.roll_call import call_roll
from srrw.engines.monitor.roster import Roster
from srrw.errors import RunError
from srrw.results.analysis.suspects import HeardSuspects, Suspects
from srrw.results.ledger.traffic import TrafficTotals
from srrw.results.runlog.network import Network

ARRIVAL_PATIENCE_S = 30.0
OUTAGE_PATIENCE_S = 6.0
"""Longer than the longest pause between two attempts."""

ANSWER_PATIENCE_S = 2.0
ASK_AFTER_S = 3.0

_throttled = ThrottledLog(logging.getLogger(__name__))

Listeners = Mapping[str, tuple[Any, Callable[[Any], object]]]
"""By channel: the type of its messages, or `Incoming`, and the function to call with each."""


class OperatorClient:
    def __init__(
        self,
        network: Network,
        nodes: Iterable[str],
        listeners: Listeners,
        max_bytes: int = LEAST_QUEUE_BYTES,
    ) -> None:
        """Prepare a connection that subscribes to the channels of `listeners`.

        A channel whose name ends in `/+` has one topic for each sender.
        """
        self.network = network
        self.wire = wire = Wire(network.broker)
        self.traffic = Traffic()
        self.traffic_totals = TrafficTotals()
        self.roster = Roster(nodes)
        self.online = self.roster.online
        self.on_arrival: Callable[[str], None] = lambda node: None
        self.on_presence: Callable[[str, bool], None] = lambda node, online: None
        """It is not told of retained presences that say online, which prove nothing."""
        self.suspects = HeardSuspects()
        self._nodes = self.roster.nodes
        self._listeners = {
            channel.removesuffix("/+"): taker for channel, taker in listeners.items()
        }
        self._changed = asyncio.Event()
        topics = [(wire.topic(channel), 0) for channel in listeners if channel != "monitor"]
        # Older access rules refuse these.
        optional = ["roll", "suspects"] * bool(self._nodes) + ["monitor"] * ("monitor" in listeners)
        if self._nodes:
            topics.append((wire.any_below("presence"), 1))
        self.brokers = Brokers(
            network,
            f"operator {secrets.token_hex(4)}",
            topics,
            self._take,
            self._on_change,
            optional=[*map(wire.topic, optional)],
            quiet=True,
            max_bytes=max_bytes,
        )

    def publish(self, body: object, channel: str, *names: str, qos: int = 0) -> None:
        self.traffic.published += 1
        self.brokers.publish(
            Outgoing(self.wire.topic(channel, *names), self.wire.encode(body), qos)
        )

    async def call_roll(self) -> None:
        await self.brokers.connected.wait()
        await call_roll(self.brokers, self.wire, self.roster, ANSWER_PATIENCE_S)

    async def arrival_of(self, nodes: Iterable[str]) -> None:
        """Wait until the nodes are online. The broker drops what is sent before they subscribe."""
        waiting, deadline = set(nodes), time.monotonic() + ARRIVAL_PATIENCE_S
        while waiting:
            self._changed.clear()
            if arrived := waiting & self.online.keys():
                waiting, deadline = waiting - arrived, time.monotonic() + ARRIVAL_PATIENCE_S
                continue
            if time.monotonic() > deadline:
                raise RunError(
                    f"{len(waiting)} nodes, {min(waiting)!r} among them, did not reach the broker "
                    f"within {ARRIVAL_PATIENCE_S:g} s. Check its limits on connections"
                )
            try:
                async with asyncio.timeout(ASK_AFTER_S):
                    await self._changed.wait()
            except TimeoutError:  # The broker may have dropped presences that came all at once.
                await self.brokers.fetch_presences(waiting.copy)

    async def watch_broker(self, is_planned: Callable[[], bool]) -> NoReturn:
        """Raise when the broker has been gone for 6 s, unless a fault has killed it."""
        last_seen = time.monotonic()
        while True:
            await asyncio.sleep(0.2)
            if self.brokers.connected.is_set() or is_planned():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > OUTAGE_PATIENCE_S:
                raise RunError(
                    f"the broker at {self.network.broker.urls[0]} went away, and was not back "
                    f"within {OUTAGE_PATIENCE_S:g} s"
                )

    async def leave(self, *, clear_presence: bool = False) -> None:
        """Wait for the last messages. `clear_presence` deletes the nodes' retained presence."""
        if clear_presence:
            for node in self._nodes:
                self.brokers.publish(
                    Outgoing(self.wire.topic("presence", node), b"", 1, retain=True)
                )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(5 if self.brokers.connected.is_set() else 0):
                await self.brokers.flush()
                await asyncio.sleep(0.05)

    def _on_change(self, host: str, connected: bool) -> None:
        if self.network.hosts and not connected:
            self.roster.forget(self.network.hosts[host].nodes)

    def _take(self, message: Incoming) -> None:
        channel, sender = self.wire.route(message.topic)
        try:
            if channel == "roll":
                self.roster.hear_call()
            elif channel == "suspects":
                self.suspects.hear(self.wire.decode(message, Suspects), time.monotonic())
            elif channel != "presence":
                body, taker = self._listeners[channel]
                taker(message if body is Incoming else self.wire.decode(message, body))
            elif message.payload and sender in self._nodes:
                self._take_presence(sender, message)
        except RejectedError as reason:
            self.traffic.rejected += 1
            _throttled.rejected("the operator", message.topic, reason)

    def _take_presence(self, node: str, message: Incoming) -> None:
        presence: Presence = self.wire.decode(message, Presence, may_be_retained=True)
        self.roster.hear_presence(node, presence, retained=message.retained)
        if not (message.retained and presence.online):
            self.on_presence(node, presence.online)
        if presence.traffic:
            self.traffic_totals.read(presence.traffic)
        if presence.online:
            self._changed.set()
            self.on_arrival(node)
