"""The compiled step for `census` and `conserve`, which it restates.

Their nodes remember earlier visits, so tokens visit and move one at a time, in the order of their
ids, as at a real node.
"""

from typing import Any

import numpy as np

from controller_policies.census import MAX_RETURNS, MAX_TOKENS, MIN_RETURNS
from controller_policies.conserve import MAX_OWED, MAX_PULL, TOLERANCE, is_trap_after
from srrw.engines.simulator.compiled.faults import Faults
from srrw.engines.simulator.compiled.jit import Array, jit
from srrw.engines.simulator.compiled.moves.handovers import turn_back
from srrw.engines.simulator.compiled.moves.neighbours import can_change, detour
from srrw.engines.simulator.compiled.outcomes import add_copies, ends, latest_copy
from srrw.engines.simulator.compiled.state import (
    CENSUS,
    CONSERVE,
    MOVE,
    NOTE,
    OUTCOME,
    SENDER,
    State,
    U,
    World,
    as_bits,
    as_float,
    bisect,
    copy_token,
    sort_by_id,
    uniform,
)

# `census` has a row of whole numbers for each node. Three counts come first. Then come the tokens
# seen and their last steps, both oldest first, and the return times, as a ring and sorted.
_SEEN, _RETURNS, _NEXT_RETURN, _IDS = range(4)
_LAST_STEPS = _IDS + MAX_TOKENS
_RING = _LAST_STEPS + MAX_TOKENS
_SORTED = _RING + MAX_RETURNS

# `conserve` has a row for each entry of `World.destinations`. That of a stay holds what is owed.
# The counts of tokens sent and received are floats' bits.
_SENT, _RECEIVED, _SWALLOWS = range(3)
_OWED = 0

_is_trap_after = jit(inline=True)(is_trap_after)


def new_memory(world: World) -> Array:
    if world.family == CENSUS:
        return np.zeros((len(world.nodes), _SORTED + MAX_RETURNS), np.int64)
    return np.zeros((len(world.destinations) if world.family == CONSERVE else 0, 3), np.int64)


@jit(inline=True)
def _count_up_to(values: Array, first: int, count: int, limit: Any) -> int:
    """Return how many of the `count` sorted values from `first` are at most `limit`.

    There is no branch to mispredict, and an unsigned index needs no check for being negative.
    """
    below = 0
    while count > 1:
        half = count >> 1
        below += half * (values[U(first + below + half - 1)] <= limit)
        count -= half
    return below + count * int(values[U(first + below)] <= limit)


@jit(inline=True)
def _remove(values: Array, at: int, stop: int) -> None:
    for index in range(at, stop - 1):
        values[U(index)] = values[U(index + 1)]


@jit(inline=True)
def _learn(known: Array, steps: int) -> None:
    """Store a new return time, in place of the oldest if there is no room, and sort it in."""
    count, slot = known[_RETURNS], _RING + known[_NEXT_RETURN]
    free, at = count, _count_up_to(known, _SORTED, count, steps)
    if count == MAX_RETURNS:
        free = _count_up_to(known, _SORTED, count, known[slot]) - 1
    if free < at:
        _remove(known, _SORTED + free, _SORTED + at)
        at -= 1
    for index in range(_SORTED + free, _SORTED + at, -1):
        known[U(index)] = known[U(index - 1)]
    known[_SORTED + at] = known[slot] = steps
    known[_RETURNS] = min(count + 1, MAX_RETURNS)
    known[_NEXT_RETURN] = (known[_NEXT_RETURN] + 1) % MAX_RETURNS


@jit(inline=True)
def _estimate_is_below(known: Array, step: int, level: float) -> bool:
    returns, longer = known[_RETURNS], 0
    for index in range(known[_SEEN] - 1, -1, -1):
        away = step - known[_LAST_STEPS + index]
        if away >= known[_SORTED + returns - 1] or 1 + 2 * longer / returns >= level:
            break
        longer += returns - _count_up_to(known, _SORTED, returns, away)
    return bool(1 + 2 * longer / returns < level)


@jit(inline=True)
def _forget_token(known: Array, index: int) -> None:
    _remove(known, _IDS + index, _IDS + known[_SEEN])
    _remove(known, _LAST_STEPS + index, _LAST_STEPS + known[_SEEN])
    known[_SEEN] -= 1


@jit()
def _is_scarce(known: Array, token: Any, is_news: bool, step: int, fork_below: float) -> bool:
    """Record a visit under `census`, and say whether the node finds tokens scarce."""
    for index in range(known[_SEEN] - 1, -1, -1):
        if known[_IDS + index] == token:
            if is_news:
                _learn(known, step - known[_LAST_STEPS + index])
            _forget_token(known, index)
            break
    scarce = (
        is_news and known[_RETURNS] >= MIN_RETURNS and _estimate_is_below(known, step, fork_below)
    )
    if known[_SEEN] == MAX_TOKENS:
        _forget_token(known, 0)
    known[_IDS + known[_SEEN]], known[_LAST_STEPS + known[_SEEN]] = token, step
    known[_SEEN] += 1
    return scarce


@jit(inline=True)
def _count(edge: Array, column: int) -> bool:
    sent, received, swallows = _is_trap_after(
        as_float(edge[_SENT]) + (column == _SENT),
        as_float(edge[_RECEIVED]) + (column == _RECEIVED),
        edge[_SWALLOWS] > 0,
    )
    edge[_SENT], edge[_RECEIVED] = as_bits(sent), as_bits(received)
    edge[_SWALLOWS] = swallows
    return swallows


