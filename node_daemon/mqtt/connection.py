"""A connection to a broker that reconnects by itself.

Sessions are clean: what is sent to a client that is away is lost, as for a crashed node. What a
client publishes while it is away waits in a bounded queue.
"""

import asyncio
import contextlib
import itertools
import logging
import random
import ssl
import time
from collections import deque
from collections.abc import Callable
from typing import NoReturn

from node_daemon.config import BrokerAccess
from node_daemon.core.backoff import MAX_WAITING, longest_back_off_s, settling_time_s
from node_daemon.core.wire import Incoming
from node_daemon.errors import BrokerError
from node_daemon.mqtt.client import Client, DeniedError
from node_daemon.mqtt.endpoint import Endpoint, client_identifier, credentials, endpoints
from node_daemon.mqtt.packets import Outgoing
from node_daemon.throttle import ThrottledLog

CONNECT_TIMEOUT_S = 10.0
_CERTIFICATE_NOT_YET_VALID, _CERTIFICATE_EXPIRED = 9, 10  # OpenSSL's verification codes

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
        on_change: Callable[[bool], None] = lambda connected: None,
        presence: Callable[[bool], Outgoing] | None = None,
        settle: bool = False,
        quiet: bool = False,
    ) -> None:
        """`role` is unique in the run. `presence` builds the online or the offline message.

        With `settle`, messages are held a little longer after a reconnect, since their receivers
        may not have subscribed again yet, and the broker would drop them. With `quiet`, outages
        are not logged.
        """
        self.connected = asyncio.Event()
        self.hold_s = 0.0
        """How long messages were held after the latest reconnect; see `settle`."""
        self._access = access
        self._endpoints = endpoints(access)
        self._login = credentials(access)
        self._role = role
        self._identifier = client_identifier(access, role)
        self._subscriptions = subscriptions
        self._on_message = on_message
        self._on_change = on_change
        self._presence = presence
        self._settle = settle
        self._quiet = quiet
        self._client: Client | None = None
        self._waiting: deque[Outgoing] = deque()
        self._leave_quietly = False

    def publish(self, message: Outgoing) -> None:
        if self._client and self._client.send(message):
            return
        if not (self._client and self._client.is_open) and len(self._waiting) < MAX_WAITING:
            self._waiting.append(message)
        else:
            _throttled.warn("full", "%s dropped a message that it could not send", self._role)

    async def flush(self) -> None:
        """Returns when the broker has confirmed all that was published at QoS 1."""
        while self._waiting or (self._client and self._client.unconfirmed):  # noqa: ASYNC110
            await asyncio.sleep(0.002)

    async def answers(self, within_s: float | None = 3.0) -> bool:
        """Whether the broker is there right now. Keepalives take much longer to tell."""
        with contextlib.suppress(OSError):
            async with asyncio.timeout(within_s):
                if self._client:
                    await self._client.round_trip()
                    return True
        return False

    def leave_quietly(self) -> None:
        """Makes stopping look like a crash: without DISCONNECT, the broker publishes the will."""
        self._leave_quietly = True

    async def run(self, *, wait_for_broker: bool = True) -> NoReturn:
        """Keeps the connection up until cancelled, trying the brokers in turn."""
        down_since, was_up = time.monotonic(), False
        failures: list[tuple[str, bool]] = []
        for endpoint in itertools.cycle(self._endpoints):
            try:
                await self._serve(endpoint, down_since if was_up else None)
            except (OSError, DeniedError) as error:
                failures.append(_explain(endpoint, error))
                if len(failures) < len(self._endpoints):
                    continue
                text = " ".join(text for text, _ in failures)
                if all(final for _, final in failures) or not (wait_for_broker or was_up):
                    raise BrokerError(text) from None
                self._warn("connect", "%s Trying again.", text)
            else:
                self._warn("lost", "%s lost its connection to %s", self._role, endpoint.url)
                down_since, was_up = time.monotonic(), True
            failures.clear()
            pause_s = longest_back_off_s(time.monotonic() - down_since)
            await asyncio.sleep(random.uniform(pause_s / 2, pause_s))
        raise AssertionError("there is always a next endpoint")

    async def _serve(self, endpoint: Endpoint, down_since: float | None) -> None:
        """Connects, and returns when the connection is lost."""
        client, will = Client(self._on_message), self._presence(False) if self._presence else None
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(client.abandon)
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await client.open(
                    endpoint, self._identifier, self._login, self._access.keepalive_s, will
                )
                await client.subscribe(self._subscriptions)
            if self._settle and down_since is not None:
                self.hold_s = settling_time_s(time.monotonic() - down_since)
            cleanup.callback(
                asyncio.get_running_loop().call_later(self.hold_s, self._resume, client).cancel
            )
            cleanup.callback(self._suspend, client)
            self._announce(client, online=True)
            self.connected.set()
            self._on_change(True)
            try:
                await client.until_lost()
            except asyncio.CancelledError:
                await self._say_goodbye(client)
                raise
        self._on_change(False)

    def _warn(self, kind: str, text: str, *arguments: object) -> None:
        if not self._quiet:
            _throttled.warn(kind, text, *arguments)

    def _announce(self, client: Client, *, online: bool) -> None:
        if self._presence:
            client.send(self._presence(online))

    def _resume(self, client: Client) -> None:
        self._client = client
        for _ in range(len(self._waiting)):
            self.publish(self._waiting.popleft())

    def _suspend(self, client: Client) -> None:
        self.connected.clear()
        self._client = None
        again = [message for message in client.unconfirmed.values() if message.repeatable]
        self._waiting.extendleft(reversed(again))

    async def _say_goodbye(self, client: Client) -> None:
        if self._leave_quietly:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2):
                self._resume(client)
                self._announce(client, online=False)
                await self.flush()
                await client.close()


def _explain(endpoint: Endpoint, error: Exception) -> tuple[str, bool]:
    """A message with the cause and the fix, and whether the failure is permanent."""
    broker = f"the broker at {endpoint.url}"
    if isinstance(error, DeniedError):
        fix = "Check the user name, the password and the broker's access rules."
        return f"{broker} refused {error}. {fix}", True
    if isinstance(error, ssl.SSLCertVerificationError):
        clock = f"this machine's clock, which reads {time.strftime('%Y-%m-%d %H:%M %Z')}"
        if error.verify_code == _CERTIFICATE_NOT_YET_VALID:
            return f"the certificate of {broker} is not valid yet. Set {clock}.", False
        if error.verify_code == _CERTIFICATE_EXPIRED:
            return f"the certificate of {broker} has expired. Renew it, or check {clock}.", True
        fix = "Give the authority that signed it, and a host name that it lists."
        return f"the certificate of {broker} is not trusted: {error.verify_message}. {fix}", True
    if endpoint.tls and " alert " in str(error):
        alert = str(error).partition(" alert ")[2].partition(" (")[0]
        fix = (
            "Give a current certificate from the broker's authority, and check the broker's clock."
        )
        return f"{broker} refused this client's certificate: {alert}. {fix}", True
    cause = getattr(error, "strerror", None) or str(error) or "it did not answer in time"
    return f"cannot reach {broker}: {cause}. Check the URL, and that the broker runs.", False
