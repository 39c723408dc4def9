"""A scenario joined to its graph, with every name checked."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec import UNSET
from msgspec.structs import replace
from scipy import sparse

from controller_policies import Policy, TablePolicy
from node_daemon.config import (
    DEFAULT_PAYLOAD_BYTES,
    MAX_PAYLOAD_BYTES,
    Contacts,
    Handling,
    OnAbsence,
    Rules,
)
from node_daemon.core.effects import Effect
from node_daemon.core.moves.links import TOKEN_BYTES
from node_daemon.core.randomness import run_key
from srrw.errors import InputError
from srrw.model.faults.admission import Capabilities, admit_all, check_load
from srrw.model.faults.adversary import Placement, draw
from srrw.model.faults.kinds import Incident, Rogue
from srrw.model.faults.schedule import incidents
from srrw.model.graphs.graph import Floats, Graph
from srrw.model.graphs.hosts import Hosts, hosts_of
from srrw.model.graphs.links.imposing import links_of
from srrw.model.scenario.convert import at_key
from srrw.model.scenario.inline_graphs import with_inline
from srrw.model.scenario.policies import (
    DEFAULT_FORK_AGE,
    CustomPolicyKeys,
    WacPolicyKeys,
)
from srrw.model.scenario.rogues import guard_limits, rogue_effect
from srrw.model.scenario.schema import (
    DEFAULT_SETTLING_WINDOW,
    MAX_SETTLING_WINDOW,
    SWITCHES,
    Scenario,
)
from srrw.model.text_files import read_bytes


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

    @functools.cached_property
    def hosts(self) -> Hosts:
        with at_key("network.hosts"):
            return hosts_of(self.scenario.network, self.graph)

    @property
    def capabilities(self) -> Capabilities:
        """Return what faults a run of the scenario allows, on an engine that can do anything."""
        hosts = self.hosts if self.scenario.network else None
        steps, slot_ms = self.scenario.steps, self.scenario.slot_ms
        return Capabilities(steps, slot_ms, hosts=hosts, rogue_effect=self.rogue_effect)

    def rogue_effect(self, fault: Rogue, number: int) -> Effect:
        return rogue_effect(self.scenario, self.graph, self.common_policy, fault, number)

    @property
    def is_guarded(self) -> bool:
        return bool(self.scenario.policy.guard)

    @functools.cached_property
    def guard_limits(self) -> sparse.csr_array:
        if (corridor := self.scenario.corridor.levels) is None:
            raise InputError(
                f"{self.name}: policy.guard: its limits follow from the corridor's top. Give "
                "corridor.low and corridor.high."
            )
        return guard_limits(self.graph, self.laziness, corridor[1])

    @property
    def needs_regime(self) -> bool:
        return any(
            policy.needs_regime for policy in (self.common_policy, *self.own_policies.values())
        )

    @property
    def network_warnings(self) -> Iterator[str]:
        if self.needs_regime and self.scenario.network and not self.hosts.has_one_broker:
            yield (
                "this policy takes its regime from the monitor, so the network still has a centre. "
                "credit needs none"
            )

    @property
    def has_margins(self) -> bool:
        """Whether margins exist: they need a fixed graph, and a pure function of age and regime."""
        return isinstance(self.common_policy, TablePolicy) and not self.graph.trace

    @property
    def rests(self) -> bool:
        """Whether a node of a trace rests while it has no edge up."""
        return self.graph.trace is not None and self.scenario.graph.rest is not False

    @property
    def on_absence(self) -> OnAbsence | None:
        """Return what a token does about an absent neighbour, or None if it does not avoid them.

        A stay keeps the law of a Metropolis–Hastings walk among the nodes that are up.
        """
        if not self.scenario.graph.avoid_absent:
            return None
        return "skip" if self.graph.masses is None else "stay"

    @property
    def confirms(self) -> bool:
        """Whether a sender keeps a token until its neighbour has it."""
        return self.graph.keeps_failed_moves

    @property
    def watches_neighbours(self) -> bool:
        return self.confirms or bool(self.on_absence)

    @functools.cached_property
    def laziness(self) -> Floats:
        """Return the probability that a token stays, at each node."""
        common = self.scenario.graph.laziness
        return common + (1 - common) * self.graph.refusals

    @property
    def imposes_links(self) -> bool:
        """Whether the nodes of a deployment act out the links, as those of an emulation do."""
        return bool(self.scenario.links and self.scenario.links.impose)

    @functools.cached_property
    def link_ms(self) -> tuple[float, float]:
        """Return about how long a link takes over a token in free mode: on average, and at most."""
        links, size = self.graph.links, DEFAULT_PAYLOAD_BYTES * bool(self.handling)
        if file := self.scenario.tokens.payload_file:
            with contextlib.suppress(OSError, ValueError):  # A monitor does not have the file.
                size = (self.folder / file).stat().st_size
        parts = [links["latency_ms"].values] if "latency_ms" in links else []
        if "mbit_per_s" in links:
            parts.append((size + TOKEN_BYTES) / 125 / links["mbit_per_s"].values)
        jitter = links["jitter_ms"].values.max() if "jitter_ms" in links else 0.0
        return float(sum(one.mean() for one in parts)), float(
            sum(one.max() for one in parts) + jitter
        )

    @property
    def latency_pace(self) -> float:
        """Return the slots that a step takes for the simulated latency alone."""
        if not (slot_ms := self.scenario.slot_ms):
            return 1.0
        return max(1.0, ((self.scenario.timing.latency_ms or 0) + self.link_ms[0]) / slot_ms)

    @property
    def settling_window(self) -> int:
        usual = min(round(DEFAULT_SETTLING_WINDOW * self.latency_pace), MAX_SETTLING_WINDOW)
        return self.scenario.expect.settling_window or usual

    @property
    def has_memory(self) -> bool:
        return self.common_policy.has_memory

    @property
    def handling(self) -> Handling | None:
        """Return the settings for payloads as a node is told them, or None if there are none."""
        if (keys := self.scenario.payload) is None:
            return None
        given = {key: getattr(keys, key) for key in SWITCHES if keys.handler}
        arguments = keys.arguments | {key: one for key, one in given.items() if one is not None}
        limit = self.scenario.tokens.max_payload_bytes or UNSET
        return Handling(keys.handler, arguments, keys.timeout_ms, limit, keys.durable or UNSET)

    @property
    def keeps_payloads(self) -> bool:
        return bool(self.scenario.payload and self.scenario.payload.keep)

    @property
    def is_durable(self) -> bool:
        return bool(self.scenario.payload and self.scenario.payload.durable)

    @property
    def longest_call_ms(self) -> float:
        """Return how long a handler may hold up a token. A durable node's calls wait their turn."""
        payload = self.scenario.payload
        return payload.timeout_ms * (1 + self.is_durable) if payload else 0.0

    @functools.cached_property
    def first_payload(self) -> bytes:
        """Return the first payload. Its file is read only when a scenario is about to run."""
        file, handling = self.scenario.tokens.payload_file, self.handling
        if file is None or handling is None:
            return b""
        with at_key(f"{self.name}: tokens.payload_file"):
            payload = read_bytes(self.folder / file, MAX_PAYLOAD_BYTES)
            if len(payload) > handling.limit_bytes:
                raise InputError(
                    f"{file} has {len(payload):,} bytes, and the limit is "
                    f"{handling.limit_bytes:,}. Raise tokens.max_payload_bytes."
                )
        return payload

    @property
    def policy_keys(self) -> dict[str, Any]:
        """Return the policy's name, and its parameters with their defaults, for people to read."""
        table = self.scenario.policy
        if isinstance(table, CustomPolicyKeys):
            keys = {"name": table.reference, **table.arguments, "regime": table.regime}
            keys["guard"] = keys.get("guard", table.guard)
        else:
            keys = msgspec.to_builtins(replace(table, nodes={}))
            for key in [key for key, value in keys.items() if value is None]:
                keys[key] = getattr(self.common_policy, key, None)
            if isinstance(table, WacPolicyKeys) and not isinstance(table.fork_probability, tuple):
                keys["fork_age"] = DEFAULT_FORK_AGE if table.fork_age is None else table.fork_age
        keys["nodes with other keys"] = len(table.nodes) or None
        known = {key: value for key, value in keys.items() if value not in (None, {})}
        return msgspec.json.decode(msgspec.json.encode(known), type=dict)

    def policy_of(self, node: str) -> Policy:
        return self.own_policies.get(node, self.common_policy)

    def rules(self, node: str, *, with_links: bool = True) -> Rules:
        graph, trace = self.graph, self.graph.trace
        return replace(
            self.bare_rules(node),
            senders=graph.senders(node) if graph.directed else UNSET,
            contacts=Contacts(trace.period, graph.contacts(node), self.rests) if trace else UNSET,
            on_absence=self.on_absence or UNSET,
            links=links_of(graph, node) if graph.links and with_links else UNSET,
            handover="confirmed" if self.confirms else UNSET,
            guard=graph.row(self.guard_limits, node) if self.is_guarded else UNSET,
        )

    def bare_rules(self, node: str) -> Rules:
        """Return as much of a node's rules as its policy needs, which on a trace is far less."""
        graph = self.graph
        return Rules(
            name=node,
            neighbours=graph.neighbours(node),
            laziness=float(self.laziness[graph.index[node]]),
            trap_probability=self.scenario.traps.get(node),
            policy=self.policy_of(node),
            seed=self.scenario.seed,
            stationary=float(graph.stationary[graph.index[node]]),
        )

    def incidents(self, run: int = 0) -> list[Incident]:
        scenario, key = self.scenario, run_key(self.scenario.seed, run)
        hosts = self.hosts if scenario.slot_ms else None
        named = incidents(scenario.faults, self.graph, key, scenario.steps, scenario.slot_ms, hosts)
        if (adversary := scenario.adversary) is None:
            return named
        return adversary.incidents(draw(adversary, self.adversary_nodes, key)) + named

    @functools.cached_property
    def adversary_nodes(self) -> list[str]:
        """Return the nodes at which the adversary may put a trap, sorted.

        It gains nothing at a named trap that is at least as strong, so those are left out. No
        trap follows a policy, and any may flood.
        """
        if (adversary := self.scenario.adversary) is None:
            return []
        allowed = set(map(str, adversary.nodes or set(self.graph.names) - {self.start}))
        named = {} if adversary.kind == "flood" else self.scenario.traps
        if adversary.kind == "policy":
            return sorted(allowed - named.keys())
        return sorted(node for node in allowed if named.get(node, 0) < adversary.probability)

    def with_traps_at(self, placement: Placement) -> "Model":
        """Return the model with this placement among its named traps, and no adversary."""
        named = self.scenario.traps
        added = {node: max(placement.probability, named.get(node, 0)) for node in placement.nodes}
        return self.changed(traps=named | added, adversary=None)

    def check_faults(self, *, kills_broker: bool) -> None:
        """Raise if the scenario has a fault that an engine cannot carry out."""
        run = self.capabilities._replace(kills_broker=kills_broker)
        with at_key(self.name):
            admit_all(self.scenario.faults, self.graph, run)
            check_load(self.incidents() if self.scenario.slot_ms else ())

    def changed(self, **keys: Any) -> "Model":
        """Return the model with other values for some keys of its scenario.

        They must be keys that name no node and leave the policies as they are.
        """
        return dataclasses.replace(self, scenario=replace(self.scenario, **keys))

    def self_contained(self) -> Scenario:
        """Return the same scenario with its graph inline, so that it runs anywhere."""
        return with_inline(self.graph, self.scenario)