@jit(inline=True)
def _conserve(world: World, state: State, row: int, age: Any, draw: float) -> tuple[float, float]:
    """Record a visit under `conserve`, and return its chances of a fork and of an ending."""
    tokens, memory, node = state.tokens, state.memory, state.tokens[2, row]
    stationary, target = world.settings[node, 0], world.settings[node, 1]
    gain, horizon = world.settings[node, 2], world.settings[node, 3]
    own, sender = state.nodes[node].row_start, np.int64(tokens[SENDER, row]) - 1
    if sender >= 0:
        edge = own + _count_up_to(world.destinations, own + 1, state.nodes[node].choices, sender)
        memory[own, _OWED] -= _count(memory[edge], _RECEIVED)
    scarcity = as_float(tokens[NOTE, row])
    scarcity = scarcity if 1e-9 < scarcity < 1e9 else 1.0
    scarcity += (age * stationary * target - scarcity) / horizon
    error = (scarcity - 1 / scarcity) / 2
    pull = min(MAX_PULL, gain * max(0.0, abs(error) - TOLERANCE) ** 2)
    fork, ending = pull * (error > 0), pull * (error <= 0)
    owed = memory[own, _OWED]
    if owed:
        fork, ending = 1.0 * (owed > 0), 1.0 * (owed < 0)
        memory[own, _OWED] = owed - np.sign(owed)
    elif draw < fork:
        scarcity = 1 / (0.3 / scarcity + 0.7)
    tokens[NOTE, row] = as_bits(scarcity)
    return fork, ending


@jit(inline=True)
def _odds(world: World, state: State, row: int, step: int, draw: float) -> tuple[float, float]:
    tokens, node = state.tokens, state.tokens[2, row]
    if state.traps[node] >= 0:
        return 0.0, state.traps[node]
    if world.family == CONSERVE:
        return _conserve(world, state, row, np.int64(state.words[row]), draw)
    known, token = state.memory[node], np.int64(tokens[0, row])
    time = step - state.health[node].started
    scarce = _is_scarce(known, token, tokens[SENDER, row] > 0, time, world.settings[node, 1])
    return world.settings[node, 2] * scarce, 0.0


@jit(inline=True)
def _pick(world: World, state: State, row: int, step: int) -> Any:
    tokens, node = state.tokens, state.tokens[2, row]
    own, choices = U(state.nodes[node].row_start), U(state.nodes[node].choices)
    edge = bisect(world.thresholds, own, own + choices, uniform(tokens[1, row], step, MOVE))
    if can_change(world, state):
        edge = U(
            detour(world, state, int(np.int64(node)), int(np.int64(edge)), tokens[1, row], step)
        )
    return edge


@jit(inline=True)
def _take(world: World, state: State, row: int, node: Any, edge: Any) -> None:
    tokens, own = state.tokens, U(state.nodes[node].row_start)
    tokens[2, row] = world.destinations[edge]
    tokens[SENDER, row] = node + U(1) if edge != own else U(0)
    learns = world.family == CONSERVE and state.traps[node] < 0 and world.settings[node, 4] > 0
    if learns and edge != own and _count(state.memory[edge], _SENT):
        state.memory[own, _OWED] = min(state.memory[own, _OWED] + 1, MAX_OWED)


@jit()
def _move(world: World, state: State, row: int, step: int) -> None:
    _take(world, state, row, state.tokens[2, row], _pick(world, state, row, step))


@jit()
def _hand_over(world: World, state: State, faults: Faults, key: Any, row: int, step: int) -> None:
    """Make a confirmed move. It is apart from `_move`, which more arguments would slow down."""
    node, edge = state.tokens[2, row], _pick(world, state, row, step)
    state.tokens[2, row], state.words[row], state.busy[row] = world.destinations[edge], edge, node
    turn_back(world, state, faults, key, row, row + 1, step)
    is_back = state.tokens[2, row] == node
    _take(world, state, row, node, U(state.nodes[node].row_start) if is_back else edge)


@jit()
def visit_in_order(
    world: World, state: State, faults: Faults, key: Any, count: int, step: int, totals: Any
) -> int:
    """Give every token its outcome and its move, and return how many go on."""
    nodes, tokens, kept = state.nodes, state.tokens, 0
    sort_by_id(tokens, count)
    for row in range(count):  # All tokens of a step see the ages from before it.
        state.words[row] = step - nodes[tokens[2, row]].last_visited
    for row in range(count):
        node, draw = tokens[2, row], uniform(tokens[1, row], step, OUTCOME)
        nodes[node].last_visited = step
        fork, ending = _odds(world, state, row, step, draw)
        if ends(state, key, row, step, totals, draw, fork, ending):
            continue
        for index in range(1 + (draw < fork)):
            mover = latest_copy(state, totals) if index else row
            if world.confirms:
                _hand_over(world, state, faults, key, mover, step)
            else:
                _move(world, state, mover, step)
        copy_token(tokens, row, kept)
        kept += 1
    count = add_copies(state, kept, totals)
    for row in range(count):
        state.busy[row] = tokens[SENDER, row] - U(1) if tokens[SENDER, row] else tokens[2, row]
    for row in range(count if len(world.losses.highest) else 0):
        own, choices = nodes[state.busy[row]].row_start, nodes[state.busy[row]].choices
        beyond = _count_up_to(world.destinations, own + 1, choices, np.int64(tokens[2, row]))
        state.words[row] = own + beyond * (tokens[SENDER, row] > 0)
    return count
