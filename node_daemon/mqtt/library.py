"""aiomqtt's client, with what a daemon needs beyond it.

This extends callbacks that are private in aiomqtt 2. Version 3 drops them, together with paho.
"""

import asyncio
import contextlib
import errno
import logging
import math
import os
import socket
import threading
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt import client as paho

from node_daemon.core.wire import Incoming
from node_daemon.mqtt import websocket
from node_daemon.mqtt.client import CLOSED, HungUpError, Login, plainly
from node_daemon.mqtt.endpoint import Endpoint

_NONSENSE = "its answer, or that of the proxy, makes no sense"


class Aiomqtt(aiomqtt.Client):
    """This client also tells why a connection ended, and can end it at once."""

    def __init__(
        self,
        endpoint: Endpoint,
        login: Login,
        on_message: Callable[[Incoming], None],
        on_lost: Callable[[], None],
    ) -> None:
        self.connack, self.found_session = 0, False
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
            clean_session=not login.keeps_session,
            will=will and aiomqtt.Will(will.topic, will.payload, will.qos, will.retain),
            tls_context=endpoint.tls,
            transport="websockets" if endpoint.websocket_path else "tcp",
            websocket_path=endpoint.websocket_path,
            websocket_headers=websocket.headers(endpoint.host, endpoint.port, bool(endpoint.tls)),
            proxy=proxy
            and aiomqtt.ProxySettings(
                proxy_type=proxy.kind, proxy_addr=proxy.host, proxy_port=proxy.port
            ),
            logger=logger,
            timeout=math.inf,
            max_inflight_messages=0,
        )
        self._disconnected.add_done_callback(self._take_end)
        if not proxy:  # paho would take one from the environment, but only where PySocks is.
            vars(self._client)["_get_proxy"] = lambda: None

    def hang_up(self) -> None:
        """Shut the socket down, or close it as soon as the thread that connects has one.

        paho then reads the end of the stream, and closes the socket itself.
        """
        self._has_hung_up = True
        if self.stream:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(self.stream, socket.SHUT_RDWR)

    def keep_open(self) -> socket.socket:
        """Return a second socket for the connection, which stays open when paho closes its own."""
        stream, self.stream = self.stream, None
        copy = socket.socket(fileno=os.dup(stream.fileno() if stream else -1))
        copy.setblocking(False)
        return copy

    def _client_connect(self) -> None:
        """Connect in a thread of its own.

        In one of the loop's few threads, a dead broker would hold up other clients and the exit.
        """

        def connect() -> None:
            try:
                self._client.connect(self._hostname, self._port, self._keepalive)
            except Exception as error:
                give_up(error if isinstance(error, OSError) else ConnectionError(_NONSENSE))

        def give_up(error: OSError) -> None:
            self._note(error)
            with contextlib.suppress(RuntimeError):  # The loop has ended meanwhile.
                self._loop.call_soon_threadsafe(self._on_lost)

        try:
            threading.Thread(target=connect, daemon=True).start()
        except RuntimeError:
            give_up(OSError(errno.EAGAIN, "no more threads"))

    def _note(self, cause: object) -> None:
        """Keep the first real cause of the connection's end."""
        if isinstance(cause, paho.WebsocketConnectionError):
            cause = ConnectionError("it offers no WebSocket for MQTT there")
        if isinstance(cause, OSError) and isinstance(self.failure, HungUpError):
            cause.__traceback__ = cause.__context__ = None  # Their frames keep the socket open.
            self.failure = plainly(cause)

    def _take_record(self, record: logging.LogRecord) -> bool:
        for argument in record.args or ():
            self._note(argument)
        return False

    def _take_end(self, end: asyncio.Future[None]) -> None:
        self._note(None if end.cancelled() else end.exception())
        self._on_lost()

    def _on_connect(self, client: paho.Client, userdata: Any, flags: Any, *answer: Any) -> None:
        self.connack, self.found_session = answer[0].value, flags.session_present
        if not self.connack:
            super()._on_connect(client, userdata, flags, *answer)

    def _on_disconnect(self, *arguments: Any) -> None:
        if not self._connected.cancelled():  # aiomqtt would raise the cancellation in the loop.
            super()._on_disconnect(*arguments)

    def _on_message(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        if not self._has_hung_up:
            with contextlib.suppress(UnicodeDecodeError):
                self._deliver(Incoming(message.topic, bytes(message.payload), message.retain))

    def _on_socket_open(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        self.stream = stream = getattr(sock, "_socket", sock)
        if self._has_hung_up:
            sock.close()
            raise ConnectionAbortedError
        if stream is not sock:
            websocket.mend(sock)
        # With Nagle's algorithm a hop at QoS 1 takes 44 ms. `socket_options` skips WebSockets.
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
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
