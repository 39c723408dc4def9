"""One process that runs one node or many, until it is told to stop."""

import asyncio
import resource
import signal
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from node_daemon.config import BrokerAccess, Free, NodeConfig
from node_daemon.errors import ConfigError
from node_daemon.runtime.free_daemon import FreeDaemon
from node_daemon.runtime.health import report_health
from node_daemon.runtime.lockstep_daemon import Group
from node_daemon.runtime.tasks import race


async def host(configs: Sequence[NodeConfig], health_file: Path | None = None) -> None:
    """Returns after SIGTERM or SIGINT, when every node has disconnected."""
    _refuse_repeated_nodes(configs)
    allow_open_files(len(configs))
    stop = _stop_on_signal_or_bug()
    daemons: list[FreeDaemon | Group] = []
    groups: dict[tuple[object, ...], list[NodeConfig]] = defaultdict(list)
    for config in configs:
        if isinstance(config.timing, Free):
            daemons.append(FreeDaemon(config, config.timing))
        else:
            groups[_network(config.broker)].append(config)
    daemons += map(Group, groups.values())

    async def stopped() -> None:
        await stop

    def connected() -> bool:
        return all(
            one.connection.connected.is_set() for daemon in daemons for one in daemon.sessions
        )

    await race(
        stopped(), report_health(connected, health_file), *(daemon.run() for daemon in daemons)
    )


def allow_open_files(connections: int) -> None:
    """Raises the soft limit on open files, which is often 1,024, as far as the connections need."""
    needed = connections + 128
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise ConfigError(
            f"{connections} connections need {needed} open files, and the limit is {hard}. "
            "Raise it with `ulimit -Hn`, or with LimitNOFILE in a systemd unit."
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def _network(access: BrokerAccess) -> tuple[object, ...]:
    return access.urls, access.topic_prefix, access.run


def _refuse_repeated_nodes(configs: Sequence[NodeConfig]) -> None:
    counts = Counter((config.rules.name, _network(config.broker)) for config in configs)
    for (name, _), count in counts.items():
        if count > 1:
            raise ConfigError(f"{count} configs are for node {name!r}. Give each node once.")


def _stop_on_signal_or_bug() -> asyncio.Future[None]:
    loop = asyncio.get_running_loop()
    stop: asyncio.Future[None] = loop.create_future()

    def on_signal() -> None:
        if not stop.done():
            stop.set_result(None)

    def on_exception(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # A node that has failed in a callback must not go on with a broken state.
        error = context.get("exception")
        if isinstance(error, Exception) and not stop.done():
            stop.set_exception(error)
        else:
            loop.default_exception_handler(context)

    loop.add_signal_handler(signal.SIGTERM, on_signal)
    loop.add_signal_handler(signal.SIGINT, on_signal)
    loop.set_exception_handler(on_exception)
    return stop
