"""The client on aiomqtt and paho, for everything but an emulation over plain TCP.

No other module knows these libraries. Version 3 of aiomqtt drops paho, and with it the callbacks
that `_Aiomqtt` extends.
"""

import asyncio
import contextlib
import logging
import math
import os
import socket
import ssl
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import aiomqtt
from paho.mqtt import client as paho

from node_daemon.config import LEAST_QUEUE_BYTES
from node_daemon.core.wire import Incoming
from node_daemon.mqtt.client import (
    BAD_LOGIN,
    CLOSED,
    IDENTIFIER_REJECTED,
    MAX_UNCONFIRMED,
    NOT_AUTHORIZED,
    SERVER_UNAVAILABLE,
    Client,
    HungUpError,
    Login,
    Outgoing,
    plainly,
)
from node_daemon.mqtt.endpoint import Endpoint

SMALL_AT_ONCE, BULK_AT_ONCE = 128, 8
"""The messages that aiomqtt has at a time. It copies each, and looks through all for each."""

_CONNACK_CODES = {
    0x85: IDENTIFIER_REJECTED,
    0x88: SERVER_UNAVAILABLE,
    0x86: BAD_LOGIN,
    0x87: NOT_AUTHORIZED,
}
"""paho reports the codes of MQTT 3.1.1 as those of MQTT 5."""

Answer = TypeVar("Answer")


@dataclass
class _Lane:
    """The messages of a lane keep their order."""

    width: int
    waiting: deque[Outgoing] = field(default_factory=deque)
    sent: dict[asyncio.Task[None], Outgoing] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.waiting) + len(self.sent)


class StandardClient(Client):
    _mqtt: "_Aiomqtt | None" = None

    def __init__(
        self, on_message: Callable[[Incoming], None], max_bytes: int = LEAST_QUEUE_BYTES
    ) -> None:
        super().__init__(on_message, max_bytes)
        self._small, self._bulk = _Lane(SMALL_AT_ONCE), _Lane(BULK_AT_ONCE)

    async def _connect(self, endpoint: Endpoint, login: Login) -> int:
        mqtt = self._mqtt = _Aiomqtt(endpoint, login, self._deliver, self.abandon)
        try:
            await self._ask(mqtt.__aenter__())
        except OSError:
            if not mqtt.connack:
                raise
        return _CONNACK_CODES.get(mqtt.connack, mqtt.connack)

    async def _subscribe(self, subscriptions: list[tuple[str, int]]) -> Iterable[int]:
        assert self._mqtt
        codes = await self._ask(self._mqtt.subscribe(subscriptions))
        return [code if isinstance(code, int) else code.value for code in codes]

    async def unsubscribe(self, topics: list[str]) -> None:
        assert self._mqtt
        await self._ask(self._mqtt.unsubscribe(topics))

    async def round_trip(self) -> None:
        await self.unsubscribe(["srrw/nothing"])  # aiomqtt cannot ping on request.

    async def close(self) -> None:
        assert self._mqtt
        with contextlib.suppress(OSError):
            await self._ask(self._mqtt.__aexit__(None, None, None))
        await self.until_lost()

    def abandon(self) -> None:
        self._lost.set()
        if self._mqtt:
            self._mqtt.hang_up()
        for task in (*self._small.sent, *self._bulk.sent):
            task.cancel()

    @property
    def is_open(self) -> bool:
        return self._mqtt is not None and not self._lost.is_set()

    @property
    def is_busy(self) -> bool:
        return bool(self._small or self._bulk)

    @property
    def unconfirmed(self) -> Iterable[Outgoing]:
        lanes = self._small, self._bulk
        return [one for lane in lanes for one in (*lane.sent.values(), *lane.waiting) if one.qos]

    @property
    def certificate_expiry(self) -> float | None:
        stream = self._mqtt.stream if self._mqtt and self.is_open else None
        with contextlib.suppress(OSError):
            if isinstance(stream, ssl.SSLSocket) and (certificate := stream.getpeercert()):
                return ssl.cert_time_to_seconds(str(certificate["notAfter"]))
        return None

    def send(self, message: Outgoing) -> bool:
        lane = self._bulk if message.bulk else self._small
        if not self.is_open or self._held_bytes > self._max_bytes or len(lane) >= MAX_UNCONFIRMED:
            return False
        self._held_bytes += message.size
        lane.waiting.append(message)
        self._advance(lane)
        return True

    def _advance(self, lane: _Lane) -> None:
        """Publish waiting messages while the lane has room. Tasks start in the order made."""
        while self._mqtt and lane.waiting and len(lane.sent) < lane.width:
            topic, payload, qos, retain, _, bulk = message = lane.waiting.popleft()
            task = self._loop.create_task(self._mqtt.publish(topic, payload + bulk, qos, retain))
            lane.sent[task] = message
            task.add_done_callback(partial(self._confirm, lane))

    def _confirm(self, lane: _Lane, task: asyncio.Task[None]) -> None:
        if task.cancelled() or isinstance(task.exception(), aiomqtt.MqttError):
            self.abandon()
            return
        task.result()
        self._held_bytes -= lane.sent.pop(task).size
        if self.is_open:
            self._advance(lane)

    async def _ask(self, request: Coroutine[Any, Any, Answer]) -> Answer:
        """Return the answer to a request. aiomqtt would wait for it even on a lost connection."""
        assert self._mqtt
        answer, lost = self._loop.create_task(request), self._loop.create_task(self.until_lost())
        try:
            await asyncio.wait((answer, lost), return_when=asyncio.FIRST_COMPLETED)
            if answer.done():
                return answer.result()
        except aiomqtt.MqttError as error:
            self._mqtt.note(error.__context__)
        finally:
            lost.cancel()
            answer.cancel()
            answer.add_done_callback(lambda done: done.cancelled() or done.exception())
        raise self._mqtt.failure


