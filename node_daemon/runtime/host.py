"""One process that runs one node or many, until it is told to stop."""

import asyncio
import logging
import resource
import signal
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from node_daemon.config import BrokerAccess, Free, NodeConfig
from node_daemon.errors import BrokerError, ConfigError
from node_daemon.runtime.free_daemon import FreeDaemon
from node_daemon.runtime.health import report_health
from node_daemon.runtime.lockstep_daemon import Group
from node_daemon.runtime.tasks import race

RETRY_REFUSED_S = 30.0
SPARE_FILES = 32

log = logging.getLogger(__name__)


async def host(configs: Sequence[NodeConfig], health_file: Path | None = None) -> None:
    """Run the nodes until SIGTERM or SIGINT, and return when all have disconnected."""
    _refuse_repeated_nodes(configs)
    allow_open_files(len(configs) + SPARE_FILES, len(configs))
    stop = _stop_on_signal_or_bug()
    daemons: list[FreeDaemon] = []
    groups: dict[tuple[object, ...], list[NodeConfig]] = defaultdict(list)
    for config in configs:
        if isinstance(config.timing, Free):
            daemons.append(FreeDaemon(config, config.timing))
        else:
            groups[_network(config.broker)].append(config)
    lockstep = list(map(Group, groups.values()))
    refused: set[FreeDaemon] = set()

    async def stopped() -> None:
        await stop

    async def keep_running(daemon: FreeDaemon) -> NoReturn:
        """Run a daemon, and retry if it is refused, so one revoked key does not stop the others."""
        while True:
            try:
                await daemon.run()
            except BrokerError as error:
                refused.add(daemon)
                if daemon.is_emulated or len(refused) == len(daemons):
                    raise
                log.warning("node %r: %s Trying again later.", daemon.name, error)
            await asyncio.sleep(RETRY_REFUSED_S)
            refused.remove(daemon)
            daemon.restart()

    def is_healthy() -> bool:
        return all(one.is_healthy for one in daemons) and all(one.is_healthy for one in lockstep)

    await race(
        stopped(),
        report_health(is_healthy, health_file),
        *map(keep_running, daemons),
        *(group.run() for group in lockstep),
    )


def allow_open_files(needed: int, nodes: int) -> None:
    """Raise the soft limit on open files, which is often 1,024, with some to spare if it may."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise ConfigError(
            f"{nodes:,} nodes need {needed:,} open files, and the limit is {hard:,}. "
            "Raise it with `ulimit -n`, or with LimitNOFILE in a systemd unit."
        )
    wanted = needed + 256 if hard == resource.RLIM_INFINITY else min(needed + 256, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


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
