"""Joining a scenario to its graph: every name is checked, and each node gets its policy."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from controller_policies import Conserve, Credit, Policy
from controller_policies.credit import BONUS_WITHOUT_DEATHS
from srrw.errors import InputError, counted
from srrw.model.faults.admission import admit, admit_all
from srrw.model.faults.adversary import Adversary, Placement
from srrw.model.faults.budget import FaultBudget
from srrw.model.graphs.graph import Graph
from srrw.model.scenario.convert import at_key, convert, join
from srrw.model.scenario.graphs import graph_of, walkable, with_period
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import (
    AnyPolicyKeys,
    CustomPolicyKeys,
    SwitchingPolicyKeys,
    WacPolicyKeys,
    with_scaled_fork_ages,
)
from srrw.model.scenario.schema import (
    PayloadKeys,
    Scenario,
)

OnNodes = TypeVar("OnNodes", Adversary, FaultBudget)


def build_model(
    scenario: Scenario,
    name: str,
    folder: Path,
    graph: Graph | None = None,
    *,
    has_steps: bool = True,
) -> Model:
    """Join a scenario to its graph, and check every name in it.

    A graph's file name is relative to `folder`. `graph` replaces the scenario's own. Unless the
    user has given the steps, a run lasts at least as long as its trace.
    """
    scenario = replace(scenario, graph=with_period(scenario.graph, scenario.steps))
    with at_key("graph"):
        graph = walkable(graph or graph_of(scenario, folder), scenario.graph, scenario.links)
    if (confirms := scenario.tokens.handover == "confirmed") != graph.keeps_failed_moves:
        graph = dataclasses.replace(graph, keeps_failed_moves=confirms)
    if graph.trace and not has_steps:
        scenario = replace(scenario, steps=max(scenario.steps, graph.trace.period))
    traps = _by_node(scenario.traps, "traps", graph)
    with at_key("tokens.start"):
        start = scenario.tokens.start
        if start is None:
            start = next((node for node in graph.names if node not in traps), graph.names[0])
        start = graph.find(start)
    if scenario.warmup is not None and scenario.warmup >= scenario.steps:
        raise InputError(
            f"warmup: {scenario.warmup} leaves none of the {scenario.steps} steps. Lower it."
        )
    own_keys = _by_node(scenario.policy.nodes, "policy.nodes", graph)
    scenario = replace(
        scenario,
        traps=traps,
        tokens=replace(scenario.tokens, start=start),
        policy=replace(scenario.policy, nodes=own_keys),
        payload=scenario.payload or (PayloadKeys() if scenario.tokens.payload_file else None),
        adversary=_with_known_nodes(scenario.adversary, "adversary", graph),
        stress=_with_known_nodes(scenario.stress, "stress", graph),
    )
    common = _policy(scenario.policy, scenario, graph, "policy")
    model = Model(name, scenario, folder, graph, start, common, _own_policies(scenario, graph))
    model = model.changed(faults=admit_all(scenario.faults, graph, model.capabilities))
    _check_policy_fits(model)
    _check_adversary_fits(model)
    model.incidents()  # A schedule that is too long is refused now.
    return model


def _check_policy_fits(model: Model) -> None:
    policy, corridor, graph = model.common_policy, model.scenario.corridor, model.graph
    if isinstance(policy, Conserve) and (graph.trace or not graph.is_reversible):
        raise InputError(
            "policy: conserve expects as many tokens back over an edge as it sends, which fails "
            "on a graph that is directed or changes, and with confirmed hand-overs where a link's "
            "directions differ. Use credit."
        )
    if (policy.needs_regime or corridor.safety_margin) and not (
        model.has_margins or corridor.levels
    ):
        subject = "a graph that changes" if graph.trace else "a policy with state"
        raise InputError(
            f"corridor: {subject} has no margins, and a regime needs edges to switch at. "
            "Give corridor.low and corridor.high."
        )


def _check_adversary_fits(model: Model) -> None:
    adversary, places = model.scenario.adversary, len(model.adversary_nodes)
    if adversary and adversary.traps > places:
        raise InputError(
            f"adversary.traps: {adversary.traps:,} is more than the {counted(places, 'node')} at "
            "which it may put one; a named trap that is as strong does not count. Lower it, or "
            "list more in adversary.nodes."
        )
    if adversary:
        with at_key("adversary"):
            anywhere = Placement((*model.adversary_nodes[: adversary.traps],), 1.0)
            admit(adversary.fault(anywhere), model.graph, model.capabilities)


def _with_known_nodes(table: OnNodes | None, key: str, graph: Graph) -> OnNodes | None:
    if table is None or table.nodes is None:
        return table
    with at_key(f"{key}.nodes"):
        return replace(table, nodes=tuple(dict.fromkeys(map(graph.find, table.nodes))))


def _by_node(table: dict[str, Any], key: str, graph: Graph) -> dict[str, Any]:
    found = {}
    for name, value in table.items():
        with at_key(join(key, name)):
            if (node := graph.find(name)) in found:
                raise InputError(f"node {node!r} is given twice. Remove one.")
        found[node] = value
    return found


def _policy(table: AnyPolicyKeys, scenario: Scenario, graph: Graph, key: str) -> Policy:
    try:
        policy = table.policy(scenario.corridor.levels, graph)
    except ValueError as error:
        raise InputError(f"{key}: {error}.") from None
    # Such a network has no deaths to learn of. Other scenarios keep the results of their seeds.
    is_safe = graph.keeps_failed_moves and not (any(scenario.traps.values()) or scenario.adversary)
    if is_safe and isinstance(policy, Credit):
        return replace(policy, first_bonus=BONUS_WITHOUT_DEATHS)
    return policy


def _own_policies(scenario: Scenario, graph: Graph) -> dict[str, Policy]:
    table = scenario.policy
    common = msgspec.to_builtins(replace(table, nodes={}))
    shared = {"name", "nodes", "guard", "regime", "scale_fork_age", "share_exponent"}
    shared -= {"guard"} if isinstance(table, CustomPolicyKeys) else set()  # It may be an argument.
    if isinstance(table, SwitchingPolicyKeys) and table.regime == "monitor":
        shared |= {"switch_low", "switch_high"}
    policies: dict[str, Policy] = {}
    for node, keys in table.nodes.items():
        where = join("policy.nodes", node)
        if clashes := sorted(shared & keys.keys()):
            raise InputError(f"{where}.{clashes[0]} is one for all nodes. Move it to [policy].")
        own = {"arguments": table.arguments | keys} if isinstance(table, CustomPolicyKeys) else keys
        policies[node] = _policy(convert(common | own, type(table), where), scenario, graph, where)
    if isinstance(table, WacPolicyKeys) and table.scale_fork_age:
        return _scaled_policies(_policy(table, scenario, graph, "policy"), policies, graph)
    return policies


def _scaled_policies(common: Policy, own: dict[str, Policy], graph: Graph) -> dict[str, Policy]:
    """Return each node's policy, with its fork ages scaled by how seldom it is visited.

    A node with the mean π keeps its fork age, and one with twice that gets half.
    """
    scaled = functools.cache(with_scaled_fork_ages)
    scales = (1 / (len(graph.names) * graph.stationary)).tolist()
    try:
        return {
            node: scaled(own.get(node, common), scale)
            for node, scale in zip(graph.names, scales, strict=True)
        }
    except ValueError as error:
        raise InputError(f"policy.scale_fork_age: at some nodes, {error}.") from None
