"""Who may use which topic."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable

from broker_config.access import Rights, access_rules
from node_daemon.core.wire import Wire, escape
from srrw.deployment.hosts import plain_word
from srrw.model.graphs.graph import Graph

MONITOR, OPERATOR, PROBE = "monitor", "operator", "probe"

Table = dict[str, Rights]


def identity_of(node: str) -> str:
    return f"node-{plain_word(node)}"


def rights(
    graph: Graph, wire: Wire, only: Collection[str] | None = None, *, any_edge: bool = False
) -> Table:
    """Return the rights at the one broker, or at that of a host which has `only` these nodes.

    There, a node of another host may do nothing but deal with its own neighbours among them. With
    `any_edge`, every node counts as every other's neighbour.
    """
    fault, roll, suspects = map(wire.topic, ("fault", "roll", "suspects"))
    marks = [] if only is None else [wire.any_below("mark")]
    heard = [wire.any_below("report"), wire.any_below("presence"), fault, roll, *marks]
    sign, terms = wire.topic("monitor"), wire.topic("terms")
    table = {
        MONITOR: Rights([*heard, terms], [wire.topic("regime"), roll, suspects, sign, *marks]),
        OPERATOR: Rights(
            [*heard, suspects, sign, wire.any_below("reply")],
            [wire.any_below("command"), fault, roll, terms, *marks],
        ),
        PROBE: Rights(),  # A health check only needs to connect.
    }
    served = dict.fromkeys(graph.names if only is None else only)
    partners = (partner for node in only or () for partner in graph.partners(node))
    for node in {*served, *(graph.names if any_edge else partners)}:
        neighbours = [name for name, _ in graph.neighbours(node) if name in served]
        presences = [wire.topic("presence", name) for name in neighbours]
        links = [wire.topic("token", name, node) for name in neighbours]
        links += (wire.topic("receipt", one, node) for one in graph.partners(node) if one in served)
        if any_edge:
            presences = [wire.any_below("presence")]
            links = [f"{wire.any_below(kind)}/{escape(node)}" for kind in ("token", "receipt")]
        if node not in served:
            table[identity_of(node)] = Rights([*presences, wire.topic("command", node)], links)
            continue
        presence = wire.topic("presence", node)
        inbox = [wire.any_below("token", node), wire.topic("command", node), wire.topic("regime")]
        table[identity_of(node)] = Rights(
            [*inbox, *presences, wire.any_below("receipt", node), presence, roll],
            [*links, wire.topic("report", node), wire.topic("reply", node), presence],
        )
    return table


def merged(tables: Iterable[Table], wire: Wire) -> Table:
    """Return the rights that any of these gives, sorted, and without the topics of proofs."""
    topics = defaultdict[str, tuple[set[str], set[str]]](lambda: (set(), set()))
    for user, own in (item for table in tables for item in table.items()):
        for known, more in zip(topics[user], own, strict=True):
            known.update(one for one in more if not one.startswith(wire.topic("access")))
    return {user: Rights(*map(sorted, topics[user])) for user in sorted(topics)}


def with_proof(table: Table, wire: Wire, revoked: bytes) -> tuple[Table, str]:
    """Add a topic that is named after the rights and the revocations, and return its last level.

    If the operator hears itself there, the broker runs with just these.
    """
    name = hashlib.sha256(access_rules(table).encode() + revoked).hexdigest()[:16]
    own = ([*topics, wire.topic("access", name)] for topics in table[OPERATOR])
    return table | {OPERATOR: Rights(*own)}, name
