"""Who may read and write which topics. A node may send tokens only to its neighbours."""

from collections.abc import Collection

from broker_config.access import Rights
from node_daemon.core.wire import Wire
from srrw.deployment.hosts import plain_word
from srrw.model.graphs.graph import Graph

MONITOR, OPERATOR, PROBE = "monitor", "operator", "probe"


def identity_of(node: str) -> str:
    return f"node-{plain_word(node)}"


def rights(graph: Graph, wire: Wire, only: Collection[str] | None = None) -> dict[str, Rights]:
    """Return the rights at the one broker, or at that of a host which has `only` these nodes.

    There, a node of another host may do nothing but deal with its own neighbours among them.
    """
    fault, roll, suspects = map(wire.topic, ("fault", "roll", "suspects"))
    marks = [] if only is None else [wire.any_below("mark")]
    heard = [wire.any_below("report"), wire.any_below("presence"), fault, roll, *marks]
    table = {
        MONITOR: Rights(heard, [wire.topic("regime"), roll, suspects, *marks]),
        OPERATOR: Rights(
            [*heard, suspects, wire.any_below("reply")],
            [wire.any_below("command"), fault, roll, *marks],
        ),
        PROBE: Rights(),  # A health check only needs to connect.
    }
    served = dict.fromkeys(graph.names if only is None else only)
    visitors = {partner for node in only or () for partner in graph.partners(node)}
    for node in (*served, *sorted(visitors - served.keys())):
        neighbours = [name for name, _ in graph.neighbours(node) if name in served]
        presences = [wire.topic("presence", name) for name in neighbours]
        links = [wire.topic("token", name, node) for name in neighbours]
        links += (wire.topic("receipt", one, node) for one in graph.partners(node) if one in served)
        if node not in served:
            table[identity_of(node)] = Rights(presences, links)
            continue
        presence = wire.topic("presence", node)
        inbox = [wire.any_below("token", node), wire.topic("command", node), wire.topic("regime")]
        table[identity_of(node)] = Rights(
            [*inbox, *presences, wire.any_below("receipt", node), presence, roll],
            [*links, wire.topic("report", node), wire.topic("reply", node), presence],
        )
    return table
