"""What an MQTT client does for a `Connection`, and the ways in which it fails.

A client speaks MQTT 3.1.1 with one broker. To reach several, make several.
"""

import asyncio
import errno
import math
import os
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

from node_daemon.config import LEAST_QUEUE_BYTES
from node_daemon.core.wire import Incoming
from node_daemon.mqtt.endpoint import Endpoint

MAX_UNCONFIRMED = 60_000
FILTERS_AT_ONCE = 8
"""Hosted brokers hang up at more in one request."""

CLOSED = "the broker closed the connection"

IDENTIFIER_REJECTED, SERVER_UNAVAILABLE, BAD_LOGIN, NOT_AUTHORIZED = 2, 3, 4, 5
_REFUSALS = {
    1: "Unsupported protocol version",
    BAD_LOGIN: "Bad user name or password",
    NOT_AUTHORIZED: "Not authorized",
}
_SUBSCRIPTION_REFUSED = 0x80

Validity = tuple[float, float]
"""The start and the end of a certificate, in Unix time."""


class DeniedError(Exception):
    """The broker refused the login or a subscription."""


class IdentifierRejectedError(DeniedError):
    """The broker rejected the client's id.

    Ours are valid everywhere, but this is also how Mosquitto refuses a long keepalive.
    """


class SubscriptionRefusedError(DeniedError):
    """The broker has taken the login, and refused a subscription."""


class HungUpError(ConnectionError):
    """The broker closed the connection, and gave no reason."""


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    repeatable: bool = False
    """Send it again if the connection ends before the broker has confirmed it."""
    bulk: bytes | memoryview = b""
    """Follows the payload. Such a message waits, uncopied, until the connection has room."""
    made: float = math.inf
    """When a repeatable message was, in monotonic seconds."""

    @property
    def size(self) -> int:
        return len(self.payload) + len(self.bulk)


class Login(NamedTuple):
    identifier: str
    keepalive_s: int
    username: str | None = None
    password: str | None = None
    will: Outgoing | None = None
    keeps_session: bool = False
    """Whether the broker is to queue the client's messages while it is away."""


class Client(ABC):
    """A client makes one connection, once. Its methods fail with `OSError` or `DeniedError`.

    Received messages go straight to `on_message`. With no queue in between none is discarded, and a
    slow handler makes TCP slow the broker down.
    """

    def __init__(
        self, on_message: Callable[[Incoming], None], max_bytes: int = LEAST_QUEUE_BYTES
    ) -> None:
        """Make a client that refuses a message while `max_bytes` wait to be sent or confirmed."""
        self.found_session = False
        """Whether the broker still had the client's session at the login."""
        self._on_message = on_message
        self._max_bytes, self._held_bytes = max_bytes, 0
        self._loop = asyncio.get_running_loop()
        self._lost = asyncio.Event()

    async def open(self, endpoint: Endpoint, login: Login) -> None:
        """Connect to the broker and log in. Call `abandon` in the end, even if this fails."""
        try:
            code = await self._connect(endpoint, login)
        except OSError as error:
            raise plainly(error) from None
        if code == SERVER_UNAVAILABLE:
            raise ConnectionError("the broker says that it is unavailable")
        if code == IDENTIFIER_REJECTED:
            raise IdentifierRejectedError(
                f"the client's id, or its keepalive of {login.keepalive_s} s"
            )
        if code:
            raise DeniedError(f"the login ({_REFUSALS.get(code, 'for no known reason')})")

    async def subscribe(self, subscriptions: list[tuple[str, int]]) -> None:
        """Subscribe to each topic at its QoS, and raise `DeniedError` if one is refused."""
        for start in range(0, len(subscriptions), FILTERS_AT_ONCE):
            batch = subscriptions[start : start + FILTERS_AT_ONCE]
            for (topic, _), code in zip(batch, await self._subscribe(batch), strict=False):
                if code >= _SUBSCRIPTION_REFUSED:
                    raise SubscriptionRefusedError(f"the subscription to {topic}")

    async def until_lost(self) -> None:
        await self._lost.wait()

    @abstractmethod
    async def unsubscribe(self, topics: list[str]) -> None: ...

    @abstractmethod
    def send(self, message: Outgoing) -> bool:
        """Queue a message, or return False if the client is full or closed.

        Messages keep their order, except that those without bulk overtake those with it, so that no
        acknowledgement waits behind a gigabyte.
        """

    @abstractmethod
    async def round_trip(self) -> None:
        """Wait until the broker has answered a request that changes nothing."""

    @abstractmethod
    async def close(self) -> None:
        """Send DISCONNECT, so that the broker discards the will, and wait for the end."""

    @abstractmethod
    def abandon(self) -> None:
        """End the connection without DISCONNECT, in any state. The broker publishes the will."""

    @property
    @abstractmethod
    def is_open(self) -> bool: ...

    @property
    @abstractmethod
    def is_busy(self) -> bool:
        """Say whether messages still wait to be sent or confirmed."""

    @property
    @abstractmethod
    def unconfirmed(self) -> Iterable[Outgoing]:
        """Return the messages at QoS 1 that the broker has not confirmed, oldest first."""

    @property
    def certificate_validity(self) -> Validity | None:
        return None

    @abstractmethod
    async def _connect(self, endpoint: Endpoint, login: Login) -> int:
        """Connect, and return the code of the broker's CONNACK."""

    @abstractmethod
    async def _subscribe(self, subscriptions: list[tuple[str, int]]) -> Iterable[int]:
        """Subscribe, and return the codes of the broker's SUBACK."""

    def _deliver(self, message: Incoming) -> None:
        try:
            self._on_message(message)
        except Exception as error:  # It would pass for a failure of the connection.
            self._loop.call_exception_handler(
                {"message": "a message's handler failed", "exception": error}
            )


def plainly(error: OSError) -> OSError:
    """Reword an error plainly, since asyncio words some its own way, and others not at all."""
    if isinstance(error, ssl.SSLEOFError):
        return HungUpError(CLOSED)
    if isinstance(error, ssl.SSLError) or (error.errno or 0) < 0:
        return error
    if error.errno in (errno.ECONNRESET, errno.EPIPE):
        return HungUpError(CLOSED)
    if error.errno:
        return OSError(error.errno, os.strerror(error.errno))
    return error if str(error) else HungUpError(CLOSED)
