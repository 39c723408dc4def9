"""An emulation's own brokers, and the ways between its hosts, as faults leave them."""

import asyncio
import contextlib
import signal

from broker_config import local
from node_daemon.config import queue_bytes
from srrw.engines.emulator.processes.children import Children
from srrw.engines.emulator.relay import Relay
from srrw.model.faults.kinds import HostPartition
from srrw.model.faults.scheduler import Wiring
from srrw.model.scenario.model import Model


def cuts_of(model: Model) -> frozenset[frozenset[str]]:
    """Return the sides that the scenario's partitions of hosts name."""
    partitions = (one for one in model.scenario.faults if isinstance(one, HostPartition))
    return frozenset(frozenset(map(str, one.hosts)) for one in partitions)


def routes(model: Model) -> list[tuple[str, str]]:
    """Return the host of the client and of the broker, for each connection of a node or monitor."""
    hosts = model.hosts
    found = [(hosts.first, host) for host in hosts.with_brokers]
    for node, host in hosts.host_of.items():
        peers = hosts.peers(model.graph, node)
        found += ((host, other) for other in {hosts.broker_of(node), *peers.values()})
    return found


class OwnBrokers:
    def __init__(self, model: Model, children: Children) -> None:
        self.kind = ""
        self._model, self._children = model, children
        self._brokers: dict[str, local.LocalBroker] = {}
        self._relays: dict[tuple[str, str], Relay] = {}
        self._wiring, self._is_in_outage = Wiring(), False
        self._changing = asyncio.Lock()

    @property
    def are_disturbed(self) -> bool:
        return self._is_in_outage or bool(self._wiring.down or self._wiring.paused)

    async def start(self, kind: str | None, stack: contextlib.AsyncExitStack) -> None:
        """Start the brokers, and a relay on each route that a fault will cut."""
        children, limit = self._children, queue_bytes(self._model.handling)
        for number, host in enumerate(self._model.hosts.with_brokers):
            (folder := children.scratch / f"broker-{number}").mkdir()
            broker = await local.start(self.kind or kind, folder, children.process_group, limit)
            stack.callback(broker.kill)
            self._brokers[host], self.kind = broker, broker.kind
            self._watch(broker)
        all_cuts = Wiring(cuts=cuts_of(self._model))
        for route in set(routes(self._model)) if all_cuts.cuts else ():
            if all_cuts.separates(*route):
                relay = Relay(self._brokers[route[1]].port)
                self._relays[route] = await stack.enter_async_context(relay)

    def url(self, host: str, seen_from: str | None = None) -> str:
        """Return the URL of a host's broker. No cut strikes a client that is on no host."""
        return (self._relays.get((seen_from or "", host)) or self._brokers[host]).url

    async def rewire(self, wiring: Wiring) -> None:
        self._wiring = wiring
        for route, relay in self._relays.items():
            relay.set_cut(is_cut=wiring.separates(*route))
        await self._follow()

    async def crash(self, down_ms: float) -> None:
        if not self._is_in_outage:
            self._is_in_outage = True
            await self._follow()
            await asyncio.sleep(down_ms / 1000)
            self._is_in_outage = False
            await self._follow()

    async def _follow(self) -> None:
        async def follow(host: str, broker: local.LocalBroker) -> None:
            is_wanted = not self._is_in_outage and host not in self._wiring.down
            if broker.process and not is_wanted:
                self._children.kill(broker.process)
                broker.kill()
            elif is_wanted and not broker.process:
                await broker.start()
                self._watch(broker)
            if broker.process:
                is_paused = host in self._wiring.paused
                broker.process.send_signal(signal.SIGSTOP if is_paused else signal.SIGCONT)

        async with self._changing:
            await asyncio.gather(*map(follow, self._brokers, self._brokers.values()))

    def _watch(self, broker: local.LocalBroker) -> None:
        if broker.process:
            self._children.adopt(broker.process, "the broker", broker.log)