class _Aiomqtt(aiomqtt.Client):
    """This is aiomqtt's client, which also tells why a connection ended, and can end it at once."""

    def __init__(
        self,
        endpoint: Endpoint,
        login: Login,
        on_message: Callable[[Incoming], None],
        on_lost: Callable[[], None],
    ) -> None:
        self.connack = 0
        self.failure: OSError = HungUpError(CLOSED)
        self.stream: socket.socket | None = None
        """The socket, with TLS but without WebSocket frames."""
        self._deliver, self._on_lost, self._has_hung_up = on_message, on_lost, False
        # paho only logs a socket's errors, and with TLS 1.3 a refused certificate is one of them.
        logger = logging.Logger(__name__, logging.ERROR)
        logger.addFilter(self._take_record)
        will, proxy = login.will, endpoint.proxy
        super().__init__(
            endpoint.host,
            endpoint.port,
            identifier=login.identifier,
            username=login.username or None,
            password=login.password or None,
            keepalive=login.keepalive_s,
            will=will and aiomqtt.Will(will.topic, will.payload, will.qos, will.retain),
            tls_context=endpoint.tls,
            transport="websockets" if endpoint.websocket_path else "tcp",
            websocket_path=endpoint.websocket_path,
            proxy=proxy
            and aiomqtt.ProxySettings(
                proxy_type=proxy.kind, proxy_addr=proxy.host, proxy_port=proxy.port
            ),
            logger=logger,
            timeout=math.inf,
            max_inflight_messages=0,
        )
        self._disconnected.add_done_callback(self._take_end)

    def hang_up(self) -> None:
        """Shut the socket down, or do so as soon as the thread that connects has one.

        paho then reads the end of the stream, and closes the socket itself.
        """
        self._has_hung_up = True
        if self.stream:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(self.stream, socket.SHUT_RDWR)

    def note(self, cause: object) -> None:
        """Keep the first real cause of the connection's end."""
        if isinstance(cause, paho.WebsocketConnectionError):
            cause = ConnectionError("it offers no WebSocket for MQTT there")
        if isinstance(cause, OSError) and isinstance(self.failure, HungUpError):
            self.failure = plainly(cause)

    def _take_record(self, record: logging.LogRecord) -> bool:
        for argument in record.args or ():
            self.note(argument)
        return False

    def _take_end(self, end: asyncio.Future[None]) -> None:
        self.note(None if end.cancelled() else end.exception())
        self._on_lost()

    def _on_connect(self, client: paho.Client, userdata: Any, flags: Any, *answer: Any) -> None:
        self.connack = answer[0].value
        if not self.connack:
            super()._on_connect(client, userdata, flags, *answer)

    def _on_message(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        if not self._has_hung_up:
            with contextlib.suppress(UnicodeDecodeError):
                self._deliver(Incoming(message.topic, bytes(message.payload), message.retain))

    def _on_socket_open(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        self.stream = stream = getattr(sock, "_socket", sock)
        if stream is not sock:
            sock._create_frame = partial(_masked_frame, sock._create_frame)
        # With Nagle's algorithm a hop at QoS 1 takes 44 ms. `socket_options` skips WebSockets.
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if self._has_hung_up:
            self.hang_up()
        super()._on_socket_open(client, userdata, sock)

    def _on_socket_close(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        self._on_lost()

    def _on_socket_register_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            # aiomqtt would watch a socket that has been closed meanwhile, and fail in the loop.
            if client.socket():
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)


def _masked_frame(
    frame: Callable[[int, bytearray, int], bytearray], opcode: int, data: bytearray, _: int = 1
) -> bytearray:
    """Return a WebSocket frame with the mask that every frame of a client must have.

    paho masks byte by byte, at 10 MB/s. It does not mask a pong, to which a server must hang up.
    """
    size, key = len(data), os.urandom(4)
    head = frame(opcode, data, 0)[: -size or None]
    head[1] |= 0x80
    mask = int.from_bytes((key * (size // 4 + 1))[:size])
    return head + key + (int.from_bytes(data) ^ mask).to_bytes(size)
