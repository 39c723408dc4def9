"""A model as the arrays that the compiled step reads."""

import numpy as np
from msgspec.structs import astuple

from controller_policies import Census, Conserve, LocalRegime, Regime, TablePolicy
from controller_policies.translation.program import Translated
from node_daemon.core.checked_policy import CheckedPolicy
from node_daemon.core.randomness import node_id
from srrw.engines.simulator.compiled import hooked
from srrw.engines.simulator.compiled import state as layout
from srrw.engines.simulator.compiled.jit import Array, jit
from srrw.engines.simulator.compiled.memory import new_memory
from srrw.engines.simulator.compiled.moves.arrays import build_changes, build_guards, build_losses
from srrw.engines.simulator.compiled.state import State, World
from srrw.errors import InputError
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.code.user_code import is_translated, nodes_that_idle
from srrw.model.scenario.model import Model

_NEVER = 2**31 - 1

MANY_EDGES = 2000
"""For fewer, compiling a loop over them costs more than it saves."""

_compiled_thresholds = jit(entry=True, quick=True)(layout.to_thresholds)

MAX_CENSUS_NODES = 20_000
"""For `census`, each thread reserves 20 kB a node. On larger graphs it runs as a plain class."""

MAX_POLICY_NUMBERS = 1 << 27
"""The most numbers that a `@compiled` policy may keep over all nodes. Each thread has a copy."""


def family_of(model: Model) -> int:
    policy = model.common_policy
    if isinstance(policy, Census) and len(model.graph.names) <= MAX_CENSUS_NODES:
        return layout.CENSUS
    if isinstance(policy, Conserve):
        return layout.CONSERVE
    return layout.HOOKED if model.has_memory else layout.TABLE


def build_world(model: Model, spec: RunSpec) -> World:
    graph, scenario = model.graph, model.scenario
    order = np.array(graph.by_name)
    matrix = graph.move_weights[order][:, order].tocsr()
    matrix.sort_indices()
    size, row_starts = len(order), matrix.indptr[:-1]
    starts = (matrix.indptr + np.arange(size + 1)).astype(np.int64)
    nodes = np.zeros(size, layout.NODE)
    nodes["row_start"] = starts[:-1]
    nodes["choices"] = np.diff(matrix.indptr)

    rank = np.argsort(order)
    family, kinds = family_of(model), np.zeros(size, np.int32)
    policies = {} if family == layout.HOOKED else {model.common_policy: 0}
    for name, policy in model.own_policies.items() if policies else ():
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
    by_regime = np.reshape(quiet or [0] * 3 * max(1, len(policies)), (-1, 3)) * (not local)
    nodes["quiet_below"] = by_regime.min(axis=1)[kinds]

    trap_probabilities = np.full(size, layout.HONEST)
    traps = rank[[graph.index[name] for name in scenario.traps]]
    trap_probabilities[traps] = list(scenario.traps.values())
    nodes["quiet_below"][traps] = layout.NEVER_QUIET
    estimators = _estimators(local, kinds, graph.stationary[order])
    settings, note_rows = None, 1
    if family == layout.HOOKED:
        settings, note_rows = _first_numbers(model)
    elif family != layout.TABLE:
        fields = np.array([astuple(policy) for policy in policies], float)
        settings = np.column_stack([graph.stationary[order], fields[kinds]])
    idlers = [
        (rank[graph.index[name]], model.policy_of(name).first_idle_age, node_id(name))
        for name in nodes_that_idle(model)
    ]
    switch_low, switch_high = spec.switch or (0, _NEVER)
    thresholds = np.insert(matrix.data, row_starts, 0.0)
    changes = build_changes(model, thresholds)
    add_up = layout.to_thresholds if len(thresholds) < MANY_EDGES else _compiled_thresholds
    add_up(starts, thresholds, model.laziness[order])
    return World(
        nodes=nodes,
        quieter=(by_regime - by_regime.min(axis=1, keepdims=True)).min(axis=0),
        kinds=kinds,
        # Whole weights add up without rounding, so the shortcut's margin covers all the error.
        is_unweighted=bool((graph.weights == 1).all())
        and graph.masses is None
        and scenario.graph.laziness < 0.99,
        destinations=np.insert(matrix.indices, row_starts, np.arange(size)).astype(np.uint32),
        thresholds=thresholds,
        traps=trap_probabilities,
        rules=np.array([row for rule in rules for row in rule], dtype=float).reshape(-1, 3),
        rule_starts=np.cumsum([0, *map(len, rules)]),
        estimators=estimators,
        family=family,
        settings=settings,
        note_rows=note_rows,
        idlers=np.array(idlers, np.uint64).reshape(-1, 3),
        changes=changes,
        losses=build_losses(graph),
        guards=build_guards(model),
        confirms=model.confirms,
        laziness=scenario.graph.laziness,
        start=int(rank[graph.index[model.start]]),
        initial=scenario.tokens.initial,
        regenerate=spec.regenerate,
        switch_low=switch_low,
        switch_high=switch_high,
        max_population=spec.max_population,
    )


