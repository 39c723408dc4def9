"""The client on aiomqtt and paho, for everything but an emulation over plain TCP."""

import asyncio
import contextlib
import ssl
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import aiomqtt

from node_daemon.config import LEAST_QUEUE_BYTES
from node_daemon.core.wire import Incoming
from node_daemon.mqtt.client import (
    BAD_LOGIN,
    IDENTIFIER_REJECTED,
    MAX_UNCONFIRMED,
    NOT_AUTHORIZED,
    SERVER_UNAVAILABLE,
    Client,
    Login,
    Outgoing,
    Validity,
)
from node_daemon.mqtt.endpoint import Endpoint
from node_daemon.mqtt.library import Aiomqtt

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
    _mqtt: Aiomqtt | None = None

    def __init__(
        self, on_message: Callable[[Incoming], None], max_bytes: int = LEAST_QUEUE_BYTES
    ) -> None:
        super().__init__(on_message, max_bytes)
        self._small, self._bulk = _Lane(SMALL_AT_ONCE), _Lane(BULK_AT_ONCE)

    async def _connect(self, endpoint: Endpoint, login: Login) -> int:
        mqtt = self._mqtt = Aiomqtt(endpoint, login, self._deliver, self.abandon)
        try:
            await self._ask(mqtt.__aenter__())
        except OSError:
            if not mqtt.connack:
                raise
        self.found_session = mqtt.found_session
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
        # paho closes its socket at once. With unread messages that is a reset, at which the broker
        # drops the DISCONNECT and publishes the will.
        with contextlib.suppress(OSError), self._mqtt.keep_open() as stream:
            with contextlib.suppress(OSError):
                await self._ask(self._mqtt.__aexit__(None, None, None))
            while await self._loop.sock_recv(stream, 1 << 16):
                pass
        self.abandon()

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
        return (one for lane in lanes for one in chain(lane.sent.values(), lane.waiting) if one.qos)

    @property
    def certificate_validity(self) -> Validity | None:
        stream = self._mqtt.stream if self._mqtt and self.is_open else None
        with contextlib.suppress(OSError):
            if isinstance(stream, ssl.SSLSocket) and (certificate := stream.getpeercert()):
                start, end = (str(certificate[key]) for key in ("notBefore", "notAfter"))
                return ssl.cert_time_to_seconds(start), ssl.cert_time_to_seconds(end)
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
            topic, payload, qos, retain, _, bulk, _ = message = lane.waiting.popleft()
            task = self._loop.create_task(self._mqtt.publish(topic, payload + bulk, qos, retain))
            lane.sent[task] = message
            task.add_done_callback(partial(self._confirm, lane))

    def _confirm(self, lane: _Lane, task: asyncio.Task[None]) -> None:
        # A RuntimeError says that the packets' numbers have come round to an unconfirmed one.
        if task.cancelled() or isinstance(task.exception(), aiomqtt.MqttError | RuntimeError):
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
        except aiomqtt.MqttError:
            self.abandon()
        finally:
            lost.cancel()
            answer.cancel()
            answer.add_done_callback(lambda done: done.cancelled() or done.exception())
        raise self._mqtt.failure
