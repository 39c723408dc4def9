"""A relay between a node and its broker that sees, and can swallow, what the node sends."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import NamedTuple

from node_daemon.core.wire import MAX_MESSAGE_BYTES
from node_daemon.mqtt import packets
from node_daemon.mqtt.client import Outgoing
from srrw.engines.emulator.relay import Relay

_READ_BYTES = 1 << 16


class Login(NamedTuple):
    level: int
    """4 stands for MQTT 3.1.1."""
    is_clean: bool
    will: Outgoing | None


class Subscription(NamedTuple):
    topic: str
    qos: int


Sent = Login | Subscription | Outgoing


class Tap(Relay):
    def __init__(self, broker_port: int, on_sent: Callable[[Sent | None], None]) -> None:
        """Set up the tap. `on_sent` gets None for bytes that are not MQTT, or far too many."""
        super().__init__(broker_port)
        self.swallows: Callable[[str], bool] = lambda topic: False
        """Says whether a message on this topic is kept from the broker, and so unacknowledged."""
        self._on_sent = on_sent

    def hang_up(self) -> None:
        for task in self._passes:
            task.cancel()

    async def _to_target(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        splitter, unsplit = packets.Splitter(range(16, 240)), 0
        with contextlib.suppress(OSError):
            while data := await reader.read(_READ_BYTES):
                try:
                    whole = [(*one, _read(*one)) for one in splitter.feed(data)]
                    unsplit = 0 if whole else unsplit + len(data)
                except (ValueError, IndexError):
                    unsplit = -1
                if not 0 <= unsplit <= 2 * MAX_MESSAGE_BYTES:
                    self._on_sent(None)
                    return
                for first, body, sent in whole:
                    if not any(isinstance(s, Outgoing) and self.swallows(s.topic) for s in sent):
                        writer.write(packets.packet(first, body))
                    for one in sent:
                        self._on_sent(one)
                await writer.drain()


def _read(first: int, body: bytes) -> list[Sent]:
    if first >> 4 == packets.PUBLISH:
        (topic, rest), qos = _field(body), first >> 1 & 3
        return [Outgoing(topic.decode(), rest[2 if qos else 0 :], qos, bool(first & 1))]
    if first >> 4 == packets.CONNECT:
        return [_login(_field(body)[1])]
    found: list[Sent] = []
    rest = body[2:] if first >> 4 == packets.SUBSCRIBE else b""
    while rest:
        topic, rest = _field(rest)
        found.append(Subscription(topic.decode(), rest[0]))
        rest = rest[1:]
    return found


def _login(data: bytes) -> Login:
    level, flags, will = data[0], data[1], None
    if flags & 4 and level < 5:
        topic, rest = _field(_field(data[4:])[1])
        will = Outgoing(topic.decode(), _field(rest)[0], flags >> 3 & 3, bool(flags & 32))
    return Login(level, bool(flags & 2), will)


def _field(data: bytes) -> tuple[bytes, bytes]:
    end = 2 + int.from_bytes(data[:2])
    return data[2:end], data[end:]
