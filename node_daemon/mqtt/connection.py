"""A connection to a broker that reconnects by itself.

Sessions are clean by default: what is sent to a client that is away is lost, as for a crashed node.
What a client publishes while it is away waits in a bounded queue.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import random
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NoReturn

from node_daemon.backoff import MAX_WAITING, longest_back_off_s, settling_time_s
from node_daemon.config import LEAST_QUEUE_BYTES, BrokerAccess
from node_daemon.core.wire import Incoming
from node_daemon.errors import BrokerError
from node_daemon.mqtt.batching import BatchingClient
from node_daemon.mqtt.client import (
    FILTERS_AT_ONCE,
    Client,
    DeniedError,
    HungUpError,
    IdentifierRejectedError,
    Login,
    Outgoing,
    Validity,
)
from node_daemon.mqtt.endpoint import Endpoint, client_identifier, credentials, endpoints
from node_daemon.mqtt.failures import NoRetainError, explain
from node_daemon.throttle import ThrottledLog

CONNECT_TIMEOUT_S = 10.0
SHORTEST_KEEPALIVE_S = 5

log = logging.getLogger(__name__)
_throttled = ThrottledLog(log)


class Connection:
    def __init__(
        self,
        access: BrokerAccess,
        role: str,
        subscriptions: list[tuple[str, int]],
        on_message: Callable[[Incoming], None],
        *,
        optional: Sequence[str] = (),
        on_change: Callable[[bool], None] = lambda connected: None,
        before_reconnect: Callable[[], Awaitable[None]] | None = None,
        presence: Callable[[bool], Outgoing] | None = None,
        settle: bool = False,
        quiet: bool = False,
        max_bytes: int = LEAST_QUEUE_BYTES,
        keeps_session: bool = False,
        longest_pause_s: float = math.inf,
    ) -> None:
        """Set up a connection, which `run` then opens.

        `role` is unique in the run. `presence` builds the online or the offline message. `optional`
        are more topics, at QoS 0, which the broker may refuse.

        With `settle`, messages are held a little longer after a reconnect, since their receivers
        may not have subscribed again yet, and the broker would drop them. With `quiet`, outages are
        not logged. `max_bytes` bounds the messages that wait.
        """
        self.connected = asyncio.Event()
        self.tried = asyncio.Event()
        """It is set once the first attempt has succeeded or failed."""
        self.failure: str | None = None
        """Why the latest attempt has failed."""
        self.logins = 0
        self.kept_session = True
        """Whether the broker has kept what came for the client since its last connection."""
        self.hold_s = 0.0
        """How long messages were held after the latest reconnect; see `settle`."""
        self._endpoints = endpoints(access)
        self._batching = access.batching
        login = Login(client_identifier(access, role), access.keepalive_s, *credentials(access))
        self._login = login._replace(keeps_session=keeps_session)
        self._role, self._longest_pause_s = role, longest_pause_s
        self._subscriptions = subscriptions
        self._change: asyncio.Task[None] | None = None
        self._optional = optional
        self._before_reconnect = before_reconnect
        self._on_message = on_message
        self._on_change = on_change
        self._presence = presence
        self._settle = settle
        self._quiet = quiet
        self._subscribed: Client | None = None
        self._client: Client | None = None
        """The same, except while messages are held."""
        self._waiting: deque[Outgoing] = deque()
        self._max_bytes, self._waiting_bytes = max_bytes, 0
        self._leave_quietly = False

    def publish(self, message: Outgoing) -> None:
        if self._client and self._client.send(message):
            return
        has_room = len(self._waiting) < MAX_WAITING and self._waiting_bytes < self._max_bytes
        if has_room and not (self._client and self._client.is_open):
            self._waiting.append(message)
            self._waiting_bytes += message.size
        else:
            _throttled.warn("full", "%s dropped a message that it could not send", self._role)

    def publish_now(self, message: Outgoing) -> None:
        """Send a message that is of use only at once: even while others are held, or else never."""
        if self._subscribed:
            self._subscribed.send(message)

    def unacknowledged_since(self) -> float:
        """Return when the oldest repeatable message was made that the broker has yet to confirm."""
        unconfirmed = self._client.unconfirmed if self._client else self._waiting
        return next((one.made for one in unconfirmed if one.repeatable), math.inf)

    async def subscribe(self, topics: list[str], *, lasts: bool = True) -> None:
        """Wait for what these topics retain. If it `lasts`, hear them until the connection ends.

        A wildcard would not do: RabbitMQ then sends none, and Mosquitto only as many as it queues.
        """
        with contextlib.suppress(OSError, DeniedError):
            for start in range(0, len(topics), FILTERS_AT_ONCE):
                if client := self._subscribed:
                    batch = topics[start : start + FILTERS_AT_ONCE]
                    await client.subscribe([(topic, 0) for topic in batch])
                    await client.round_trip()
                    if not lasts:
                        await client.unsubscribe(batch)

    def resubscribe(self, subscriptions: list[tuple[str, int]]) -> None:
        """Change the subscriptions, for this connection and later ones."""

        async def change(client: Client, earlier: asyncio.Task[None] | None) -> None:
            if earlier:
                await earlier
            with contextlib.suppress(OSError, DeniedError):
                await client.subscribe(sorted(new - old))
                for topic, _ in old - new:
                    await client.unsubscribe([topic])

        old, new, self._subscriptions = set(self._subscriptions), set(subscriptions), subscriptions
        if self._subscribed and old != new:
            self._change = asyncio.create_task(change(self._subscribed, self._change))

    async def flush(self) -> None:
        """Wait until the broker has confirmed all that was published at QoS 1."""
        while self._waiting or (self._client and self._client.is_busy):  # noqa: ASYNC110
            await asyncio.sleep(0.002)

    async def answers(self, within_s: float | None = 3.0) -> bool:
        """Say whether the broker is there right now. Keepalives take much longer to tell."""
        with contextlib.suppress(OSError):
            async with asyncio.timeout(within_s):
                if self._client:
                    await self._client.round_trip()
                    return True
        return False

    @property
    def certificate_validity(self) -> Validity | None:
        """Return that of the broker's certificate at the login, while connected with TLS."""
        return self._client.certificate_validity if self._client else None

    def leave_quietly(self) -> None:
        """Make stopping look like a crash: without DISCONNECT, the broker publishes the will."""
        self._leave_quietly = True

    async def run(self, *, wait_for_broker: bool = True) -> NoReturn:
        """Keep the connection up until cancelled, trying the brokers in turn."""
        down_since, was_up = time.monotonic(), False
        failures: list[tuple[str, bool]] = []
        for endpoint in itertools.cycle(self._endpoints):
            try:
                await self._serve(endpoint, down_since if was_up else None)
            except (OSError, DeniedError) as error:
                failures.append(explain(endpoint, error))
                if len(failures) < len(self._endpoints):
                    continue
                text = self.failure = " ".join(text for text, _ in failures)
                self.tried.set()
                if all(final for _, final in failures) or not (wait_for_broker or was_up):
                    raise BrokerError(text) from None
                self._warn("connect", "%s Trying again.", text)
            else:
                self._warn("lost", "%s lost its connection to %s", self._role, endpoint.url)
                down_since, was_up = time.monotonic(), True
            failures.clear()
            pause_s = min(longest_back_off_s(time.monotonic() - down_since), self._longest_pause_s)
            await asyncio.sleep(random.uniform(pause_s / 2, pause_s))
            if self._before_reconnect:
                await self._before_reconnect()
        raise AssertionError("there is always a next endpoint")

    async def _serve(self, endpoint: Endpoint, down_since: float | None) -> None:
        """Connect, and return when the connection is lost."""
        with contextlib.ExitStack() as cleanup:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                client = await self._log_in(endpoint, cleanup)
                self.kept_session &= client.found_session
                done = None
                while done is not self._subscriptions:  # `resubscribe` may have been called.
                    await client.subscribe(done := self._subscriptions)
                    for topic in self._optional:
                        with contextlib.suppress(DeniedError):
                            await client.subscribe([(topic, 0)])
            cleanup.callback(self._suspend, client)
            self._subscribed, self.logins = client, self.logins + 1
            self._announce(client, online=True)
            if self._settle and down_since is not None:
                self.hold_s = settling_time_s(time.monotonic() - down_since)
                loop = asyncio.get_running_loop()
                cleanup.callback(loop.call_later(self.hold_s, self._resume, client).cancel)
            else:
                self._resume(client)
            self.connected.set()
            self.tried.set()
            self._on_change(True)
            self.failure, self.kept_session = None, True
            try:
                await client.until_lost()
            except asyncio.CancelledError:
                await self._say_goodbye(client)
                raise
        self._on_change(False)

    async def _log_in(self, endpoint: Endpoint, cleanup: contextlib.ExitStack) -> Client:
        """Log in, and return the client.

        MQTT 3.1.1 cannot tell a client the longest keepalive, so a refusal makes it try shorter
        ones.
        """
        login = self._login._replace(will=self._presence(False) if self._presence else None)
        while True:
            cleanup.callback((client := self._new_client(endpoint)).abandon)
            try:
                await client.open(endpoint, login)
            except IdentifierRejectedError:
                if login.keepalive_s <= SHORTEST_KEEPALIVE_S:
                    raise
                shorter_s = max(login.keepalive_s // 2, SHORTEST_KEEPALIVE_S)
                login = login._replace(keepalive_s=shorter_s)
            except HungUpError:
                if login.will and await self._refuses_only(login.will, endpoint, login):
                    raise NoRetainError("a retained will") from None
                raise
            else:
                self._login = login
                return client

    def _new_client(self, endpoint: Endpoint) -> Client:
        if self._batching and endpoint.is_plain:
            return BatchingClient(self._on_message, self._max_bytes)
        from node_daemon.mqtt.standard import StandardClient  # Its import would slow an emulation.

        return StandardClient(self._on_message, self._max_bytes)

    async def _refuses_only(self, will: Outgoing, endpoint: Endpoint, login: Login) -> bool:
        """Say whether the broker refuses the will only because it is retained.

        That takes three tries, since a broker that is starting, stopping or full hangs up too.
        """
        for offered in (will._replace(retain=False), will, will._replace(retain=False)):
            client, identifier = self._new_client(endpoint), f"srrw{secrets.token_hex(9)}"
            try:
                await client.open(endpoint, login._replace(identifier=identifier, will=offered))
                await client.close()
                accepted = True
            except (OSError, DeniedError):
                accepted = False
            finally:
                client.abandon()
            if accepted == offered.retain:
                return False
        return True

    def _warn(self, kind: str, text: str, *arguments: object) -> None:
        if not self._quiet:
            _throttled.warn(kind, text, *arguments)

    def _announce(self, client: Client, *, online: bool) -> None:
        if self._presence:
            client.send(self._presence(online))

    def _resume(self, client: Client) -> None:
        self._client = client
        waiting, self._waiting, self._waiting_bytes = self._waiting, deque(), 0
        for message in waiting:
            self.publish(message)

    def _suspend(self, client: Client) -> None:
        self.connected.clear()
        self._client = self._subscribed = None
        again = [message for message in client.unconfirmed if message.repeatable]
        self._waiting.extendleft(reversed(again))
        self._waiting_bytes += sum(message.size for message in again)

    async def _say_goodbye(self, client: Client) -> None:
        if self._leave_quietly:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2):
                self._resume(client)
                self._announce(client, online=False)
                await self.flush()
                await client.close()
