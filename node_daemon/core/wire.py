"""The wire format: topics, and the JSON envelope with a message's version, run and body."""

import functools
from typing import Any, Generic, NamedTuple, TypeVar
from urllib.parse import quote, unquote

import msgspec

from node_daemon.config import BrokerAccess
from node_daemon.errors import DECODE_ERRORS

VERSION = 1
MAX_MESSAGE_BYTES = 1_000_000  # NATS carries no more by default.

Body = TypeVar("Body")


class RejectedError(Exception):
    """A message is ignored. The text is one of a few fixed reasons, and never quotes the sender."""


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False


class _Envelope(msgspec.Struct, Generic[Body], gc=False):
    version: int
    run: str
    body: Body


@functools.lru_cache(maxsize=1 << 14)
def escape(name: str) -> str:
    """Escape a name as one topic level. Dots are escaped too, as NATS splits subjects at them."""
    return quote(name, safe="").replace(".", "%2E").replace("~", "%7E")


@functools.lru_cache(maxsize=1 << 12)
def _topic(root: str, channel: str, names: tuple[str, ...]) -> str:
    return root + "/".join([channel, *map(escape, names)])


@functools.cache
def _decoder(body: Any) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(_Envelope[body])


class Wire:
    """The topics and envelopes of one run."""

    def __init__(self, access: BrokerAccess) -> None:
        self._run = access.run
        self._root = f"{access.topic_prefix}/{access.run}/"

    def topic(self, channel: str, *names: str) -> str:
        return _topic(self._root, channel, names)

    def any_below(self, channel: str, *names: str) -> str:
        """Return a subscription filter for all topics one level below this one."""
        return self.topic(channel, *names) + "/+"

    def route(self, topic: str) -> tuple[str, str]:
        """Return the channel of one of this run's topics, and the last name in it."""
        levels = topic.removeprefix(self._root).split("/")
        return levels[0], unquote(levels[-1])

    def encode(self, body: object) -> bytes:
        return msgspec.json.encode(_Envelope(VERSION, self._run, body))

    def decode(self, message: Incoming, body: Any, *, may_be_retained: bool = False) -> Any:
        """Return the message's body, which is of the type `body`, or raise `RejectedError`."""
        if message.retained and not may_be_retained:
            raise RejectedError("retained")
        if len(message.payload) > MAX_MESSAGE_BYTES:
            raise RejectedError("oversized")
        envelope = _parse(message.payload, body) or _parse(message.payload, msgspec.Raw)
        if envelope is None:
            raise RejectedError("malformed")
        if envelope.version != VERSION:
            raise RejectedError("of an unknown version")
        if envelope.run != self._run:
            raise RejectedError("from another run")
        if isinstance(envelope.body, msgspec.Raw):
            raise RejectedError("malformed")
        return envelope.body


def _parse(payload: bytes, body: Any) -> _Envelope[Any] | None:
    try:
        envelope: _Envelope[Any] = _decoder(body).decode(payload)
    except DECODE_ERRORS:
        return None
    return envelope
