"""The schedules that a `[stress]` table allows."""

from collections.abc import Iterable
from typing import NamedTuple

from srrw.errors import InputError
from srrw.model.faults.admission import admit
from srrw.model.faults.budget import FaultBudget, Kind
from srrw.model.faults.kinds import KINDS, Fault, OnHosts, OnLinks, OnNodes
from srrw.model.fields import MAX_POPULATION
from srrw.model.scenario.convert import at_key, convert
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.model.theory.traps import WalkWithTraps
from srrw.model.theory.weakness import Weakness

ON_NODES = frozenset(name for name, kind in KINDS.items() if issubclass(kind, OnNodes))
ON_EDGES = frozenset(name for name, kind in KINDS.items() if issubclass(kind, OnLinks))
ON_HOSTS = frozenset(name for name, kind in KINDS.items() if issubclass(kind, OnHosts))
DEFAULT_DELAY_SLOTS, DEFAULT_TOKENS_PER_STEP = 10, 1.0
DEFAULT_POLICIES = (
    {"name": "table", "fork_probability": 1.0},
    {"name": "table", "terminate_probability": 1.0},
)
MAX_ANCHORS = 100

Target = tuple[str, ...]
"""A node, a host, or the two ends of an edge."""


class Strike(NamedTuple):
    """A fault of any kind in one shape, so that the search can change all kinds alike."""

    at: int
    kind: Kind
    steps: int
    """0 for a shock."""
    targets: tuple[Target, ...]
    level: float
    """A shock's population, a probability, a delay, a rate, or the index of a policy."""

    @property
    def end(self) -> int:
        return self.at + self.steps

    def fault(self, slot_ms: float | None, budget: FaultBudget | None = None) -> Fault:
        table: dict[str, object] = {"kind": self.kind, "at": self.at}
        if self.kind in ON_NODES:
            table |= {"steps": self.steps, "nodes": [node for (node,) in self.targets]}
        elif self.kind in ON_EDGES:
            table |= {"steps": self.steps, "edges": self.targets}
        elif self.kind in ON_HOSTS:
            hosts = [host for (host,) in self.targets]
            table |= {"steps": self.steps} | ({"hosts": hosts} if hosts else {})
        elif self.kind != "shock":
            table["down_ms"] = self.steps * (slot_ms or 0)
        if key := KINDS[self.kind].level_key:
            table[key] = self.level
        if self.kind == "flood" and budget and budget.forged:
            table["forged"] = True
        if self.kind == "policy":
            table["policy"] = ((budget and budget.policies) or DEFAULT_POLICIES)[int(self.level)]
        fault: Fault = convert(table, Fault)
        return fault


Schedule = tuple[Strike, ...]
"""Sorted."""


def kinds_of(model: Model) -> tuple[Kind, ...]:
    """Return the kinds of fault to try, or raise if this mode's simulator lacks one asked for."""
    budget, is_free = model.scenario.stress or FaultBudget(), bool(model.scenario.slot_ms)
    allowed = [name for name, kind in KINDS.items() if is_free or kind.needs == "steps"]
    if lacking := [kind for kind in budget.kinds or () if kind not in allowed]:
        raise InputError(
            f"{model.name}: stress.kinds: the stepped model has no {lacking[0]}. Leave it out, or "
            'set timing.mode = "free".'
        )
    hosts = len(model.hosts.nodes) if model.scenario.network else 0
    needs_hosts = [name for name in allowed if KINDS[name].needs == "hosts" and hosts < 2]
    for kind in filter(needs_hosts.__contains__, budget.kinds or ()):
        raise InputError(
            f"{model.name}: stress.kinds: {kind} needs several hosts. Leave it out, or add a "
            "[network] table with hosts = 3, say."
        )
    usual = (name for name in allowed if KINDS[name].is_usual_stress and name not in needs_hosts)
    return tuple(dict.fromkeys(budget.kinds or usual))


