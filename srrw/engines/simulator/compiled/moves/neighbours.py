"""Traces and absent neighbours in the compiled step."""

from typing import Any

import numpy as np

from srrw.engines.simulator.compiled.jit import Array, jit
from srrw.engines.simulator.compiled.state import (
    DETOUR,
    GO,
    STAY,
    UP,
    Changes,
    State,
    U,
    World,
    uniform,
)


@jit(inline=True)
def can_change(world: World, state: State) -> bool:
    changes = world.changes
    return bool(changes.period > 0 or (changes.on_absence != GO and state.progress[0].down > 0))


@jit(inline=True)
def _begun(spans: Array, first: Any, stop: Any, step: int) -> Any:
    """Return the index after the last of these spans that starts by this step."""
    while first < stop:
        middle = (first + stop) >> 1
        first, stop = (middle + 1, stop) if spans[middle].start <= step else (first, middle)
    return first


@jit(inline=True)
def _list_edges_up(changes: Changes, node: Any, step: int, edges: Array) -> int:
    """List the node's edges that are up in `edges`, by neighbour, and return their number."""
    step, first, found = step % changes.period, changes.first_pieces[node], 0
    at = _begun(changes.pieces, first, changes.first_pieces[node + 1], step) - 1
    while at >= first and changes.pieces[at].latest_end > step:
        if changes.pieces[at].end > step:
            place = found
            while place and edges[place - 1] > changes.pieces[at].edge:
                edges[place] = edges[place - 1]
                place -= 1
            edges[place] = changes.pieces[at].edge
            found += 1
        at -= 1
    return found


@jit(inline=True)
def _is_absent(world: World, state: State, edge: Any) -> bool:
    is_down = state.health[world.destinations[edge]].down_by != UP
    return bool(is_down and world.changes.on_absence != GO)


@jit(inline=True)
def detour(world: World, state: State, node: int, edge: int, stream: Any, step: int) -> int:
    """Return the edge that a token takes, which is the one it picked unless that cannot be used."""
    changes, edges, own = world.changes, state.reachable, np.int64(state.nodes[node].row_start)
    if edge == own or not (changes.period or _is_absent(world, state, edge)):
        return edge
    if changes.on_absence == STAY:
        return int(own)
    listed = int(state.nodes[node].choices)
    if changes.period:
        listed = _list_edges_up(changes, node, step, edges)
    found, total = 0, 0.0
    for index in range(listed):
        one = edges[index] if changes.period else own + 1 + index
        if not _is_absent(world, state, one):
            edges[found] = one
            found, total = found + 1, total + changes.weights[one]
    point, total = uniform(stream, step, DETOUR) * total, 0.0
    for index in range(found):
        total += changes.weights[edges[index]]
        if point < total or index == found - 1:
            return int(edges[index])
    return int(own)


@jit()
def take_detours(world: World, state: State, count: int, step: int) -> None:
    """Redirect the tokens that have picked an edge that they cannot use.

    Call it after the moves, which leave each token's edge in `words` and its source in `busy`.
    """
    for row in range(count):
        node, picked = np.int64(state.busy[row]), np.int64(state.words[row])
        edge = detour(world, state, int(node), int(picked), state.tokens[1, row], step)
        state.tokens[2, row], state.words[row] = world.destinations[U(edge)], edge


@jit(inline=True)
def rested_before(changes: Changes, node: Any, step: int) -> tuple[int, bool]:
    """Return the node's steps of rest before this one, and whether it rests in this one."""
    first, stop = changes.first_wakings[node], changes.first_wakings[node + 1]
    periods, within = step // changes.period, step % changes.period
    rested = step - periods * changes.wakings[stop - 1].awake_after
    at = _begun(changes.wakings, first, stop, within) - 1
    if at < first:
        return rested, True
    waking = changes.wakings[at]
    return rested - waking.awake_after + max(0, waking.end - within), waking.end <= within


@jit(inline=True)
def _nodes_in_use(world: World, state: State, index: int, count: int) -> int:
    """Return the node at `index` in a list of the tokens' nodes followed by the idlers."""
    return int(
        np.int64(state.tokens[2, index] if index < count else world.idlers[index - count, 0])
    )


@jit()
def lie_down(world: World, state: State, count: int, step: int) -> None:
    """Move the nodes' times on by their rests. For this step, a resting node acts as a trap that
    lets every token pass, and having no edge up, it keeps them."""
    for index in range(count + len(world.idlers)):
        node = _nodes_in_use(world, state, index, count)
        rest = state.rests[node]
        if rest.is_resting:
            continue
        rested, rest.is_resting = rested_before(world.changes, node, step)
        state.nodes[node].last_visited += rested - rest.rested
        state.health[node].started += rested - rest.rested
        if len(state.rates):
            state.rates[node, 1] += rested - rest.rested
        rest.rested = rested
        if rest.is_resting:
            rest.last_visited, rest.trap = state.nodes[node].last_visited, state.traps[node]
            state.traps[node] = 0.0


@jit()
def get_up(world: World, state: State, count: int) -> None:
    for index in range(count + len(world.idlers)):
        node = _nodes_in_use(world, state, index, count)
        rest = state.rests[node]
        if rest.is_resting:
            rest.is_resting = False
            state.nodes[node].last_visited, state.traps[node] = rest.last_visited, rest.trap
