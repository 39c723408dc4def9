"""Whether a fault can strike a run. Scenarios, all engines and `srrw inject` ask here."""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from node_daemon.core.imposed import MAX_EFFECTS
from srrw.errors import InputError
from srrw.model.faults import kinds
from srrw.model.faults.effects import RogueEffect, check_offered, no_rogues
from srrw.model.faults.kinds import Fault, Incident, Schedule
from srrw.model.fields import MAX_POPULATION
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.hosts import Hosts, hosts_of

NOT_KILLED_NOTE = (
    "a crashed node dropped its connection and its state; its process was not killed, since it "
    "holds other nodes or runs on another host"
)

MAX_FLOOD = 10_000
MAX_SHOCK, MAX_DUPLICATING = 100_000, 32
"""These are for free mode, in which each token and each duplicate is a message."""

_STEPPED = 'or set timing.mode = "lockstep" and use `srrw simulate`'
_ALL_LINKS = ""

AnyFault = TypeVar("AnyFault", bound=Fault | Schedule)

Group = tuple[str, ...]
"""The nodes of one process."""

Split = Callable[[Iterable[str]], tuple[list[Group], set[str]]]
"""Splits nodes into the processes that hold no other node and can be signalled, and the rest."""


def own_processes(nodes: Iterable[str]) -> tuple[list[Group], set[str]]:
    """Give each node a process of its own, as a run does for a scenario's faults.

    Those faults are known in advance, so their nodes can get separate processes.
    """
    return [(node,) for node in nodes], set()


def no_processes(nodes: Iterable[str]) -> tuple[list[Group], set[str]]:
    """Count every node as out of a signal's reach, as in a deployment on other hosts."""
    return [], set(nodes)


class Capabilities(NamedTuple):
    """What a run allows, and what its engine can do."""

    steps: int | None
    """None if the run has no last step."""
    slot_ms: float | None
    max_population: int = MAX_POPULATION
    kills_broker: bool = True
    kills_monitor: bool = True
    split: Split = own_processes
    hosts: Hosts | None = None
    """None if the scenario has no `[network]`."""
    cuts: Container[frozenset[str]] | None = None
    """The only sides of a `host_partition` that it can cut off, or None for any."""
    rogue_effect: RogueEffect = no_rogues
    offers: Mapping[str, Container[str]] = {}
    """What nodes can do, for those that may not carry out every fault."""


def admit(fault: AnyFault, graph: Graph, run: Capabilities) -> AnyFault:
    """Return the fault with labels resolved to node ids. Raise if it cannot strike this run."""
    if run.steps is not None and fault.at >= run.steps:
        raise InputError(
            f"at = {fault.at} is past the run's last step, {run.steps - 1}. "
            "Raise steps, or move the fault."
        )
    if fault.needs in ("clock", "hosts") and not run.slot_ms:
        raise InputError(
            f"{fault.kind} means nothing in lockstep, where the monitor keeps the time. "
            'Set timing.mode = "free".'
        )
    fault = replace(fault, **_resolved_names(fault, graph, run))
    if refusal := _refusal(fault, run):
        raise InputError(refusal)
    if isinstance(fault, kinds.Rogue):
        run.rogue_effect(fault, 0)  # It raises if the scenario's policy does not go with it.
    return fault


def admit_all(
    faults: Sequence[Fault | Schedule], graph: Graph, run: Capabilities
) -> tuple[Fault | Schedule, ...]:
    """Admit each of a scenario's faults. An error gives the index of the one that is refused."""
    admitted = []
    for index, fault in enumerate(faults):
        try:
            admitted.append(admit(fault, graph, run))
        except InputError as error:
            raise InputError(f"faults.{index}: {error}") from None
    return tuple(admitted)


def admit_injected(number: int, fault: Fault, graph: Graph, run: Capabilities) -> Incident:
    """Admit an injected fault. A crash that cannot kill a process gets a note for the summary."""
    if fault.injected:
        raise InputError("injected is a key for a scenario, which srrw writes. Leave it out.")
    if fault.series_keys:
        raise InputError(
            f"an injected fault strikes once, where you say. Leave out {fault.series_keys[0]}, or "
            "put the fault in the scenario."
        )
    fault = admit(fault, graph, run)
    incident = kinds.incident(number, fault, run.slot_ms, run.hosts or hosts_of(None, graph))
    check_offered(incident, graph, run.offers)
    check_load([incident] if run.slot_ms else ())
    _, not_signalled = run.split(kinds.nodes_of(fault))
    if isinstance(fault, kinds.Crash) and not_signalled:
        return replace(incident, note=NOT_KILLED_NOTE)
    return incident


