"""A certificate's runs of a table on a fixed graph with perfect links.

Most first runs need only these. They use a part of the step, which compiles in a sixth of the time.
"""

from typing import Any

from srrw.engines.simulator.compiled.faults import insert
from srrw.engines.simulator.compiled.jit import Array, jit
from srrw.engines.simulator.compiled.restarts import place_initial, regenerate
from srrw.engines.simulator.compiled.state import TABLE, ZERO, State, World
from srrw.engines.simulator.compiled.step import take_edges, visit_by_table

_UNUSED_OF_WORLD: dict[str, Any] = dict.fromkeys(
    ("nodes", "traps", "estimators", "idlers", "changes", "losses", "guards")
)
_UNUSED_OF_STATE: dict[str, Any] = dict.fromkeys(
    (
        "live",
        "rates",
        "memory",
        "numbers",
        "calls",
        "losses",
        "progress",
        "rests",
        "reachable",
        "levels",
    )
)
"""Each array that is passed adds to the time to compile."""


def is_plain(world: World) -> bool:
    extras = world.estimators, world.losses.highest, world.guards.limits
    return world.family == TABLE and not (world.changes.period or any(map(len, extras)))


def population_paths(
    world: World,
    state: State,
    keys: Array,
    spread: int,
    paths: Array,
    runs: Array,
    allowance: Array,
) -> None:
    """Do what `runs.population_paths` does, with a shock at step 0 up to `spread` tokens."""
    lean = world._replace(**_UNUSED_OF_WORLD), state._replace(**_UNUSED_OF_STATE)
    _plain_paths(*lean, keys, min(spread, world.max_population), paths, runs, allowance)


@jit(entry=True, quick=True)
def _plain_paths(
    world: World,
    state: State,
    keys: Array,
    spread: int,
    paths: Array,
    runs: Array,
    allowance: Array,
) -> None:
    totals, steps = state.block[0], paths.shape[1] - 1
    totals.refused = 0
    for index in range(len(keys)):
        key, run = keys[index], runs[index]
        for node in range(len(state.nodes)):
            state.nodes[node].last_visited = -1
        count = insert(state, place_initial(world, state, key), spread, key, ZERO)
        for step in range(steps):
            if count > world.max_population:
                break
            if step % len(state.block) == 0 and run.token_steps > allowance[0]:
                break
            paths[index, step], totals.forks = count, 0
            run.steps, run.token_steps = step + 1, run.token_steps + count
            count = visit_by_table(world, state, key, count, step, totals, None)
            take_edges(world, state, count, step)
            if step == steps // 2:
                run.forks = run.regenerations = 0
            run.forks += totals.forks
            if count == 0 and world.regenerate:
                count = regenerate(world, state, key, step)
                run.regenerations += 1
        paths[index, run.steps] = count
