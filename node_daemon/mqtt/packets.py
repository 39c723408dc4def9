"""The packets of MQTT 3.1.1 that the batching client needs, for QoS 0 and 1."""

from collections.abc import Container

from node_daemon.mqtt.client import Login, Outgoing

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, SUBACK, UNSUBACK, PINGRESP = 1, 2, 3, 4, 8, 9, 11, 13
_FROM_A_BROKER = frozenset((0x20, 0x30, 0x31, 0x32, 0x33, 0x3A, 0x3B, 0x40, 0x90, 0xB0, 0xD0))
"""The first bytes of CONNACK, PUBLISH with its flags, PUBACK, SUBACK, UNSUBACK and PINGRESP."""

PING, DISCONNECT = b"\xc0\x00", b"\xe0\x00"


def connect(login: Login) -> bytes:
    identifier, keepalive_s, username, password, will, keeps_session = login
    flags, fields = 0 if keeps_session else 0x02, [identifier.encode()]
    if will:
        flags |= 0x04 | will.qos << 3 | will.retain << 5
        fields += [will.topic.encode(), will.payload]
    for flag, text in ((0x80, username), (0x40, password)):
        if text:
            flags |= flag
            fields.append(text.encode())
    header = _sized(b"MQTT") + bytes((4, flags)) + keepalive_s.to_bytes(2)
    return packet(0x10, header + b"".join(map(_sized, fields)))


def subscribe(number: int, subscriptions: list[tuple[str, int]]) -> bytes:
    filters = (_sized(topic.encode()) + bytes((qos,)) for topic, qos in subscriptions)
    return packet(0x82, number.to_bytes(2) + b"".join(filters))


def unsubscribe(number: int, topics: list[str]) -> bytes:
    return packet(0xA2, number.to_bytes(2) + b"".join(_sized(one.encode()) for one in topics))


def publish(message: Outgoing, number: int) -> bytes:
    topic, payload, qos, retain, _, bulk, _ = message
    body = _sized(topic.encode()) + (number.to_bytes(2) if qos else b"") + payload
    return packet(0x30 | qos << 1 | retain, body, bulk)


def acknowledgement(number: bytes) -> bytes:
    return b"\x40\x02" + number


class Splitter:
    """A splitter cuts a stream of bytes into packets."""

    def __init__(self, first_bytes: Container[int] = _FROM_A_BROKER) -> None:
        self._first_bytes = first_bytes
        self._unread = bytearray()
        self._needed = 0

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """Take more bytes, and return the first byte and the body of each packet now whole."""
        if self._unread:
            self._unread += data
            if len(self._unread) < self._needed:
                return []
            data, self._unread = bytes(self._unread), bytearray()
        packets, start, size = [], 0, len(data)
        while start < size:
            if data[start] not in self._first_bytes:
                raise ValueError("no packet of a broker starts so")
            body, end = _extent(data, start)
            if end > size:
                self._unread, self._needed = bytearray(data[start:]), end - start
                break
            packets.append((data[start], data[body:end]))
            start = end
        return packets


def _extent(data: bytes, start: int) -> tuple[int, int]:
    """Return where the body of the packet at `start` begins and ends.

    While that is unknown, both are past the data.
    """
    length = shift = 0
    for at in range(start + 1, len(data)):
        length |= (data[at] & 0x7F) << shift
        if data[at] < 0x80:
            return at + 1, at + 1 + length
        if (shift := shift + 7) > 21:
            raise ValueError("a packet's length has more than four bytes")
    return len(data) + 1, len(data) + 1


def _sized(field: bytes) -> bytes:
    return len(field).to_bytes(2) + field


def packet(first: int, body: bytes, more: bytes | memoryview = b"") -> bytes:
    header, length = [first], len(body) + len(more)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    header.append(length)
    return bytes(header) + body + more
