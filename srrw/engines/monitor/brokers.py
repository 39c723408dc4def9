"""The connections of a monitor or an operator: to the one broker, or to each host's.

1. It works with the brokers that answer, and keeps trying the others.
2. A message for a node goes to that node's broker, a request to `srrw run` to the first that is
   connected, and any other to all. So a fault is heard of, once, even if it strikes a broker.
3. A host's broker is believed only about its own nodes.
"""

import asyncio
import contextlib
import functools
import logging
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from msgspec.structs import replace

from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.errors import BrokerError
from node_daemon.mqtt.client import Outgoing, Validity
from node_daemon.mqtt.connection import Connection
from node_daemon.mqtt.several import first_attempts, keep_up
from node_daemon.tasks import race
from node_daemon.throttle import ThrottledLog
from srrw.results.runlog.network import Network

THE_ONLY = ""
"""Stands for the host of a single broker."""

FETCH_PATIENCE_S = 10.0

_BY_NODE = ("command", "presence", "reply", "report")

_throttled = ThrottledLog(logging.getLogger(__name__))


class Brokers:
    def __init__(
        self,
        network: Network,
        role: str,
        subscriptions: list[tuple[str, int]],
        on_message: Callable[[Incoming], None],
        on_change: Callable[[str, bool], None] = lambda host, connected: None,
        **options: Any,
    ) -> None:
        """Set up a `Connection` to each broker, with these further `options`."""
        self.connected = asyncio.Event()
        """It is set while some broker is connected, once all have been tried."""
        self._wire, self._role = Wire(network.broker), role
        self._on_message, self._on_change = on_message, on_change
        self._hosts = network.hosts or {}
        self._host_of = {node: host for host, own in self._hosts.items() for node in own.nodes}
        self._is_starting = bool(self._hosts)
        self._recent_faults: deque[int] = deque(maxlen=1000)
        urls: dict[str, tuple[str, ...]] = {host: (own.url,) for host, own in self._hosts.items()}
        self.by_host = {
            host: Connection(
                replace(network.broker, urls=own),
                role,
                subscriptions,
                functools.partial(self._take, host) if self._hosts else on_message,
                on_change=functools.partial(self._change, host),
                **options,
            )
            for host, own in (urls or {THE_ONLY: network.broker.urls}).items()
        }

    @property
    def unconnected_nodes(self) -> set[str]:
        """Return the nodes whose own brokers are out of reach."""
        down = (host for host in self._hosts if not self.by_host[host].connected.is_set())
        return {node for host in down for node in self._hosts[host].nodes}

    async def run(self, *, wait_for_broker: bool = True) -> NoReturn:
        async def start() -> NoReturn:
            await first_attempts(connections)
            while not (wait_for_broker or self._reachable):
                if all(failures := [one.failure for one in connections]):
                    raise BrokerError(f"no host's broker can be reached: {failures[0]}")
                await asyncio.sleep(0.05)
            self._is_starting = False
            self._update()
            await running

        if not self._hosts:
            await self.by_host[THE_ONLY].run(wait_for_broker=wait_for_broker)
        connections, running = self.by_host.values(), asyncio.Future[NoReturn]()
        await race(keep_up(connections, needs_one=True), start())

    def publish(self, message: Outgoing) -> None:
        channel, node = self._wire.route(message.topic)
        if not self._hosts or channel in _BY_NODE:
            self.by_host[self._host_of.get(node, THE_ONLY)].publish(message)
            return
        for connection in self._reachable[: 1 if channel == "inject" else None]:
            connection.publish(message)

    async def flush(self) -> None:
        await asyncio.gather(*(one.flush() for one in self._reachable))

    async def answering(self) -> list[str]:
        """Return the hosts whose brokers are there right now."""
        answers = await asyncio.gather(*(one.answers() for one in self.by_host.values()))
        return [host for host, answered in zip(self.by_host, answers, strict=True) if answered]

    async def fetch_presences(self, unheard: Callable[[], Iterable[str]]) -> None:
        """Ask for the retained presences of the nodes that the brokers have not told of."""
        answering = await self.answering()  # By then they have sent all that they will unasked.
        topics: dict[str, list[str]] = {host: [] for host in self.by_host}
        for node in unheard():
            topics[self._host_of.get(node, THE_ONLY)].append(self._wire.topic("presence", node))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FETCH_PATIENCE_S if self._hosts else None):
                await asyncio.gather(
                    *(self.by_host[at].subscribe(topics[at], lasts=False) for at in answering)
                )

    @property
    def certificate_validity(self) -> Validity | None:
        """Return that of the connected brokers' certificates which expires first."""
        known = filter(None, (one.certificate_validity for one in self._reachable))
        return min(known, key=lambda validity: validity[1], default=None)

    @property
    def _reachable(self) -> list[Connection]:
        return [one for one in self.by_host.values() if one.connected.is_set()]

    def _take(self, host: str, message: Incoming) -> None:
        channel, node = self._wire.route(message.topic)
        if channel == "fault":
            if (digest := hash(message.payload)) not in self._recent_faults:
                self._recent_faults.append(digest)
                self._on_message(message)
        elif channel not in _BY_NODE or self._host_of.get(node, host) == host:
            self._on_message(message)
        elif not message.retained:  # A node that has moved leaves its presence behind.
            reason = RejectedError("from the broker of another host than its node's")
            _throttled.rejected(self._role, message.topic, reason)

    def _change(self, host: str, connected: bool) -> None:
        self._update()
        self._on_change(host, connected)

    def _update(self) -> None:
        if self._reachable and not self._is_starting:
            self.connected.set()
        else:
            self.connected.clear()