def new_state(world: World, *, is_logged: bool = False) -> State:
    size, room = len(world.nodes), 2 * world.max_population + len(world.idlers) + 32
    links, fields = len(world.guards.limits), layout.NOTE + world.note_rows
    if world.family == layout.TABLE:
        fields = layout.NOTE if links else layout.SENDER
    is_hooked = world.family == layout.HOOKED
    return State(
        nodes=world.nodes.copy(),
        tokens=np.empty((fields, room), np.uint64),
        words=np.empty(room, np.uint64),
        busy=np.empty(room, np.uint32),
        live=np.zeros(16, np.int64),  # Padded, so that two threads share no cache line.
        rates=np.zeros((len(world.estimators), 3)),
        memory=new_memory(world),
        numbers=world.settings.copy() if is_hooked else np.zeros((0, 0)),
        calls=np.empty((hooked.CALL_ROWS * is_hooked, room), np.int64),
        traps=world.traps.copy(),
        health=np.full(size, np.array((layout.UP, 0, 0, 0), layout.HEALTH)),
        # A step loses at most three times the cap, and the log is emptied once it has passed it.
        losses=np.empty((4 * world.max_population if is_logged else 0, 2), np.int64),
        progress=np.zeros(2, layout.PROGRESS),
        node_counts=np.zeros((size if is_logged else 0, 2), np.int64),
        block=np.empty(256, layout.STEP),
        odds=np.zeros(4, layout.ODDS),
        rests=np.zeros(size if len(world.changes.wakings) else 0, layout.REST),
        reachable=np.empty(world.nodes["choices"].max(), np.int64),
        levels=np.zeros((links, 2)),
    )


def _first_numbers(model: Model) -> tuple[Array, int]:
    """Return each node's first numbers under a `@compiled` policy, and how many a token has."""
    size = len(model.graph.names)
    numbers, note_rows = np.zeros((size, 0)), 0
    for row, node in enumerate(model.graph.by_name if is_translated(model) else ()):
        controller = CheckedPolicy(model.bare_rules(model.graph.names[node])).controller
        assert isinstance(controller, Translated)
        own, note_rows = controller.numbers, len(controller.program.token)
        if size * len(own) > MAX_POLICY_NUMBERS:
            raise InputError(
                f"{model.name}: the kernel has room for {MAX_POLICY_NUMBERS // size:,} numbers at "
                f"each of these nodes, and the policy has {len(own):,}. Keep fewer, or write it "
                "as a plain class."
            )
        if len(own) > numbers.shape[1]:
            numbers = np.pad(numbers, ((0, 0), (0, len(own) - numbers.shape[1])))
        numbers[row, : len(own)] = own
    return numbers, note_rows


def _rule(table: TablePolicy, regime: Regime) -> list[tuple[int, float, float]]:
    return [(age, *table.odds(age, regime)) for age in sorted({1, *table.thresholds()} - {0})]


def _estimators(policies: list[LocalRegime], kinds: Array, stationary: Array) -> Array:
    if not policies:
        return np.zeros((0, 4))
    horizon, low, high = np.array(
        [(one.horizon, one.switch_low, one.switch_high) for one in policies]
    )[kinds].T
    return np.column_stack([1 - 1 / horizon, 1 / (horizon * stationary), low, high])
