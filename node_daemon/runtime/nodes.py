"""Nodes that run side by side on one event loop, and stop in order when they are cancelled."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from node_daemon.config import BrokerAccess, Free, NodeConfig
from node_daemon.errors import BrokerError
from node_daemon.mqtt.several import RETRY_REFUSED_S
from node_daemon.runtime.calls import Function
from node_daemon.runtime.free_daemon import FreeDaemon
from node_daemon.runtime.lockstep_daemon import Group
from node_daemon.runtime.saving import NodeState, keep_saving
from node_daemon.runtime.session import Lodging
from node_daemon.tasks import race

LEAVING_S = 5.0
"""The time for handing tokens on. With the goodbye it fits a container's usual 10 s."""

log = logging.getLogger(__name__)


class Nodes:
    def __init__(
        self, configs: Sequence[NodeConfig], state_dir: Path | None, handler: Function | None = None
    ) -> None:
        self._changed = asyncio.Event()
        self._states = [NodeState(config, state_dir, self._changed) for config in configs]
        self._daemons: list[FreeDaemon] = []
        self._leavers: dict[tuple[object, ...], list[FreeDaemon]] = defaultdict(list)
        """By network. An emulation's nodes all stop together, so they hand nothing on."""
        groups: dict[tuple[object, ...], list[Lodging]] = defaultdict(list)
        for config, state in zip(configs, self._states, strict=True):
            lodging, network = Lodging(config, state, handler), network_of(config.broker)
            if isinstance(config.timing, Free):
                self._daemons.append(daemon := FreeDaemon(lodging, config.timing))
                self._leavers[network] += [] if config.broker.batching else [daemon]
            else:
                groups[network].append(lodging)
        self._groups = list(map(Group, groups.values()))
        self._refused: set[FreeDaemon] = set()
        if not state_dir and any(one.payload and one.payload.durable for one in configs):
            log.warning("without a folder for their state, durable nodes forget at a restart")

    @property
    def is_healthy(self) -> bool:
        return all(one.is_healthy for one in self._daemons + self._groups)

    async def run(self) -> NoReturn:
        """Run the nodes. When cancelled, they hand their tokens on, disconnect, and save."""
        saving = keep_saving(self._states, self._changed)
        work = *map(self._keep_running, self._daemons), *(group.run() for group in self._groups)
        running: asyncio.Task[NoReturn] = asyncio.create_task(race(saving, *work))
        try:
            await asyncio.shield(running)
        except asyncio.CancelledError:
            await self._hand_on()
            raise
        finally:
            running.cancel()
            try:
                await asyncio.gather(running, return_exceptions=True)
            finally:
                for daemon in self._daemons:
                    daemon.put_away()
                await asyncio.gather(*(state.save() for state in self._states if state.is_unsaved))
                await asyncio.gather(*(daemon.end_calls() for daemon in self._daemons))

    async def _hand_on(self) -> None:
        for daemons in self._leavers.values():
            names = {daemon.name for daemon in daemons}
            for daemon in daemons:
                daemon.leave(names)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LEAVING_S):
                while not all(await asyncio.gather(*(one.hand_on() for one in self._daemons))):  # noqa: ASYNC110
                    await asyncio.sleep(0.01)

    async def _keep_running(self, daemon: FreeDaemon) -> NoReturn:
        """Run a daemon, and retry if it is refused, so one revoked key does not stop the others."""
        while True:
            try:
                await daemon.run()
            except BrokerError as error:
                self._refused.add(daemon)
                if daemon.is_emulated or len(self._refused) == len(self._daemons):
                    raise
                log.warning("node %r: %s Trying again later.", daemon.name, error)
            await asyncio.sleep(RETRY_REFUSED_S)
            self._refused.remove(daemon)
            daemon.restart()


def network_of(access: BrokerAccess) -> tuple[object, ...]:
    return access.urls, access.topic_prefix, access.run
