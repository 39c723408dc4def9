"""aiomqtt's client, fitted to many small messages on many connections.

This is the only module that knows aiomqtt. It reaches into the client for what its public
interface lacks: publishing without a task for each message, closing a half-made connection,
learning why a broker hung up, and sleeping between keepalives.
"""

import asyncio
import contextlib
import logging
import math
import socket
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt import client as paho

from node_daemon.core.wire import Incoming
from node_daemon.mqtt.endpoint import Endpoint

MAX_UNSENT = 100_000


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    repeatable: bool = False
    """Send it again if the connection ends before the broker has confirmed it."""


class DeniedError(Exception):
    """The broker refused the login or a subscription."""


Receipt = paho.MQTTMessageInfo

_silent = logging.Logger("aiomqtt", logging.CRITICAL)  # Its failures reach us as exceptions.


class Client(aiomqtt.Client):
    """One connection, used once. Its methods fail with `OSError` or `DeniedError`."""

    def __init__(
        self,
        endpoint: Endpoint,
        *,
        identifier: str,
        login: tuple[str | None, str | None],
        keepalive_s: int,
        will: Outgoing | None,
        on_message: Callable[[Incoming], None],
    ) -> None:
        super().__init__(
            endpoint.host,
            endpoint.port,
            identifier=identifier,
            username=login[0],
            password=login[1],
            tls_context=endpoint.tls,
            keepalive=keepalive_s,
            clean_session=True,
            will=will and aiomqtt.Will(will.topic, will.payload, will.qos, will.retain),
            # Callers set their own timeouts. aiomqtt's own use `wait_for`, which can swallow
            # a cancellation before Python 3.12.
            timeout=math.inf,
            max_inflight_messages=500,
            # With Nagle's algorithm a hop at QoS 1 takes 44 ms.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_silent,
        )
        self._deliver = on_message
        self._last_error = "the broker closed the connection"
        self._blocked = False
        self._abandoned = False
        self._client.disable_logger()
        self._client.on_log = self._note_error

    async def open(self, subscriptions: list[tuple[str, int]]) -> None:
        try:
            await self.__aenter__()
            self._client.on_log = None
            # aiomqtt does not raise when a broker refuses a subscription.
            codes = await self._while_connected(self.subscribe(subscriptions))
        except aiomqtt.exceptions.MqttConnectError as error:
            if error.rc == "Server unavailable":
                raise ConnectionError("the broker says that it is unavailable") from None
            raise DeniedError(f"the login ({error.rc})") from None
        except aiomqtt.MqttError as error:
            cause = error.__context__
            # After a failed handshake, only these frames keep the socket open.
            traceback.clear_frames(cause.__traceback__ if cause else None)
            raise cause if isinstance(cause, OSError) else ConnectionError(str(error)) from None
        for (topic, _), code in zip(subscriptions, codes, strict=True):
            if code.is_failure:
                raise DeniedError(f"the subscription to {topic}")

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None

    def send(self, message: Outgoing) -> Receipt | None:
        """Queues a message, or returns None if it cannot."""
        if len(self._client._out_packet) + len(self._client._out_messages) > MAX_UNSENT:
            return None
        receipt = self._client.publish(message.topic, message.payload, message.qos, message.retain)
        return receipt if receipt.rc == paho.MQTT_ERR_SUCCESS else None

    async def round_trip(self) -> None:
        """Pings the broker by unsubscribing from an unused topic, which every broker confirms."""
        try:
            await self._while_connected(self.unsubscribe("srrw/never"))
        except aiomqtt.MqttError as error:
            raise ConnectionError(str(error)) from None

    async def until_lost(self) -> None:
        await asyncio.wait([self._disconnected])

    async def close(self) -> None:
        """Sends DISCONNECT, so that the broker discards the will."""
        with contextlib.suppress(aiomqtt.MqttError):
            await self.__aexit__(None, None, None)

    def abandon(self) -> None:
        """Closes the socket without DISCONNECT, in any state. The broker publishes the will."""
        self._abandoned = True
        self._client._sock_close()
        for future in (self._connected, self._disconnected):
            if not future.cancel() and not future.cancelled():
                future.exception()  # Marks it as seen, or asyncio would log it.

    async def _while_connected(self, call: Any) -> Any:
        task = asyncio.ensure_future(call)
        try:
            await asyncio.wait([task, self._disconnected], return_when=asyncio.FIRST_COMPLETED)
            if not task.done():
                raise ConnectionError(self._last_error)
            return task.result()
        finally:
            task.cancel()

    def _note_error(self, client: paho.Client, userdata: Any, level: int, text: str) -> None:
        # With TLS 1.3 a broker refuses a certificate after the handshake, and paho only logs that.
        if level == paho.MQTT_LOG_ERR:
            self._last_error = text

    def _client_connect(self) -> None:
        super()._client_connect()  # In a thread, which cancelling does not stop.
        if self._abandoned:
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self.abandon)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError(self._last_error))
        super()._on_disconnect(*arguments, **keywords)

    def _on_message(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        # A queue would have to drop messages when full. Without one, TCP slows the sender down.
        # The handler runs outside paho, which would treat its exceptions as a lost connection.
        topic = message._topic.decode(errors="replace")
        self._loop.call_soon(self._deliver, Incoming(topic, bytes(message.payload), message.retain))

    def _on_socket_register_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        # Only the first write comes from the connecting thread, and needs to wake the event loop.
        schedule = (
            self._loop.call_soon if self._connected.done() else self._loop.call_soon_threadsafe
        )
        schedule(self._write)

    def _on_socket_unregister_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        if self._blocked:
            self._blocked = False
            self._loop.remove_writer(sock.fileno())

    def _write(self) -> None:
        """Writes at once, and asks the event loop for help only when the socket is full."""
        if self._abandoned:  # A late CONNECT would push the next connection off the broker.
            return
        if self._client.socket() is not None:
            self._client.loop_write()
        sock = self._client.socket()
        if sock is not None and self._client.want_write() and not self._blocked:
            self._blocked = True
            self._loop.add_writer(sock.fileno(), self._write)

    async def _misc_loop(self) -> None:
        # A ping is due after one keepalive of silence, and the broker waits for one and a half.
        while self._client.loop_misc() == paho.MQTT_ERR_SUCCESS:  # noqa: ASYNC110
            await asyncio.sleep(self._keepalive / 4)
