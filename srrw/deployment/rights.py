"""Who may read and write which topics. A node may send tokens only to its neighbours."""

from broker_config.access import Rights
from node_daemon.core.wire import Wire
from srrw.deployment.hosts import plain_word
from srrw.model.scenario.model import Model

MONITOR, OPERATOR, PROBE = "monitor", "operator", "probe"


def identity_of(node: str) -> str:
    return f"node-{plain_word(node)}"


def rights(model: Model, wire: Wire) -> dict[str, Rights]:
    graph = model.graph
    fault, roll, suspects = map(wire.topic, ("fault", "roll", "suspects"))
    heard = [wire.any_below("report"), wire.any_below("presence"), fault, roll]
    table = {
        MONITOR: Rights(heard, [wire.topic("regime"), roll, suspects]),
        OPERATOR: Rights(
            [*heard, suspects, wire.any_below("reply")], [wire.any_below("command"), fault, roll]
        ),
        PROBE: Rights(),  # A health check only needs to connect.
    }
    for node in graph.names:
        presence = wire.topic("presence", node)
        inbox = [wire.any_below("token", node), wire.topic("command", node), wire.topic("regime")]
        links = [wire.topic("token", neighbour, node) for neighbour, _ in graph.neighbours(node)]
        inbox += (wire.topic("presence", neighbour) for neighbour, _ in graph.neighbours(node))
        inbox.append(wire.any_below("receipt", node))
        partners = sorted({*dict(graph.neighbours(node)), *graph.senders(node)})
        links += (wire.topic("receipt", partner, node) for partner in partners)
        table[identity_of(node)] = Rights(
            [*inbox, presence, roll],
            [*links, wire.topic("report", node), wire.topic("reply", node), presence],
        )
    return table
