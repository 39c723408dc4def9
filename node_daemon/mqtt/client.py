"""One MQTT connection on an asyncio transport, for many small messages on many connections.

paho, and so aiomqtt, makes three reads for a packet and a write for each that it sends, which was
most of a node's work. This client reads whatever has come, and answers it all in one write.
"""

import asyncio
import errno
import os
import ssl
from collections import defaultdict, deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from node_daemon.config import LEAST_QUEUE_BYTES
from node_daemon.core.wire import Incoming
from node_daemon.mqtt import packets
from node_daemon.mqtt.endpoint import Endpoint
from node_daemon.mqtt.packets import Outgoing

if TYPE_CHECKING:
    from node_daemon.mqtt.websocket import WebSocket

MAX_UNCONFIRMED = 60_000
PINGS_PER_KEEPALIVE, MAX_UNANSWERED_PINGS = 2, 4

_SUBSCRIPTION_NUMBER = 65_535
_CLOSED = "the broker closed the connection"


class DeniedError(Exception):
    """The broker refused the login or a subscription."""


class IdentifierRejectedError(DeniedError):
    """The broker rejected the client's id.

    Ours are valid everywhere, but this is also how Mosquitto refuses a long keepalive.
    """


class HungUpError(ConnectionError):
    """The broker closed the connection, and gave no reason."""


