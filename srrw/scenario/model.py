"""A scenario joined to its graph, with every name checked."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from controller_policies import LocalRegime, Policy, TablePolicy
from node_daemon.config import Rules
from node_daemon.core.randomness import run_key
from srrw.errors import InputError
from srrw.faults.admission import Capabilities, admit_all
from srrw.faults.kinds import Incident
from srrw.faults.schedule import incidents
from srrw.graphs.draft import Draft
from srrw.graphs.generators import generate
from srrw.graphs.graph import MAX_WEIGHT, MIN_WEIGHT, Graph
from srrw.graphs.options import ReadOptions
from srrw.graphs.reading import read_graph
from srrw.scenario.convert import at_key, convert, join
from srrw.scenario.policies import (
    AnyPolicyKeys,
    CustomPolicyKeys,
    SwitchingPolicyKeys,
    WacPolicyKeys,
    with_scaled_fork_ages,
)
from srrw.scenario.schema import GraphKeys, Scenario


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    name: str
    """What to call the scenario in messages."""
    scenario: Scenario
    """With every node under the name that the graph has for it."""
    folder: Path
    """Where the files and modules that it names are looked for."""
    graph: Graph
    start: str
    common_policy: Policy
    own_policies: dict[str, Policy]

    @property
    def needs_regime(self) -> bool:
        return any(
            policy.needs_regime for policy in (self.common_policy, *self.own_policies.values())
        )

    @property
    def is_table(self) -> bool:
        """Whether the policy is a pure function of age and regime, as margins need."""
        return isinstance(self.common_policy, TablePolicy)

    @property
    def has_memory(self) -> bool:
        """Whether nodes may remember more than their age and their rate of visits."""
        return not isinstance(self.common_policy, TablePolicy | LocalRegime)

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
            stationary=float(self.graph.stationary[self.graph.index[node]]),
        )

    def incidents(self, run: int = 0) -> list[Incident]:
        scenario, key = self.scenario, run_key(self.scenario.seed, run)
        return incidents(scenario.faults, self.graph, key, scenario.steps, scenario.slot_ms)

    def check_faults(self, *, kills_broker: bool) -> None:
        """Raises if the scenario has a fault that an engine cannot carry out."""
        run = Capabilities(self.scenario.steps, self.scenario.slot_ms, kills_broker=kills_broker)
        with at_key(self.name):
            admit_all(self.scenario.faults, self.graph, run)

    def changed(self, **keys: Any) -> "Model":
        """With other values for keys that name no node and leave the policies as they are."""
        return dataclasses.replace(self, scenario=replace(self.scenario, **keys))

    def self_contained(self) -> Scenario:
        """The same scenario with its graph inline, so that it runs anywhere."""
        names = np.array(self.graph.names, dtype=object)
        edges = names[self.graph.ends].tolist()
        if (self.graph.weights != 1).any():
            edges = [[*edge, w] for edge, w in zip(edges, self.graph.weights.tolist(), strict=True)]
        labels = {
            node: text for node, text in self.graph.labels.items() if node in self.graph.index
        }
        places = {
            node: xy for node, xy in self.graph.coordinates.items() if node in self.graph.index
        }
        table = GraphKeys(
            edges=edges, labels=labels, coordinates=places, laziness=self.scenario.graph.laziness
        )
        return replace(self.scenario, graph=table)


def build_model(scenario: Scenario, name: str, folder: Path, graph: Graph | None = None) -> Model:
    """A graph's file name is relative to `folder`. `graph` replaces the scenario's own."""
    with at_key("graph"):
        graph = _connected(graph or graph_of(scenario.graph, folder), scenario.graph)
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
    faults = admit_all(scenario.faults, graph, Capabilities(scenario.steps, scenario.slot_ms))
    own_keys = _by_node(scenario.policy.nodes, "policy.nodes", graph)
    scenario = replace(
        scenario,
        traps=traps,
        tokens=replace(scenario.tokens, start=start),
        policy=replace(scenario.policy, nodes=own_keys),
        faults=faults,
    )
    common = _policy(scenario.policy, scenario, graph, "policy")
    needs_edges = common.needs_regime or scenario.corridor.safety_margin
    if needs_edges and not isinstance(common, TablePolicy) and scenario.corridor.levels is None:
        raise InputError(
            "corridor: a policy with state has no margins, and a regime needs edges to switch at. "
            "Give corridor.low and corridor.high."
        )
    model = Model(name, scenario, folder, graph, start, common, _own_policies(scenario, graph))
    model.incidents()  # A schedule that is too long is refused now.
    return model


def graph_of(table: GraphKeys, folder: Path) -> Graph:
    """As the source gives it, connected or not."""
    if table.file is not None:
        graph = read_graph(folder / table.file, table)[0]
    elif table.generator is not None:
        graph = generate(table.generator, table.arguments, table)
    else:
        graph = _inline(table)
    labels, places = {**graph.labels, **table.labels}, {**graph.coordinates, **table.coordinates}
    return dataclasses.replace(graph, labels=labels, coordinates=places)


def _inline(table: GraphKeys) -> Graph:
    edges = table.edges or []
    for edge in edges:
        if not _is_edge(edge):
            raise InputError(
                f"edges has {str(edge)[:60]}. Write each as [1, 2], or as [1, 2, 4.0] with a "
                "positive weight."
            )
    is_weighted = any(len(edge) == 3 for edge in edges)
    draft = Draft(ReadOptions(weight="weight" if is_weighted else None, decimal="."))
    for edge in edges:
        draft.add_edge(edge[0], edge[1], {"weight": (*edge, 1.0)[2]})
    return draft.finish()


def _is_edge(edge: Any) -> bool:
    return (
        isinstance(edge, list | tuple)
        and len(edge) in (2, 3)
        and all(type(end) in (str, int) for end in edge[:2])
        and all(type(w) in (int, float) and MIN_WEIGHT <= w <= MAX_WEIGHT for w in edge[2:])
    )


def _connected(graph: Graph, table: GraphKeys) -> Graph:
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
            f'{graph.names[0]!r} to {stray!r}. Add edges, or set graph.component = "largest".'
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


def _policy(table: AnyPolicyKeys, scenario: Scenario, graph: Graph, key: str) -> Policy:
    try:
        return table.policy(scenario.corridor.levels, graph)
    except ValueError as error:
        raise InputError(f"{key}: {error}.") from None


def _own_policies(scenario: Scenario, graph: Graph) -> dict[str, Policy]:
    table = scenario.policy
    common = msgspec.to_builtins(replace(table, nodes={}))
    shared = {"name", "nodes", "regime", "scale_fork_age", "share_exponent"}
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
    """A node with the mean π keeps its fork age, and one with twice that gets half."""
    scaled = functools.cache(with_scaled_fork_ages)
    scales = (1 / (len(graph.names) * graph.stationary)).tolist()
    try:
        return {
            node: scaled(own.get(node, common), scale)
            for node, scale in zip(graph.names, scales, strict=True)
        }
    except ValueError as error:
        raise InputError(f"policy.scale_fork_age: at some nodes, {error}.") from None
