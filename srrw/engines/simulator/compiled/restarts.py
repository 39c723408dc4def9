"""Starting a run, and starting again: a node after a crash, or a population that has died out."""

from typing import Any

from srrw.engines.simulator.compiled.hooked import ALL_NODES, RESTART, call_hook
from srrw.engines.simulator.compiled.jit import Array, jit
from srrw.engines.simulator.compiled.moves.neighbours import rested_before
from srrw.engines.simulator.compiled.state import (
    BIRTH,
    CONSERVE,
    HOOKED,
    INITIAL,
    REGENERATION,
    UP,
    ZERO,
    State,
    U,
    World,
    make_token,
    mix,
    word,
)


@jit(inline=True)
def _forget(world: World, memory: Array, node: int) -> None:
    """Empty the counts with which the rows of `memory.py` begin."""
    first, rows = node, 1
    if world.family == CONSERVE:
        first, rows = world.nodes[node].row_start, world.nodes[node].choices + 1
    for row in range(first, min(first + rows, len(memory))):
        memory[row, 0] = memory[row, 1] = memory[row, 2] = 0


@jit(inline=True)
def _reset(world: World, state: State, node: int, step: int, settings: Any) -> None:
    state.nodes[node].last_visited = step - 1
    if len(state.rests):
        state.rests[node].rested = rested_before(world.changes, node, step)[0]
    if len(state.rates):
        state.rates[node, 0] = (world.estimators[node, 2] + world.estimators[node, 3]) / 2
        state.rates[node, 1], state.rates[node, 2] = step, 0
    if len(state.levels):
        for link in range(world.guards.firsts[node], world.guards.firsts[node + 1]):
            state.levels[link, 0], state.levels[link, 1] = 0, step
    if settings is not None:
        _forget(world, state.memory, node)
        for column in range(state.numbers.shape[1]):
            state.numbers[node, column] = settings[node, column]


@jit(inline=True)
def restart(world: World, state: State, node: int, step: int) -> None:
    state.health[node].started = step
    _reset(world, state, node, step, world.settings)
    if world.family == HOOKED:
        call_hook(state, RESTART, node, step, 0, U(0))


@jit()
def begin(world: World, state: State, key: Any) -> int:
    """Undo the last run, and return the number of initial tokens."""
    progress = state.progress[0]
    for node in range(len(state.nodes) if progress.started or len(state.rests) else 0):
        state.health[node].down_by, state.health[node].crashes, state.health[node].started = (
            UP,
            0,
            0,
        )
        state.traps[node] = world.traps[node]
        state.nodes[node].quiet_below = world.nodes[node].quiet_below
    progress.started = progress.ended = progress.down = progress.links = 0
    for node in range(len(state.nodes)):
        _reset(world, state, node, 0, world.settings)
    if world.family == HOOKED:
        call_hook(state, RESTART, ALL_NODES, 0, 0, key)
    return place_initial(world, state, key)


@jit(inline=True)
def place_initial(world: World, state: State, key: Any) -> int:
    for row in range(world.initial):
        bits = word(mix(key ^ U(row)), ZERO, BIRTH)
        make_token(state.tokens, row, key, bits, ZERO + INITIAL, world.start)
    return world.initial


@jit(inline=True)
def regenerate(world: World, state: State, key: Any, step: int) -> int:
    bits = word(mix(key), step + 1, BIRTH)
    make_token(state.tokens, ZERO, key, bits, ZERO + REGENERATION, world.start)
    return 1
