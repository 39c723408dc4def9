"""The rules that a node has been sent: which it takes, and which it runs."""

import asyncio
import contextlib
import hmac
from pathlib import Path

import msgspec
from msgspec.structs import replace

from node_daemon.config import NodeConfig
from node_daemon.core.messages import Revise
from node_daemon.core.revisions import Revision, seal_of
from node_daemon.core.wire import RejectedError
from node_daemon.errors import DECODE_ERRORS, ConfigError
from node_daemon.mqtt.endpoint import check_access


class Revisions:
    def __init__(self, config: NodeConfig, saved: Revision | None) -> None:
        self._config, self._has_news = config, asyncio.Event()
        self.latest = Revision.of(config, config.revision or 0)
        if saved and saved.number > self.latest.number:
            with contextlib.suppress(RejectedError):
                saved.check(config)
                self.latest = saved

    def offer(self, command: Revise, *, is_a_copy: bool) -> None:
        """Take new rules, or raise `RejectedError`. The access rules do not vouch for a copy."""
        if is_a_copy and not self._is_sealed(command):
            raise RejectedError("rules without the operator's seal, at another host's broker")
        try:
            revision = msgspec.json.decode(command.revision, type=Revision)
            check_access(replace(self._config.broker, urls=(*(revision.peers or {}).values(),)))
        except (*DECODE_ERRORS, ConfigError):
            raise RejectedError("malformed") from None
        if revision.number > self.latest.number:
            revision.check(self._config)
            self.latest = revision
            self._has_news.set()

    async def next(self) -> Revision:
        await self._has_news.wait()
        self._has_news.clear()
        return self.latest

    def _is_sealed(self, command: Revise) -> bool:
        with contextlib.suppress(OSError):
            if file := self._config.broker.key_file:
                seal = seal_of(bytes(command.revision), Path(file).read_bytes())
                return hmac.compare_digest(seal.encode(), command.seal.encode())
        return False
