"""The file in which a node saves its state. A power cut leaves the old one or the new one.

It has a line with the SHA-256 of all that follows, a line of JSON, and then the raw payloads.
"""

import hashlib
import itertools
import logging
import os
import threading
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

from node_daemon.config import DEFAULT_PAYLOAD_BYTES, MAX_CONFIG_BYTES, NodeConfig, queue_bytes
from node_daemon.core.messages import MAX_TOKENS, Token
from node_daemon.core.node import Count, Walker
from node_daemon.core.revisions import Revision
from node_daemon.core.wire import escape
from node_daemon.errors import DECODE_ERRORS

log = logging.getLogger(__name__)


class Saved(NamedTuple):
    has_begun: bool = False
    """Whether the node has made its initial tokens."""
    last: bytes | None = None
    tokens: tuple[Walker, ...] = ()
    """Those that no neighbour took when the node stopped."""
    revision: Revision | None = None


class Head(Struct, frozen=True, omit_defaults=True):
    version: Literal[1]
    network: str
    node: str
    has_begun: bool
    last_bytes: Count | None
    tokens: Annotated[tuple[tuple[Token, Count], ...], Meta(max_length=2 * MAX_TOKENS)]
    """Each without its payload, and with the size of that."""
    revision: Revision | None = None


class _UnfitError(Exception):
    def __init__(self, reason: str, *, has_begun: bool = True) -> None:
        super().__init__(reason)
        self.has_begun = has_begun


class StateFile:
    def __init__(self, folder: Path, config: NodeConfig) -> None:
        self._node = name = config.rules.name
        self._network = f"{config.broker.topic_prefix}/{config.broker.run}"
        self._limit = config.payload.limit_bytes if config.payload else DEFAULT_PAYLOAD_BYTES
        self._max_bytes = queue_bytes(config.payload) + 2 * self._limit + MAX_CONFIG_BYTES
        # The hash keeps apart long names, and those that differ only in case.
        stem = f"{escape(name)[:40]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
        self.path = folder / f"{stem}.state"
        self._is_in_the_way = False
        self._writing, self._written = threading.Lock(), -1

    def read(self) -> Saved:
        """Return what was saved. A file that is unfit is set aside, and never stops the node."""
        try:
            with self.path.open("rb") as file:
                if os.fstat(file.fileno()).st_size > self._max_bytes:
                    raise _UnfitError("is larger than the node's limits allow")
                return self._parse(file.readline(65), file.read())
        except (FileNotFoundError, NotADirectoryError):
            return Saved()
        except OSError as error:
            unfit = _UnfitError(f"cannot be read ({error.strerror})", has_begun=False)
        except _UnfitError as error:
            unfit = error
        try:
            self._is_in_the_way = True
            fate = f"It is set aside as {self._set_aside().name}"
        except OSError as error:
            fate = f"It cannot be set aside ({error.strerror})"
        log.warning("%s %s. %s, and node %r starts without it.", self.path, unfit, fate, self._node)
        return Saved(unfit.has_begun)

    def write(self, saved: Saved, change: int) -> int:
        """Write the state after so many changes, and return its size. Any thread may call this."""
        tokens = tuple((Token.of(one, b""), len(one.payload)) for one in saved.tokens)
        last_bytes = None if saved.last is None else len(saved.last)
        head = Head(
            1, self._network, self._node, saved.has_begun, last_bytes, tokens, saved.revision
        )
        pieces = [msgspec.json.encode(head) + b"\n", saved.last or b""]
        pieces += (one.payload for one in saved.tokens)
        digest = hashlib.sha256()
        for piece in pieces:
            digest.update(piece)
        with self._writing:
            if change > self._written:  # A later state may have overtaken this one.
                self._replace([f"{digest.hexdigest()}\n".encode(), *pieces])
                self._written = change
        return sum(map(len, pieces))

    def _replace(self, pieces: list[bytes]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._is_in_the_way and os.path.lexists(self.path):
            self._set_aside()
        self._is_in_the_way, draft = False, self.path.with_suffix(".draft")
        try:
            with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            draft.unlink(missing_ok=True)
            raise
        draft.replace(self.path)
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _parse(self, digest: bytes, content: bytes) -> Saved:
        if digest.strip() != hashlib.sha256(content).hexdigest().encode():
            raise _UnfitError("is cut short or damaged")
        start = content.find(b"\n") + 1
        try:
            head = msgspec.json.decode(content[:start], type=Head)
        except DECODE_ERRORS:
            raise _UnfitError("is not a state that this version can read") from None
        if (head.network, head.node) != (self._network, self._node):
            whose = f"{head.node!r:.40} in {head.network!r:.80}"
            raise _UnfitError(f"is from another network or node: {whose}", has_begun=False)
        sizes = [head.last_bytes or 0, *(size for _, size in head.tokens)]
        if max(sizes) > self._limit:
            raise _UnfitError(f"has a payload over the limit of {self._limit:,} bytes")
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=start))
        last, *payloads = (content[first:stop] for first, stop in ends)
        tokens = tuple(
            token.sent_by(None)._replace(payload=payload, confirm=False)
            for (token, _), payload in zip(head.tokens, payloads, strict=True)
        )
        return Saved(
            head.has_begun, None if head.last_bytes is None else last, tokens, head.revision
        )

    def _set_aside(self) -> Path:
        names = (self.path.with_suffix(f".aside-{number}") for number in itertools.count(1))
        aside = self.path.rename(next(name for name in names if not os.path.lexists(name)))
        self._is_in_the_way = False
        return aside
