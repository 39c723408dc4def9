"""What a fault asks of each node."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping

from node_daemon.core import effects
from node_daemon.core.effects import Effect
from srrw.errors import InputError
from srrw.model.faults import kinds
from srrw.model.faults.kinds import Incident
from srrw.model.graphs.graph import Graph

RogueEffect = Callable[[kinds.Rogue, int], Effect]
"""Gives the effect of a fault with this number, for which it takes the scenario's policy."""


def no_rogues(fault: kinds.Rogue, number: int) -> Effect:
    raise InputError(f"{fault.kind} needs a scenario's policy.")


def check_offered(incident: Incident, graph: Graph, offers: Mapping[str, Container[str]]) -> None:
    """Raise if the fault needs the help of one of these nodes, and that node does not offer it."""
    fault = incident.fault
    if isinstance(fault, kinds.Shock):
        needs = ["insert"] * ((fault.by or 0) >= 0) + ["cull"] * ((fault.by or 0) <= 0)
        asked = [(node, what) for node in offers for what in needs]
    elif isinstance(fault, kinds.Rogue):
        asked = [(node, fault.kind) for node in kinds.nodes_of(fault)]
    else:
        by_node = effects_of(incident, graph).items()
        asked = [(node, str(one.__struct_config__.tag)) for node, one in by_node]
    for node, what in sorted(asked):
        if node in offers and what not in offers[node]:
            raise InputError(
                f"the {fault.kind} needs the help of node {node!r}, whose presence does not have "
                f'"{what}" in its offers. Leave out the fault, or have that node run a '
                "program that offers it, such as a current srrw-node."
            )


def effects_of(
    incident: Incident, graph: Graph, of_rogue: RogueEffect = no_rogues
) -> Mapping[str, Effect]:
    """Return the fault's effect on each node, or none if it acts on tokens or on processes."""
    fault, number = incident.fault, incident.number
    nodes = kinds.nodes_of(fault)
    match fault:
        case kinds.Trap():
            trap = effects.Trap(fault.probability, kinds.is_silent(fault), fault=number)
            return dict.fromkeys(nodes, trap)
        case kinds.Clock():
            return dict.fromkeys(nodes, effects.Clock(fault.rate, fault=number))
        case kinds.Flood() | kinds.OtherPolicy():
            return dict.fromkeys(nodes, of_rogue(fault, number))
        case kinds.Partition():
            linked = {u: {*graph.partners(u)} for u in map(str, nodes)}
            cut = [(u, v) for u, others in linked.items() for v in others - linked.keys()]
            cut += [] if fault.one_way else [(v, u) for u, v in cut]
            return {u: effects.Drop(1.0, fault=number, to=to) for u, to in _by_sender(cut).items()}
        case kinds.Drop() | kinds.Duplicate() | kinds.Delay():
            if fault.edges is None:
                return dict.fromkeys(graph.names, _on_links(fault, number, None))
            return {u: _on_links(fault, number, to) for u, to in _by_sender(fault.arcs).items()}
    return {}


def _on_links(
    fault: kinds.Drop | kinds.Duplicate | kinds.Delay, number: int, to: frozenset[str] | None
) -> Effect:
    if isinstance(fault, kinds.Delay):
        return effects.Delay(fault.delay_ms, fault.jitter_ms, fault=number, to=to)
    kind = effects.Drop if isinstance(fault, kinds.Drop) else effects.Duplicate
    return kind(fault.probability, fault=number, to=to)


def _by_sender(arcs: Iterable[tuple[str, str]]) -> dict[str, frozenset[str]]:
    others = defaultdict(set)
    for u, v in arcs:
        others[u].add(v)
    return {node: frozenset(to) for node, to in others.items()}