def check_load(incidents: Sequence[Incident]) -> None:
    """Raise if a free-mode run would take minutes a step, or a node would refuse a fault."""
    changes = [(one.fault.at, 1, one) for one in incidents]
    changes += ((one.end, -1, one) for one in incidents if one.end is not None)
    in_force, duplicating = Counter[str](), 0
    for step, change, one in sorted(changes, key=lambda entry: entry[:2]):
        fault = one.fault
        if isinstance(fault, kinds.Shock) and (tokens := fault.to or fault.by or 0) > MAX_SHOCK:
            raise InputError(
                f"faults: in free mode a shock has at most {MAX_SHOCK:,} tokens, not {tokens:,}. "
                f"Ask for fewer, {_STEPPED}."
            )
        duplicating += change * (isinstance(fault, kinds.Duplicate) and fault.edges is None)
        if duplicating > MAX_DUPLICATING:
            raise InputError(
                f"faults: in free mode at most {MAX_DUPLICATING} duplicate on all links at once, "
                f"and step {step:,} has more. Spread them out, {_STEPPED}."
            )
        for place in _places(fault):
            in_force[place] += change
            if in_force[place] + in_force[_ALL_LINKS] * bool(place) > MAX_EFFECTS:
                raise InputError(
                    f"faults: in free mode a node takes at most {MAX_EFFECTS} at once, and step "
                    f"{step:,} has more. Join them or spread them out, {_STEPPED}."
                )


def _places(fault: kinds.Fault) -> set[str]:
    """Return the nodes that have to keep the fault in mind."""
    if isinstance(fault, kinds.OnLinks):
        return {_ALL_LINKS} if fault.edges is None else {sender for sender, _ in fault.arcs}
    is_kept = isinstance(fault, kinds.Trap | kinds.Clock | kinds.Partition | kinds.Rogue)
    return {*kinds.nodes_of(fault)} if is_kept else set()


def _refusal(fault: Fault | Schedule, run: Capabilities) -> str | None:
    match fault:
        case kinds.Shock() if (tokens := fault.to or fault.by or 0) > run.max_population:
            return (
                f"a shock {'to' if fault.to else 'by'} {tokens:,} tokens is above the cap of "
                f"{run.max_population:,}. Ask for fewer, or raise tokens.max_population."
            )
        case kinds.Flood() if fault.tokens_per_step * len(fault.nodes) > MAX_FLOOD and (
            not fault.pick
        ):
            return (
                f"a flood brings at most {MAX_FLOOD:,} tokens a step, over all its nodes. Lower it."
            )
        case kinds.BrokerCrash() if not run.kills_broker:
            return (
                "broker_crash kills only a broker that `srrw run` has started. Use `srrw run` "
                "without a broker's URL, or leave out the fault."
            )
        case kinds.HostPartition(hosts=side) if not (
            run.cuts is None or frozenset(map(str, side)) in run.cuts
        ):
            return (
                "a run can cut only where a host_partition of its scenario does, since it lays "
                "those cuts at its start. Put the fault in the scenario, or inject a partition."
            )
        case kinds.MonitorCrash() if not run.kills_monitor:
            return (
                "monitor_crash kills only a monitor that `srrw run` has started. Send the signal "
                "on the monitor's host."
            )
        case kinds.Pause() if not_signalled := run.split(kinds.nodes_of(fault))[1]:
            return (
                f"SIGSTOP cannot pause node {min(not_signalled)!r} alone: it shares its process, "
                "or runs on another host. Put the pause in the scenario, or send the signal there."
            )
    return None


def _resolved_hosts(fault: kinds.OnHosts, run: Capabilities) -> tuple[str, ...]:
    if not run.kills_broker:
        raise InputError(
            f"{fault.kind} strikes only brokers and hosts that `srrw run` has started. Use "
            "`srrw run` without a broker's URL, or cause the fault on the host itself."
        )
    if not fault.hosts:
        return ()
    if run.hosts is None:
        raise InputError(
            f"{fault.kind} names hosts, and the scenario has none. Add a [network] table with "
            "hosts = 3, say."
        )
    hosts = tuple(dict.fromkeys(map(run.hosts.find, fault.hosts)))
    if isinstance(fault, kinds.HostPartition) and len(hosts) == len(run.hosts.nodes):
        raise InputError("a partition of all hosts cuts nothing. Name one side only.")
    if isinstance(fault, kinds.BrokerPause) and not {*hosts} <= {*run.hosts.with_brokers}:
        raise InputError(
            f"only the host {run.hosts.first!r} has a broker. Leave out hosts, or set "
            'network.brokers = "per-host".'
        )
    return hosts


def _resolved_names(fault: Fault | Schedule, graph: Graph, run: Capabilities) -> dict[str, object]:
    if isinstance(fault, kinds.OnHosts):
        return {"hosts": _resolved_hosts(fault, run)}
    if isinstance(fault, kinds.OnNodes | kinds.Churn) and fault.nodes:
        nodes = tuple(dict.fromkeys(map(graph.find, fault.nodes)))
        if isinstance(fault, kinds.Partition) and len(nodes) == len(graph.names) and not fault.pick:
            raise InputError("a partition of all nodes cuts nothing. Name one side only.")
        return {"nodes": nodes}
    if isinstance(fault, kinds.OnLinks) and fault.edges:
        edges = tuple((graph.find(u), graph.find(v)) for u, v in fault.edges)
        for u, v in edges:
            if not graph.both_ways[graph.index[u], graph.index[v]]:
                raise InputError(f"no edge joins {u!r} and {v!r}. Name an edge of the graph.")
            if fault.one_way and not graph.adjacency[graph.index[u], graph.index[v]]:
                raise InputError(f"the edge leads only from {v!r} to {u!r}. Swap its ends.")
        return {"edges": edges}
    return {}
