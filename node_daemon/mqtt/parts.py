"""A large payload travels in parts, so that it needs no setting of any broker.

A part is a zero byte, an envelope with a `Part`, a line feed, and then raw bytes of the payload.
"""

import logging
import math
from collections.abc import Iterator

from msgspec.structs import replace

from node_daemon.core.messages import Part, Token
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.throttle import ThrottledLog

PART_BYTES = 120 << 10
"""With its head it stays below 128 KB, which is all that some hosted brokers take."""

MAX_INLINE_BYTES = 64 << 10
MAX_HEAD_BYTES = 8 << 10
MARK = b"\0"

OPEN_PER_SENDER = 2
"""A sender finishes one token before the next. A late repeat of a part may open another."""

_LACKS_PARTS = (
    "a token from node %r lacks parts, and is lost. Unless a connection broke, the broker's queue "
    "is too short: in Mosquitto, raise max_queued_messages and max_queued_bytes"
)
_throttled = ThrottledLog(logging.getLogger(__name__))


def split(wire: Wire, token: Token, payload: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the head and the bytes of each part of a payload. `token` itself has no payload."""
    count, view = math.ceil(len(payload) / PART_BYTES) or 1, memoryview(payload)
    for index in range(count):
        head = MARK + wire.encode(Part(token, index, count)) + b"\n"
        yield head, view[index * PART_BYTES : (index + 1) * PART_BYTES]


class Assembly:
    """This joins parts, which may come twice or out of order. A token that lacks one is lost."""

    def __init__(self, wire: Wire, limit_bytes: int) -> None:
        self._wire, self._limit_bytes = wire, limit_bytes
        self._open: dict[str, dict[tuple[int, int, int], dict[int, memoryview]]] = {}

    def add(self, sender: str, message: Incoming) -> Token | None:
        """Take in a part, and return its token once that is whole."""
        end = message.payload.find(b"\n", 0, MAX_HEAD_BYTES)
        part: Part = self._wire.decode(message._replace(payload=message.payload[1:end]), Part)
        piece = memoryview(message.payload)[end + 1 :]
        least = (part.count - 1) * PART_BYTES + len(piece) * (part.index == part.count - 1)
        if least > self._limit_bytes or len(piece) > PART_BYTES:
            raise RejectedError("oversized")
        if end < 0 or part.index >= part.count:
            raise RejectedError("malformed")
        tokens, key = (
            self._open.setdefault(sender, {}),
            (part.token.token, part.token.visit, part.count),
        )
        if part.index == 0 and any(0 in pieces for pieces in tokens.values()) and key not in tokens:
            _throttled.warn("parts", _LACKS_PARTS, sender)
        pieces = tokens.setdefault(key, {})
        pieces[part.index] = piece
        if len(pieces) == part.count:
            del tokens[key]
            return replace(part.token, payload=b"".join(map(pieces.__getitem__, range(part.count))))
        if len(tokens) > OPEN_PER_SENDER:
            older = list(tokens)[:-1]
            del tokens[min(older, key=lambda one: len(tokens[one]))]
        return None
