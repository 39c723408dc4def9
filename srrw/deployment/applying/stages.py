"""What each node is told while a network goes from one set of rules to another."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from msgspec import UNSET
from msgspec.structs import replace

from node_daemon.config import NodeConfig
from node_daemon.core.revisions import Revision, partners_of


class Side(NamedTuple):
    """The network before a change, or after it."""

    configs: Mapping[str, NodeConfig]
    broker_of: Mapping[str, str]
    """The host of each node's broker."""


def orders(number: int, target: Side, other: Side, *, is_final: bool) -> dict[str, Revision]:
    """Return the revisions with which the nodes run `target`.

    Until the final ones, they also take tokens over the edges of `other`. A node that only `other`
    has passes its tokens on towards those that stay, and retires in the end.
    """
    told = {node: Revision.of(config, number) for node, config in target.configs.items()}
    for node, config in other.configs.items():
        if own := told.get(node):
            senders = partners_of(config.rules)
            also_from = (one for one in senders if not (is_final and one in target.configs))
            peers = own.peers if is_final or not config.peers else config.peers | (own.peers or {})
            told[node] = replace(own, also_from=tuple(sorted(also_from)), peers=peers)
    for node, ways in _ways_out(target, other):
        config = other.configs[node]
        # As a trap that takes no token, it neither forks nor calls the handler.
        rules = replace(
            config.rules,
            trap_probability=0.0,
            laziness=0.0,
            neighbours=ways,
            contacts=UNSET,
            links=UNSET,
        )
        senders = tuple(sorted(partners_of(config.rules)))
        told[node] = Revision(
            number, rules, peers=config.peers, also_from=senders, retires=is_final
        )
    return told


def _ways_out(target: Side, other: Side) -> Iterator[tuple[str, tuple[tuple[str, float], ...]]]:
    """Yield each node that only `other` has, with its edges on the shortest ways to `target`."""
    left = {
        node: one.rules.neighbours
        for node, one in other.configs.items()
        if node not in target.configs
    }
    reached = set(target.configs)
    while left:
        ways = {
            node: tuple(edge for edge in edges if edge[0] in reached)
            for node, edges in left.items()
        }
        found = {node: edges for node, edges in ways.items() if edges} or left
        yield from found.items()
        reached |= found.keys()
        left = {node: edges for node, edges in left.items() if node not in found}


def keepers(old: Side, new: Side) -> dict[str, set[str]]:
    """Return, for each node, the hosts at whose brokers it looks for rules on either side."""

    def of(node: str, side: Side) -> set[str]:
        return {side.broker_of[one] for one in (node, *(side.configs[node].peers or ()))}

    return {
        node: set.intersection(*(of(node, side) for side in (old, new) if node in side.configs))
        | {(old if node in old.configs else new).broker_of[node]}
        for node in {*old.configs, *new.configs}
    }
