"""A node's name, watched by a daemon that does not hold it.

The watch has a client id of its own, so it does not push the holder off the broker.
"""

import asyncio
import contextlib
import secrets

from node_daemon.config import NodeConfig
from node_daemon.core.messages import Presence
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.errors import BrokerError
from node_daemon.mqtt.connection import Connection
from node_daemon.tasks import race

SETTLING_S = 0.3
"""How long the holder gets to announce itself, after it has pushed another daemon off."""


class NameWatch:
    """This watches who holds a node's name. It is used once. `boot` is the watcher's own."""

    def __init__(self, config: NodeConfig, boot: str) -> None:
        self._wire, self._boot = Wire(config.broker), boot
        self._holder: Presence | None = None
        self._changed = asyncio.Event()
        self._lost = asyncio.Event()
        self._connection = Connection(
            config.broker,
            f"standby {secrets.token_hex(8)}",
            [(self._wire.topic("presence", config.rules.name), 1)],
            self._take_presence,
            on_change=lambda connected: None if connected else self._lost.set(),
            quiet=True,
        )

    async def holder(self) -> Presence | None:
        """Return the presence of the daemon that has the name now, if one is known to."""
        await self._watch(until_free=False)
        return self._holder

    async def until_free(self) -> None:
        """Wait until the name is free.

        It also returns if the broker is lost, because the holder's will may be lost with it.
        """
        await self._watch(until_free=True)

    async def _watch(self, *, until_free: bool) -> None:
        async def listen() -> None:
            await self._connection.connected.wait()
            await self._connection.answers()
            await asyncio.sleep(SETTLING_S)
            while until_free and self._holder:
                self._changed.clear()
                await self._changed.wait()

        with contextlib.suppress(BrokerError):
            await race(self._connection.run(wait_for_broker=False), listen(), self._lost.wait())

    def _take_presence(self, message: Incoming) -> None:
        with contextlib.suppress(RejectedError):
            presence: Presence = self._wire.decode(message, Presence, may_be_retained=True)
            if presence.online and presence.boot != self._boot:
                self._holder = presence
            elif self._holder and self._holder.boot == presence.boot:
                self._holder = None
            self._changed.set()