class Client(asyncio.BufferedProtocol):
    """A client makes one connection, once. Its methods fail with `OSError` or `DeniedError`."""

    def __init__(
        self, on_message: Callable[[Incoming], None], max_bytes: int = LEAST_QUEUE_BYTES
    ) -> None:
        """Make a client that refuses a message while `max_bytes` wait to be sent or confirmed."""
        self.unconfirmed: dict[int, Outgoing] = {}
        """The messages at QoS 1 that the broker has not confirmed, oldest first."""
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._buffer = memoryview(bytearray(4096))
        """TLS reads into slices of it, and those of a plain bytearray would be copies."""
        self._splitter = packets.Splitter()
        self._websocket: WebSocket | None = None
        self._unsent: list[bytes] = []
        self._will_flush = False
        self._bulk: deque[Outgoing] = deque()
        self._is_paused = False
        self._max_bytes, self._held_bytes = max_bytes, 0
        self._number = 0
        self._answers = defaultdict[int, deque[asyncio.Future[bytes] | None]](deque)
        """Who waits for each kind of answer. A broker keeps the order only within a kind."""
        self._unanswered_pings = 0
        self._next_ping: asyncio.TimerHandle | None = None
        self._lost = asyncio.Event()
        self._reason: str | None = None

    async def open(
        self,
        endpoint: Endpoint,
        identifier: str,
        login: tuple[str | None, str | None],
        keepalive_s: int,
        will: Outgoing | None,
    ) -> None:
        """Connect to the broker and log in.

        asyncio turns off Nagle's algorithm, with which a hop at QoS 1 would take 44 ms.
        """
        if endpoint.websocket_url:
            from node_daemon.mqtt.websocket import WebSocket

            self._websocket = WebSocket(endpoint.websocket_url)
        # Queued first, since a server may speak, or hang up, as soon as it is connected.
        greeting: asyncio.Future[bytes] = self._loop.create_future()
        self._answers[packets.CONNACK].append(greeting)
        try:
            await self._loop.create_connection(
                lambda: self, endpoint.host, endpoint.port, ssl=endpoint.tls
            )
            self._write(packets.connect(identifier, login, keepalive_s, will))
            code = (await greeting)[-1:]
        except OSError as error:
            raise _plainly(error) from None
        finally:
            greeting.cancel()
        if code == bytes((packets.SERVER_UNAVAILABLE,)):
            raise ConnectionError("the broker says that it is unavailable")
        if code == bytes((packets.IDENTIFIER_REJECTED,)):
            raise IdentifierRejectedError(f"the client's id, or its keepalive of {keepalive_s} s")
        if code != b"\0":
            reason = packets.REFUSALS.get(int.from_bytes(code), "for no known reason")
            raise DeniedError(f"the login ({reason})")
        self._ping_after(keepalive_s / PINGS_PER_KEEPALIVE)

    async def subscribe(self, subscriptions: list[tuple[str, int]]) -> None:
        if not subscriptions:
            return
        request = packets.subscribe(_SUBSCRIPTION_NUMBER, subscriptions)
        codes = (await self._ask(request, packets.SUBACK))[2:]
        for (topic, _), code in zip(subscriptions, codes, strict=False):
            if code >= packets.SUBSCRIPTION_REFUSED:
                raise DeniedError(f"the subscription to {topic}")

    async def unsubscribe(self, topics: list[str]) -> None:
        await self._ask(packets.unsubscribe(_SUBSCRIPTION_NUMBER, topics), packets.UNSUBACK)

    @property
    def certificate_expiry(self) -> float | None:
        """Return when the broker's certificate expires, in seconds since 1970."""
        certificate = self._transport and self._transport.get_extra_info("peercert")
        return ssl.cert_time_to_seconds(certificate["notAfter"]) if certificate else None

    @property
    def is_open(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    def send(self, message: Outgoing) -> bool:
        """Queue a message, or return False if that is not possible."""
        transport = self._transport
        if transport is None or transport.is_closing() or len(self.unconfirmed) >= MAX_UNCONFIRMED:
            return False
        if max(transport.get_write_buffer_size(), self._held_bytes) > self._max_bytes:
            return False
        if message.bulk:
            self._bulk.append(message)
            self._held_bytes += message.size
            self._send_bulk()
        else:
            self._write(self._numbered(message))
        return True

    @property
    def is_busy(self) -> bool:
        return bool(self.unconfirmed or self._bulk)

    def pause_writing(self) -> None:
        self._is_paused = True

    def resume_writing(self) -> None:
        self._is_paused = False
        self._send_bulk()

    def _send_bulk(self) -> None:
        """Send waiting bulk messages while the connection has room.

        Small messages overtake these, so that no acknowledgement waits behind a gigabyte.
        """
        while self._bulk and self.is_open and not self._is_paused:
            if len(self.unconfirmed) >= MAX_UNCONFIRMED:
                return
            self._held_bytes -= (message := self._bulk.popleft()).size
            self._unsent.append(self._numbered(message))
            self._flush()

    def _numbered(self, message: Outgoing) -> bytes:
        if message.qos:
            self._number = self._number % (_SUBSCRIPTION_NUMBER - 1) + 1
            while self._number in self.unconfirmed:
                self._number = self._number % (_SUBSCRIPTION_NUMBER - 1) + 1
            self.unconfirmed[self._number] = message
            self._held_bytes += message.size
        return packets.publish(message, self._number)

    async def round_trip(self) -> None:
        await self._ask(packets.PING, packets.PINGRESP)

    async def until_lost(self) -> None:
        await self._lost.wait()

    async def close(self) -> None:
        """Send DISCONNECT, so that the broker discards the will, and wait until it hangs up."""
        self._write(packets.DISCONNECT)
        await self.until_lost()

    def abandon(self) -> None:
        """Close the socket without DISCONNECT, in any state. The broker publishes the will."""
        if self._next_ping:
            self._next_ping.cancel()
        if self._transport:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        self._lost.set()
        # With TLS 1.3 a broker refuses a certificate after the handshake, and so here.
        cause = _plainly(error) if isinstance(error, OSError) else HungUpError(_CLOSED)
        if self._reason:
            cause = ConnectionError(self._reason)
        while self._answers:
            for answer in self._answers.popitem()[1]:
                if answer and not answer.done():
                    answer.set_exception(cause)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        data, self._unanswered_pings = bytes(self._buffer[:nbytes]), 0
        if nbytes == len(self._buffer) < 1 << 18:
            self._buffer = memoryview(bytearray(4 * nbytes))  # Only busy connections get more.
        if self._websocket:
            data = self._websocket.unwrap(data)
        try:
            whole = self._splitter.feed(data)
        except ValueError:
            self._give_up("it does not speak MQTT 3.1.1 there")
            return
        self._will_flush = True
        for first, body in whole:
            self._take(first, body)
        self._flush()
        if self._websocket and (failure := self._websocket.failure):
            self._give_up(failure)

    def _give_up(self, reason: str) -> None:
        self._reason = reason
        self.abandon()

    def _take(self, first: int, body: bytes) -> None:
        kind = first >> 4
        if kind == packets.PUBACK:
            if confirmed := self.unconfirmed.pop(int.from_bytes(body), None):
                self._held_bytes -= confirmed.size
                self._send_bulk()
        elif kind == packets.PUBLISH:
            self._deliver(first, body)
        elif (
            (waiting := self._answers[kind]) and (answer := waiting.popleft()) and not answer.done()
        ):
            answer.set_result(body)

    def _deliver(self, first: int, body: bytes) -> None:
        """Pass a received message straight to its handler, and acknowledge it at QoS 1.

        With no queue in between, a slow handler makes TCP slow the broker down.
        """
        start = end = 2 + int.from_bytes(body[:2])
        if first & 0x06:
            start += 2
            self._unsent.append(packets.acknowledgement(body[end:start]))
        message = Incoming(body[2:end].decode(errors="replace"), body[start:], bool(first & 1))
        try:
            self._on_message(message)
        except Exception as error:  # asyncio would take it for a failure of the connection.
            context: dict[str, Any] = {"message": "a message's handler failed", "exception": error}
            self._loop.call_exception_handler(context)

    async def _ask(self, packet: bytes, answer_kind: int) -> bytes:
        if not self.is_open:
            raise ConnectionError(_CLOSED)
        answer: asyncio.Future[bytes] = self._loop.create_future()
        self._answers[answer_kind].append(answer)
        self._write(packet)
        return await answer

    def _write(self, packet: bytes) -> None:
        self._unsent.append(packet)
        if not self._will_flush:
            self._will_flush = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._will_flush = False
        data = b"".join(self._unsent)
        self._unsent.clear()
        if self._websocket:
            data = self._websocket.wrap(data)
        if data and self._transport and not self._transport.is_closing():
            self._transport.write(data)

    def _ping_after(self, seconds: float) -> None:
        self._next_ping = self._loop.call_later(seconds, self._ping, seconds)

    def _ping(self, seconds: float) -> None:
        if self._unanswered_pings >= MAX_UNANSWERED_PINGS:
            self._give_up("it has stopped answering")
        elif self.is_open:
            self._unanswered_pings += 1
            self._answers[packets.PINGRESP].append(None)
            self._write(packets.PING)
            self._ping_after(seconds)


def _plainly(error: OSError) -> OSError:
    """Reword an error plainly, since asyncio words some its own way, and others not at all."""
    if isinstance(error, ssl.SSLError) or (error.errno or 0) < 0:
        return error
    if error.errno == errno.ECONNRESET:
        return HungUpError(_CLOSED)
    if error.errno:
        return OSError(error.errno, os.strerror(error.errno))
    return error if str(error) else HungUpError(_CLOSED)
