"""Which node runs in which process, and signals to those processes."""

import functools
import os
import subprocess
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

import msgspec
from msgspec import UNSET
from msgspec.structs import replace

from node_daemon.config import BrokerAccess, Free, NodeConfig
from srrw.engines.emulator.processes.children import Children
from srrw.engines.emulator.processes.foreign import Foreign
from srrw.engines.emulator.processes.programs import Program
from srrw.engines.emulator.wiring import OwnBrokers
from srrw.errors import InputError
from srrw.model.faults.admission import Group
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.code.user_code import inline_sources

MAX_PROCESSES = 256
SAVING_PATIENCE_S = 120.0


def default_processes() -> int:
    return max(2, min((os.cpu_count() or 2) - 1, 8))


def place(certified: CertifiedScenario, processes: int, alone: Collection[str] = ()) -> list[Group]:
    """Assign nodes to processes. Nodes share one only if they share a host and a fate.

    Those that run `alone` share none.
    """
    model, fates = certified.model, defaultdict[str, list[int]](list)
    for incident in model.incidents():
        for node in incident.crashed | incident.paused if not incident.nodes else ():
            fates[node].append(incident.number)
    groups: list[Group] = [(node,) for node in alone]
    if len(groups) > MAX_PROCESSES:
        raise InputError(
            f"your program would run {len(groups):,} times, and the limit is {MAX_PROCESSES}. Name "
            "fewer nodes with --foreign."
        )
    for nodes in model.hosts.nodes.values():
        by_fate: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for node in (node for node in nodes if node not in alone):
            by_fate[tuple(fates.get(node, ()))].append(node)
        spared, share = by_fate.pop((), []), max(1, processes // len(model.hosts.nodes))
        groups += (tuple(spared[start::share]) for start in range(min(share, len(spared))))
        groups += map(tuple, by_fate.values())
    if len(groups) > MAX_PROCESSES:
        raise InputError(
            f"{certified.model.name}: faults: crashing or pausing these nodes one by one takes "
            f"{len(groups)} processes, and the limit is {MAX_PROCESSES}. Name fewer nodes, or "
            "use `srrw simulate`."
        )
    return groups


class NodeProcesses:
    def __init__(
        self,
        certified: CertifiedScenario,
        groups: list[Group],
        access: BrokerAccess,
        children: Children,
        brokers: OwnBrokers | None,
        foreign: Foreign | None = None,
    ) -> None:
        self.groups, self._foreign = groups, foreign
        self.foreign_nodes = foreign.nodes if foreign else ()
        self.trace_start: float | None = None
        """In free mode, the Unix time at which the nodes began."""
        self.keep_folder: Path | None = None
        self._certified = certified
        self._access, self._brokers = access, brokers
        self._children = children
        self._processes: dict[Group, subprocess.Popen[bytes]] = {}
        modules = inline_sources(certified.model).items()
        files = {f"{name}.py": source.encode() for name, source in modules}
        for name, content in (files | certified.payload_files).items():
            (children.scratch / name).write_bytes(content)

    def split(self, nodes: Iterable[str]) -> tuple[list[Group], set[str]]:
        """Return the processes that hold only these nodes, and the nodes that are left over.

        Those share a process with other nodes.
        """
        rest = set(nodes)
        whole = [group for group in self.groups if rest.issuperset(group)] if rest else []
        return whole, rest.difference(*whole)

    def is_running(self, group: Group) -> bool:
        return group in self._processes

    def start(self, group: Group, *, restart: bool = False) -> None:
        files, foreign = [], self._foreign if group[0] in self.foreign_nodes else None
        access = replace(self._access, batching=not foreign)
        for node in group:
            config = self._certified.node_config(
                node, access, allow_faults=True, first_life=not restart
            )
            config = self._with_brokers(config)
            if self.trace_start and config.rules.contacts and isinstance(config.timing, Free):
                config = replace(
                    config, timing=replace(config.timing, trace_start=self.trace_start)
                )
            if self.keep_folder:
                config = replace(config, keep_folder=str(self.keep_folder))
            files.append(f"node-{self._certified.model.graph.index[node]}.json")
            (self._children.scratch / files[-1]).write_bytes(msgspec.json.encode(config))
        if foreign:
            words = foreign.command.words(self._children.scratch / files[0])
            role = f"your program for node {group[0]!r}"
            self._processes[group] = self._children.start_program(role, words)
            return
        more = f" and {len(group) - 1} more" if len(group) > 1 else ""
        role = f"the worker process of node {group[0]!r}{more}"
        state = ["--state-dir=state"] if self._certified.model.is_durable else []
        self._processes[group] = self._children.start(role, "node_daemon", *files, *state)

    def last_lines(self, node: str) -> str:
        program = self._processes[node,]
        assert isinstance(program, Program)
        return program.last_lines

    def _with_brokers(self, config: NodeConfig) -> NodeConfig:
        model, node = self._certified.model, config.rules.name
        if not (model.scenario.network and self._brokers):
            return config
        url = functools.partial(self._brokers.url, seen_from=model.hosts.host_of[node])
        peers = {one: url(host) for one, host in model.hosts.peers(model.graph, node).items()}
        return replace(
            config,
            broker=replace(config.broker, urls=(url(model.hosts.broker_of(node)),)),
            peers=UNSET if model.hosts.has_one_broker else peers,
        )

    def kill(self, group: Group) -> None:
        if process := self._processes.pop(group, None):
            self._children.kill(process)

    async def stop_in_order(self, groups: list[Group]) -> None:
        """Stop these processes, and let them save first."""
        processes = [self._processes.pop(group) for group in groups if group in self._processes]
        await self._children.stop(processes, SAVING_PATIENCE_S)

    def signal(self, group: Group, number: int) -> None:
        if process := self._processes.get(group):
            process.send_signal(number)

    async def stop(self) -> None:
        processes, self._processes = list(self._processes.values()), {}
        await self._children.stop(processes, SAVING_PATIENCE_S if self.keep_folder else 5.0)
