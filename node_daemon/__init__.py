"""One node of a self-regulating random walk, as a command or inside your own program."""

import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, NoReturn

from node_daemon.errors import BrokerError, ConfigError, PolicyError

__version__ = "0.3.0"
__all__ = ["BrokerError", "ConfigError", "PolicyError", "run_node"]


async def run_node(
    config: str | os.PathLike[str],
    handler: Callable[[Any], bytes | Awaitable[bytes]] | None = None,
    *,
    state_dir: str | os.PathLike[str] | None = None,
) -> NoReturn:
    """Run one node of a deployment until it is cancelled. It then hands its tokens on.

    `config` is the node's JSON file. `handler` is called at each visit, in place of the scenario's.
    `state_dir` is as `srrw-node --state-dir`. Signals and the loop's settings are left alone.
    """
    # They are imported only now, since all of srrw imports this package.
    from node_daemon.config import Free, read_config
    from node_daemon.runtime.nodes import Nodes

    node = read_config(Path(config))
    if not isinstance(node.timing, Free):
        raise ConfigError(f"{config} is for lockstep. Give a node's config from `srrw deploy`.")
    if handler is not None and (not callable(handler) or isinstance(handler, type)):
        raise ConfigError(f"the handler is {handler!r:.60}. Give a function or a callable object.")
    if handler is not None and node.payload is None:
        raise ConfigError(
            f"the tokens of {config} carry nothing. Give the scenario a [payload], and deploy it."
        )
    await Nodes([node], None if state_dir is None else Path(state_dir), handler).run()
