"""A node's connections to the brokers of its neighbours on other hosts.

It publishes tokens and receipts there, and hears those neighbours' presences. Nothing waits for a
broker that is out of reach, since its host is then as good as down.
"""

import functools
from collections import defaultdict
from collections.abc import Callable

from msgspec.structs import replace

from node_daemon.config import NodeConfig, queue_bytes
from node_daemon.core.wire import Incoming, Wire
from node_daemon.mqtt.connection import Connection


def peer_connections(
    config: NodeConfig,
    on_presence: Callable[[Incoming], None],
    on_lost: Callable[[list[str]], None],
) -> dict[str, Connection]:
    """Return a connection by neighbour. Those on one host share it."""

    def take(topics: set[str], message: Incoming) -> None:
        if message.topic in topics:  # Another host's broker may speak only for its own nodes.
            on_presence(message)

    def on_change(names: list[str], connected: bool) -> None:
        if not connected:
            on_lost(names)

    wire, by_url = Wire(config.broker), defaultdict[str, list[str]](list)
    for name, url in (config.peers or {}).items():
        by_url[url].append(name)
    neighbours, connections = dict(config.rules.neighbours), dict[str, Connection]()
    for url, names in by_url.items():
        topics = [wire.topic("presence", name) for name in names if name in neighbours]
        connection = Connection(
            replace(config.broker, urls=(url,)),
            f"node {config.rules.name!r}",
            [(topic, 0) for topic in topics],
            functools.partial(take, set(topics)),
            on_change=functools.partial(on_change, names),
            max_bytes=queue_bytes(config.payload),
        )
        connections |= dict.fromkeys(names, connection)
    return connections
