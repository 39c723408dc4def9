"""One process that runs one node or many, until it is told to stop."""

import asyncio
import signal
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from node_daemon.config import NodeConfig
from node_daemon.errors import ConfigError
from node_daemon.runtime.health import report_health
from node_daemon.runtime.nodes import Nodes, network_of
from node_daemon.tasks import race

SPARE_FILES = 32


async def host(
    configs: Sequence[NodeConfig], health_file: Path | None = None, state_dir: Path | None = None
) -> None:
    """Run the nodes until SIGTERM or SIGINT, and return when all have disconnected."""
    _refuse_repeated_nodes(configs)
    connections = sum(1 + len({*(config.peers or {}).values()}) for config in configs)
    allow_open_files(connections + SPARE_FILES, len(configs))
    stop, nodes = _stop_on_signal_or_bug(), Nodes(configs, state_dir)

    async def stopped() -> None:
        await stop

    await race(stopped(), report_health(lambda: nodes.is_healthy, health_file), nodes.run())


def allow_open_files(needed: int, nodes: int) -> None:
    """Raise the soft limit on open files, which is often 1,024, with some to spare if it may."""
    import resource  # Windows has none, and can still simulate.

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise ConfigError(
            f"{nodes:,} nodes need {needed:,} open files, and the limit is {hard:,}. "
            "Raise it with `ulimit -n`, or with LimitNOFILE in a systemd unit."
        )
    wanted = needed + 256 if hard == resource.RLIM_INFINITY else min(needed + 256, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _refuse_repeated_nodes(configs: Sequence[NodeConfig]) -> None:
    counts = Counter((config.rules.name, network_of(config.broker)) for config in configs)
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
