"""Nodes of an emulation that run as a user's program, and what a scenario may ask of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import UNSET

from node_daemon.core.messages import RULE_OFFERS, Presence
from srrw.engines.emulator.processes.programs import NodeCommand
from srrw.errors import InputError
from srrw.model.faults.effects import check_offered
from srrw.model.scenario.convert import at_key
from srrw.model.scenario.model import Model

_ASKED_BY = {
    "senders": "a directed graph",
    "contacts": "a graph that changes",
    "on_absence": "graph.avoid_absent",
    "links": "[links]",
    "handover": "tokens.handover",
    "guard": "policy.guard",
    "peers": "a broker on each host",
}


class Foreign(NamedTuple):
    command: NodeCommand
    nodes: tuple[str, ...]


def foreign_of(model: Model, command: str | None, names: Sequence[str] | None) -> Foreign | None:
    """Check the two options against the scenario. Without names, all nodes are foreign."""
    if command is None:
        if names is not None:
            raise InputError("--foreign names the nodes that run your program. Add --node-command.")
        return None
    if not model.scenario.slot_ms:
        raise InputError(
            "your own program runs in free mode only. Leave out timing.mode, or --node-command."
        )
    if model.keeps_payloads:
        raise InputError(
            f"{model.name}: payload.keep takes files from every node, which only srrw's own write. "
            "Leave it out, or --node-command."
        )
    if names is None or ([*names] == ["all"] and "all" not in model.graph.index):
        names = model.graph.names
    if not names:
        raise InputError("--foreign names no node. Give some, such as 2,8,13, or leave it out.")
    with at_key("--foreign"):
        nodes = tuple(dict.fromkeys(map(model.graph.find, names)))
    return Foreign(NodeCommand(command), nodes)


def offers_of(presences: Mapping[str, Presence]) -> dict[str, set[str]]:
    """Return what each of these nodes offers. Only what it lists counts."""
    return {
        node: {what for what in one.offers or () if one.allows_faults or what in _ASKED_BY}
        for node, one in presences.items()
    }


def check_offers(model: Model, offers: Mapping[str, set[str]]) -> None:
    """Raise if the scenario needs something of one of these nodes that it does not offer."""
    for node, offered in offers.items():
        rules = model.rules(node)
        needed = [key for key in RULE_OFFERS if getattr(rules, key) is not UNSET]
        for key in needed + ["peers"] * (not model.hosts.has_one_broker):
            if key not in offered:
                raise InputError(
                    f"{model.name}: {_ASKED_BY[key]} needs the help of node {node!r}, whose "
                    f'presence does not have "{key}" in its offers. Leave it out, or that node '
                    "out of --foreign."
                )
    with at_key(model.name):
        for incident in model.incidents():
            check_offered(incident, model.graph, offers)