class Space:
    """A space holds the faults that a search may try. It lists nodes and edges weakest first."""

    def __init__(self, model: Model, corridor: Levels, walk: WalkWithTraps) -> None:
        self.budget = budget = model.scenario.stress or FaultBudget()
        self.kinds, self.steps = kinds_of(model), model.scenario.steps
        self.first_step = 0
        """No fault starts before it. It is set once the warm-up is known."""
        self.graph, self._slot_ms = model.graph, model.scenario.slot_ms
        names, weakness = model.graph.names, Weakness(model.graph, walk)
        allowed = set(map(str, budget.nodes or names))

        def named(ranked: Iterable[Iterable[int]]) -> list[Target]:
            targets = (tuple(sorted(names[node] for node in one)) for one in ranked)
            return [one for one in dict.fromkeys(targets) if not allowed.isdisjoint(one)]

        special = [model.graph.index[node] for node in (*model.scenario.policy.nodes, model.start)]
        by_node = (weakness.weak_nodes, weakness.busy_nodes, weakness.cut_nodes, special)
        by_edge = (weakness.all_edges, weakness.weak_edges) if ON_EDGES & {*self.kinds} else ([],)
        self._node_rankings = [named(zip(ranked)) for ranked in by_node]
        self._edge_rankings = [named(ranked) for ranked in by_edge]
        self.nodes, self.edges = self._node_rankings[0], self._edge_rankings[0]
        self._hosts = model.hosts
        self._host_rankings: list[list[Target]] = [
            list(dict.fromkeys((self._hosts.host_of[node],) for (node,) in ranked))
            for ranked in (self._node_rankings if ON_HOSTS & {*self.kinds} else [[]])
        ]
        self.anchors = [
            Strike(one.fault.at, "shock", (one.end or 0) - one.fault.at, (), 0)
            for one in model.incidents()[:MAX_ANCHORS]
            if one.end is not None
        ]
        """The times of the scenario's own faults."""
        cap = model.scenario.tokens.max_population or MAX_POPULATION
        self.max_shock = budget.max_shock or max(
            budget.min_shock, min(2 * corridor[1], (corridor[1] + cap) // 2)
        )
        with at_key(f"{model.name}: stress"):
            for fault in self.worst_faults:
                admit(fault, self.graph, model.capabilities._replace(max_population=cap))

    def targets(self, kind: Kind) -> list[Target]:
        return self._rankings_of(kind)[0]

    def rankings(self, kind: Kind) -> list[list[Target]]:
        """Return the targets in several orders, each of which is best against some graphs."""
        return [*filter(None, self._rankings_of(kind))] if self.targets(kind) else [[]]

    def _rankings_of(self, kind: Kind) -> list[list[Target]]:
        if kind in ON_HOSTS and not (kind == "broker_pause" and self._hosts.has_one_broker):
            return self._host_rankings
        return (
            self._node_rankings
            if kind in ON_NODES
            else self._edge_rankings
            if kind in ON_EDGES
            else [[]]
        )

    def max_targets(self, kind: Kind) -> int:
        """Return how many targets a fault may have. A partition of all would cut nothing."""
        budget, targets = self.budget, len(self.targets(kind))
        if kind in ON_HOSTS:
            return min(budget.max_hosts, targets, len(self._hosts.nodes) - 1)
        return min(
            budget.max_nodes, targets, len(self.graph.names) - 1 if kind == "partition" else targets
        )

    def max_steps(self, kind: Kind) -> int:
        return 0 if kind == "shock" else min(self.budget.max_steps, self.steps)

    def levels(self, kind: Kind) -> tuple[float, ...]:
        """Return the extreme levels of this kind, which are all that the search tries."""
        budget = self.budget
        if kind == "shock":
            return budget.min_shock, self.max_shock
        if kind == "clock":
            return budget.max_rate, 1 / budget.max_rate
        if kind == "flood":
            return (budget.max_tokens_per_step or DEFAULT_TOKENS_PER_STEP,)
        if kind == "policy":
            return tuple(range(len(budget.policies or DEFAULT_POLICIES)))
        if kind == "delay":
            return (budget.max_delay_ms or DEFAULT_DELAY_SLOTS * (self._slot_ms or 0),)
        return (budget.max_probability,) if KINDS[kind].level_key else (0,)

    def mildest(self, kind: Kind) -> Strike:
        steps, targets = min(1, self.max_steps(kind)), tuple(self.targets(kind)[:1])
        return Strike(0, kind, steps, targets, self.levels(kind)[0])

    def schedule(self, strikes: list[Strike]) -> Schedule:
        """Make a schedule of these strikes, with each moved into the run."""
        moved = (
            one._replace(
                at=min(max(one.at, self.first_step), self.steps - 1),
                targets=tuple(sorted(set(one.targets))),
            )
            for one in strikes
        )
        return tuple(sorted(set(moved)))

    @property
    def worst_faults(self) -> tuple[Fault, ...]:
        """Return one fault of each kind at its highest level, and one of each policy."""
        return tuple(
            self.mildest(kind)._replace(level=level).fault(self._slot_ms, self.budget)
            for kind in self.kinds
            for level in (self.levels(kind) if kind == "policy" else [max(self.levels(kind))])
        )
