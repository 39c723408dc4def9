"""A model as the arrays that the compiled step reads."""

from collections.abc import Iterable

import numpy as np
from msgspec.structs import astuple

from controller_policies import Census, Conserve, LocalRegime, Regime, TablePolicy
from srrw.faults.kinds import Fault, Shock
from srrw.plan.run_spec import RunSpec
from srrw.scenario.model import Model
from srrw.simulator.compiled import state as layout
from srrw.simulator.compiled.jit import Array
from srrw.simulator.compiled.memory import new_memory
from srrw.simulator.compiled.state import State, World

_NEVER = 2**31 - 1
_FAMILIES: dict[type, int] = {Census: layout.CENSUS, Conserve: layout.CONSERVE}


def build_world(model: Model, spec: RunSpec) -> World:
    graph, scenario = model.graph, model.scenario
    order = np.array(graph.by_name)
    matrix = graph.adjacency[order][:, order].tocsr()
    matrix.sort_indices()
    size, row_starts = len(order), matrix.indptr[:-1]
    starts = (matrix.indptr + np.arange(size + 1)).astype(np.int64)
    nodes = np.zeros((size, 4), np.int32)
    nodes[:, layout.ROW_START] = starts[:-1]
    nodes[:, layout.CHOICES] = np.diff(matrix.indptr)

    rank = np.argsort(order)
    policies = {model.common_policy: 0}
    kinds = np.zeros(size, np.int32)
    for name, policy in model.own_policies.items():
        kinds[rank[graph.index[name]]] = policies.setdefault(policy, len(policies))
    local = [policy for policy in policies if isinstance(policy, LocalRegime)]
    tables = [one.table if isinstance(one, LocalRegime) else one for one in policies]
    rules = [
        _rule(table, regime)
        for table in tables
        if isinstance(table, TablePolicy)
        for regime in Regime
    ]
    quiet = [next((age for age, *odds in rule if any(odds)), _NEVER) for rule in rules]
    # A local regime has to see every visit.
    by_regime = np.reshape(quiet or [0] * 3 * len(policies), (-1, 3)) * (not local)
    nodes[:, layout.QUIET_BELOW] = by_regime.min(axis=1)[kinds]

    trap_probabilities, traps = np.zeros(size), rank[[graph.index[name] for name in scenario.traps]]
    trap_probabilities[traps] = list(scenario.traps.values())
    nodes[traps, layout.QUIET_BELOW] = 0
    estimators = _estimators(local, kinds, graph.stationary[order])
    family = _FAMILIES.get(type(model.common_policy), layout.TABLE)
    settings = None
    if family != layout.TABLE:
        fields = np.array([astuple(policy) for policy in policies], float)
        settings = np.column_stack([graph.stationary[order], fields[kinds]])
    kinds[traps] = layout.TRAP
    switch_low, switch_high = spec.switch or (0, _NEVER)
    thresholds = np.insert(matrix.data, row_starts, 0.0)
    layout.to_thresholds(starts, thresholds, scenario.graph.laziness)
    return World(
        nodes=nodes,
        quieter=(by_regime - by_regime.min(axis=1, keepdims=True)).min(axis=0),
        kinds=kinds,
        # Whole weights add up without rounding, so the shortcut's margin covers all the error.
        is_unweighted=bool((graph.weights == 1).all()) and scenario.graph.laziness < 0.99,
        destinations=np.insert(matrix.indices, row_starts, np.arange(size)).astype(np.uint32),
        thresholds=thresholds,
        trap_probabilities=trap_probabilities,
        rules=np.array([row for rule in rules for row in rule], dtype=float).reshape(-1, 3),
        rule_starts=np.cumsum([0, *map(len, rules)]),
        estimators=estimators,
        family=family,
        settings=settings,
        laziness=scenario.graph.laziness,
        start=int(rank[graph.index[model.start]]),
        initial=scenario.tokens.initial,
        regenerate=spec.regenerate,
        switch_low=switch_low,
        switch_high=switch_high,
        max_population=spec.max_population,
    )


def new_state(world: World, *, counts_nodes: bool = False) -> State:
    size, room = len(world.nodes), 2 * world.max_population + 32
    return State(
        nodes=world.nodes.copy(),
        tokens=np.empty((3 if world.family == layout.TABLE else 5, room), np.uint64),
        words=np.empty(room, np.uint64),
        busy=np.empty(room, np.uint32),
        live=np.zeros(16, np.int64),  # Padded, so that two threads share no cache line.
        rates=np.zeros((len(world.estimators), 3)),
        memory=new_memory(world),
        node_counts=np.zeros((size if counts_nodes else 0, 2), np.int64),
        block=np.empty(256, layout.STEP),
        odds=np.zeros(4, layout.ODDS),
    )


def shock_rows(faults: Iterable[Fault]) -> Array:
    rows = [(fault.at, fault.to, -1, -1, -1, -1) for fault in faults if isinstance(fault, Shock)]
    return np.array(rows, np.int64).reshape(-1, 6)


def _rule(table: TablePolicy, regime: Regime) -> list[tuple[int, float, float]]:
    return [(age, *table.odds(age, regime)) for age in sorted({1, *table.thresholds()} - {0})]


def _estimators(policies: list[LocalRegime], kinds: Array, stationary: Array) -> Array:
    if not policies:
        return np.zeros((0, 4))
    horizon, low, high = np.array(
        [(one.horizon, one.switch_low, one.switch_high) for one in policies]
    )[kinds].T
    return np.column_stack([1 - 1 / horizon, 1 / (horizon * stationary), low, high])
