"""A node's connections to the brokers of its neighbours on other hosts.

It publishes tokens and receipts there, and hears those neighbours' presences. Nothing waits for a
broker that is out of reach, since its host is then as good as down.
"""

import asyncio
import functools
from collections import defaultdict
from collections.abc import Callable
from typing import NoReturn

from msgspec.structs import replace

from node_daemon.config import NodeConfig, queue_bytes
from node_daemon.core.wire import Incoming, Wire
from node_daemon.mqtt.connection import Connection
from node_daemon.mqtt.several import keep_up


class Peers:
    def __init__(
        self, on_message: Callable[[Incoming], None], on_lost: Callable[[list[str]], None]
    ) -> None:
        self.by_node: dict[str, Connection] = {}
        """Those on one host share a connection."""
        self.by_url: dict[str, Connection] = {}
        self._on_message, self._on_lost = on_message, on_lost
        self._topics: dict[str, set[str]] = {}
        self._changed = asyncio.Event()

    def follow(self, config: NodeConfig, also: list[str]) -> None:
        """Have a connection to each of the config's peers, and hear the topics `also` there."""
        wire, urls, neighbours = (
            Wire(config.broker),
            config.peers or {},
            dict(config.rules.neighbours),
        )
        self._topics = defaultdict(set)
        for name, url in urls.items():
            self._topics[url].update(also, [wire.topic("presence", name)] * (name in neighbours))
        self.by_url = {url: self.by_url.get(url) or self._open(config, url) for url in self._topics}
        self.by_node = {name: self.by_url[url] for name, url in urls.items()}
        for url, topics in self._topics.items():
            self.by_url[url].resubscribe([(topic, 0) for topic in sorted(topics)])
        self._changed.set()

    async def run(self) -> NoReturn:
        running: dict[Connection, asyncio.Task[NoReturn]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                await self._changed.wait()
                self._changed.clear()
                for gone in running.keys() - self.by_url.values():
                    running.pop(gone).cancel()
                for new in self.by_url.values() - running.keys():
                    running[new] = group.create_task(keep_up([new]))

    def _open(self, config: NodeConfig, url: str) -> Connection:
        return Connection(
            replace(config.broker, urls=(url,)),
            f"node {config.rules.name!r}",
            [],
            functools.partial(self._take, url),
            on_change=functools.partial(self._change, url),
            max_bytes=queue_bytes(config.payload),
        )

    def _take(self, url: str, message: Incoming) -> None:
        if message.topic in self._topics[url]:  # A broker may speak only for its own nodes.
            self._on_message(message)

    def _change(self, url: str, connected: bool) -> None:
        if not connected:
            lost = self.by_url.get(url)
            self._on_lost([name for name, one in self.by_node.items() if one is lost])
