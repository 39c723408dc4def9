"""The client of an emulation over plain TCP, for many small messages on many connections.

paho, and so aiomqtt, makes three reads for a packet and a write for each that it sends, which would
be most of an emulation's work. This client reads whatever has come, and answers it in one write.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import cast

from node_daemon.config import LEAST_QUEUE_BYTES
from node_daemon.core.wire import Incoming
from node_daemon.mqtt import packets
from node_daemon.mqtt.client import (
    CLOSED,
    MAX_UNCONFIRMED,
    Client,
    HungUpError,
    Login,
    Outgoing,
    plainly,
)
from node_daemon.mqtt.endpoint import Endpoint

PINGS_PER_KEEPALIVE, MAX_UNANSWERED_PINGS = 2, 4
NEXT_ADDRESS_AFTER_S = 0.25

_SUBSCRIPTION_NUMBER = 65_535


class BatchingClient(Client, asyncio.BufferedProtocol):
    def __init__(
        self, on_message: Callable[[Incoming], None], max_bytes: int = LEAST_QUEUE_BYTES
    ) -> None:
        super().__init__(on_message, max_bytes)
        self._unconfirmed: dict[int, Outgoing] = {}
        self._transport: asyncio.Transport | None = None
        self._buffer = bytearray(4096)
        self._splitter = packets.Splitter()
        self._unsent: list[bytes] = []
        self._will_flush = False
        self._bulk: deque[Outgoing] = deque()
        self._is_paused = False
        self._number = 0
        self._answers = defaultdict[int, deque[asyncio.Future[bytes] | None]](deque)
        """Who waits for each kind of answer. A broker keeps the order only within a kind."""
        self._unanswered_pings = 0
        self._next_ping: asyncio.TimerHandle | None = None
        self._reason: str | None = None

    async def _connect(self, endpoint: Endpoint, login: Login) -> int:
        # Queued first, since a server may speak, or hang up, as soon as it is connected.
        greeting: asyncio.Future[bytes] = self._loop.create_future()
        self._answers[packets.CONNACK].append(greeting)
        try:
            # asyncio turns off Nagle's algorithm, with which a hop at QoS 1 would take 44 ms.
            await self._loop.create_connection(
                lambda: self,
                endpoint.host,
                endpoint.port,
                happy_eyeballs_delay=NEXT_ADDRESS_AFTER_S,
            )
            self._write(packets.connect(login))
            answer = await greeting
        finally:
            greeting.cancel()
        self._ping_after(login.keepalive_s / PINGS_PER_KEEPALIVE)
        self.found_session = answer[:1] == b"\x01"
        return int.from_bytes(answer[-1:])

    async def _subscribe(self, subscriptions: list[tuple[str, int]]) -> Iterable[int]:
        request = packets.subscribe(_SUBSCRIPTION_NUMBER, subscriptions)
        return (await self._ask(request, packets.SUBACK))[2:]

    async def unsubscribe(self, topics: list[str]) -> None:
        await self._ask(packets.unsubscribe(_SUBSCRIPTION_NUMBER, topics), packets.UNSUBACK)

    @property
    def is_open(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    @property
    def unconfirmed(self) -> Iterable[Outgoing]:
        return self._unconfirmed.values()

    def send(self, message: Outgoing) -> bool:
        transport = self._transport
        if transport is None or transport.is_closing() or len(self._unconfirmed) >= MAX_UNCONFIRMED:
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
        return bool(self._unconfirmed or self._bulk)

    def pause_writing(self) -> None:
        self._is_paused = True

    def resume_writing(self) -> None:
        self._is_paused = False
        self._send_bulk()

    def _send_bulk(self) -> None:
        while self._bulk and self.is_open and not self._is_paused:
            if len(self._unconfirmed) >= MAX_UNCONFIRMED:
                return
            self._held_bytes -= (message := self._bulk.popleft()).size
            self._unsent.append(self._numbered(message))
            self._flush()

    def _numbered(self, message: Outgoing) -> bytes:
        if message.qos:
            self._number = self._number % (_SUBSCRIPTION_NUMBER - 1) + 1
            while self._number in self._unconfirmed:
                self._number = self._number % (_SUBSCRIPTION_NUMBER - 1) + 1
            self._unconfirmed[self._number] = message
            self._held_bytes += message.size
        return packets.publish(message, self._number)

    async def round_trip(self) -> None:
        await self._ask(packets.PING, packets.PINGRESP)

    async def close(self) -> None:
        self._write(packets.DISCONNECT)
        await self.until_lost()

    def abandon(self) -> None:
        if self._next_ping:
            self._next_ping.cancel()
        if self._transport:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        self._lost.set()
        cause = plainly(error) if isinstance(error, OSError) else HungUpError(CLOSED)
        if self._reason:
            cause = ConnectionError(self._reason)
        while self._answers:
            for answer in self._answers.popitem()[1]:
                if answer and not answer.done():
                    answer.set_exception(cause)

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        data, self._unanswered_pings = bytes(memoryview(self._buffer)[:nbytes]), 0
        if nbytes == len(self._buffer) < 1 << 18:
            self._buffer = bytearray(4 * nbytes)  # Only busy connections get more.
        try:
            whole = self._splitter.feed(data)
        except ValueError:
            self._give_up("it does not speak MQTT 3.1.1 there")
            return
        self._will_flush = True
        for first, body in whole:
            self._take(first, body)
        self._flush()

    def _give_up(self, reason: str) -> None:
        self._reason = reason
        self.abandon()

    def _take(self, first: int, body: bytes) -> None:
        kind = first >> 4
        if kind == packets.PUBACK:
            if confirmed := self._unconfirmed.pop(int.from_bytes(body), None):
                self._held_bytes -= confirmed.size
                self._send_bulk()
        elif kind == packets.PUBLISH:
            self._take_message(first, body)
        elif (
            (waiting := self._answers[kind]) and (answer := waiting.popleft()) and not answer.done()
        ):
            answer.set_result(body)

    def _take_message(self, first: int, body: bytes) -> None:
        start = end = 2 + int.from_bytes(body[:2])
        if first & 0x06:
            start += 2
            self._unsent.append(packets.acknowledgement(body[end:start]))
        self._deliver(Incoming(body[2:end].decode(errors="replace"), body[start:], bool(first & 1)))

    async def _ask(self, packet: bytes, answer_kind: int) -> bytes:
        if not self.is_open:
            raise ConnectionError(CLOSED)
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
