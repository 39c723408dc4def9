"""A scenario joined to its graph, with every name checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from controller_policies import Policy
from node_daemon.config import Rules
from srrw.errors import InputError
from srrw.graphs.edgelist import read_edge_list
from srrw.graphs.generators import generate
from srrw.graphs.graph import MAX_WEIGHT, MIN_WEIGHT, Graph, from_edges
from srrw.scenario.convert import at_key, convert, join
from srrw.scenario.policies import NETWORK_WIDE_KEYS, PolicyTable
from srrw.scenario.schedule import check_fault, incidents
from srrw.scenario.schema import GraphTable, Scenario


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    """What to call the scenario in messages."""
    scenario: Scenario
    """With every node under the name that the graph has for it."""
    graph: Graph
    start: str
    common_policy: Policy
    own_policies: dict[str, Policy]

    def policy_of(self, node: str) -> Policy:
        return self.own_policies.get(node, self.common_policy)

    def rules(self, node: str) -> Rules:
        return Rules(
            name=node,
            neighbours=self.graph.neighbours(node),
            laziness=self.scenario.graph.laziness,
            trap_probability=self.scenario.traps.get(node),
            policy=self.policy_of(node),
            seed=self.scenario.seed,
        )

    def self_contained(self) -> Scenario:
        """The same scenario with its graph inline, so that it runs anywhere."""
        names = np.array(self.graph.names, dtype=object)
        edges = names[self.graph.ends].tolist()
        if (self.graph.weights != 1).any():
            edges = [[*edge, w] for edge, w in zip(edges, self.graph.weights.tolist(), strict=True)]
        return replace(
            self.scenario, graph=GraphTable(edges=edges, laziness=self.scenario.graph.laziness)
        )


def build_model(scenario: Scenario, name: str, folder: Path, graph: Graph | None = None) -> Model:
    """`folder` is where a graph's file name starts from. `graph` stands in for the scenario's."""
    with at_key("graph"):
        graph = _connected(graph or _read_graph(scenario.graph, folder), scenario.graph)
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
    faults = []
    for index, fault in enumerate(scenario.faults):
        with at_key(f"faults.{index}"):
            faults.append(check_fault(fault, scenario, graph))
    own_keys = _by_node(scenario.policy.nodes, "policy.nodes", graph)
    scenario = replace(
        scenario,
        traps=traps,
        tokens=replace(scenario.tokens, start=start),
        policy=replace(scenario.policy, nodes=own_keys),
        faults=tuple(faults),
    )
    incidents(scenario, graph, run=0)  # A schedule that is too long is refused now.
    return Model(
        name, scenario, graph, start, scenario.policy.policy(), _own_policies(scenario.policy)
    )


def _read_graph(table: GraphTable, folder: Path) -> Graph:
    if table.file is not None:
        return read_edge_list(folder / table.file, table.weight)
    if table.generator is not None:
        return generate(table.generator, table.arguments)
    edges = table.edges or []
    for edge in edges:
        if not _is_edge(edge):
            raise InputError(
                f"edges has {str(edge)[:60]}. Write each as [1, 2], or as [1, 2, 4.0] with a "
                "positive weight."
            )
    weighted = any(len(edge) == 3 for edge in edges)
    return from_edges(edges, [(*edge, 1.0)[2] for edge in edges] if weighted else None)


def _is_edge(edge: Any) -> bool:
    return (
        isinstance(edge, list | tuple)
        and len(edge) in (2, 3)
        and all(type(end) in (str, int) for end in edge[:2])
        and all(type(w) in (int, float) and MIN_WEIGHT <= w <= MAX_WEIGHT for w in edge[2:])
    )


def _connected(graph: Graph, table: GraphTable) -> Graph:
    if not len(graph.ends):
        raise InputError(
            f"it has {'one node' if len(graph.names) == 1 else 'no edges'}, so no token can move. "
            "Give at least two nodes with an edge between them."
        )
    if table.component == "largest":
        return graph.largest_component()
    if components := int(graph.component_of.max()):
        stray = graph.names[int(graph.component_of.argmax())]
        raise InputError(
            f"it is disconnected, in {components + 1} components: no path leads from "
            f'{graph.names[0]!r} to {stray!r}. Add edges, or set component = "largest".'
        )
    return graph


def _by_node(table: dict[str, Any], key: str, graph: Graph) -> dict[str, Any]:
    found = {}
    for name, value in table.items():
        with at_key(join(key, name)):
            if (node := graph.find(name)) in found:
                raise InputError(f"node {node!r} is given twice. Remove one.")
        found[node] = value
    return found


def _own_policies(table: PolicyTable) -> dict[str, Policy]:
    common = msgspec.to_builtins(replace(table, nodes={}))
    policies: dict[str, Policy] = {}
    for node, keys in table.nodes.items():
        where = join("policy.nodes", node)
        if shared := [key for key in keys if key in NETWORK_WIDE_KEYS]:
            raise InputError(f"{where}.{shared[0]} is one for all nodes. Move it to [policy].")
        own: PolicyTable = convert(common | keys, type(table), where)
        policies[node] = own.policy()
    return policies
