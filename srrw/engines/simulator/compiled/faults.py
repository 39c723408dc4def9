"""Faults in the compiled step. It restates `faults.timeline` and a node's link faults."""

from typing import Any, NamedTuple

import numpy as np

from srrw.engines.simulator.compiled.jit import Array, jit, record
from srrw.engines.simulator.compiled.restarts import restart
from srrw.engines.simulator.compiled.state import (
    BIRTH,
    DROP,
    DUPLICATE,
    INSERTED,
    NEVER_QUIET,
    PLACE,
    REMOVE,
    UP,
    ZERO,
    State,
    U,
    World,
    as_float,
    copy_token,
    derive,
    make_token,
    mix,
    uniform,
    word,
)

SHOCK, SHOCK_BY, CRASH, TRAP, PARTITION, DROPS, DUPLICATES = range(7)
NEVER = 2**62

INCIDENT = record(
    *("number", "kind", "at", "end", "value", "first", "stop", "group_end"),
    *("lost", "lowest", "highest", "recovered_at", "outside_until", "settled_at"),
    *("ending", "link", "watched"),
)
"""`value` is a shock's number, 1 for a partition one way, or a probability's bits. Its members go
from `first` to `stop`.
`group_end` is the end of all faults of its name, or -1 if another stands for them. The fields of
`Episode` follow. The last three columns are lists of rows: all by their end, the link faults in
force, and those that have not settled."""


class Faults(NamedTuple):
    incidents: Array
    """In order of time."""
    members: Array
    """Each incident's nodes, or the directions of its edges as u × nodes + v, sorted."""


@jit(inline=True)
def _has(members: Array, incident: Any, member: Any) -> bool:
    low, high = incident.first, incident.stop
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if members[middle] < member else (low, middle)
    return bool(low < incident.stop and members[low] == member)


@jit()
def _latest(faults: Faults, started: int, kind: int, node: int, step: int) -> int:
    """Return the index of the last incident of this kind in force at the node, or -1."""
    for index in range(started - 1, -1, -1):
        incident = faults.incidents[index]
        if incident.kind == kind and incident.end > step and _has(faults.members, incident, node):
            return index
    return -1


@jit(inline=True)
def _start(state: State, faults: Faults, index: int) -> None:
    incident, progress = faults.incidents[index], state.progress[0]
    if incident.kind >= PARTITION:
        faults.incidents[progress.links].link = index
        progress.links += 1
        return
    for node in faults.members[incident.first : incident.stop]:
        if incident.kind == TRAP:
            state.traps[node], state.nodes[node].quiet_below = as_float(incident.value), NEVER_QUIET
        else:
            progress.down += state.health[node].crashes == 0
            state.health[node].down_by = index
            state.health[node].crashes += 1


@jit(inline=True)
def _end(world: World, state: State, faults: Faults, index: int, step: int) -> None:
    incidents, progress = faults.incidents, state.progress[0]
    incident = incidents[index]
    if incident.kind >= PARTITION:
        progress.links -= 1
        for place in range(progress.links):
            incidents[place].link = incidents[place + (incidents[place].link >= index)].link
        return
    for node in faults.members[incident.first : incident.stop]:
        if incident.kind == CRASH and state.health[node].crashes == 1:
            state.health[node].down_by, state.health[node].crashes = UP, 0
            progress.down -= 1
            restart(world, state, node, step)
            continue
        latest = _latest(faults, progress.started, incident.kind, node, step)
        if incident.kind == CRASH:
            state.health[node].down_by = latest
            state.health[node].crashes -= 1
        elif latest >= 0:
            state.traps[node] = as_float(incidents[latest].value)
        else:
            state.traps[node] = world.traps[node]
            state.nodes[node].quiet_below = world.nodes[node].quiet_below


@jit(inline=True)
def _is_start_due(incidents: Array, progress: Any, step: int) -> bool:
    return bool(progress.started < len(incidents) and incidents[progress.started].at <= step)


@jit(inline=True)
def _is_end_due(incidents: Array, progress: Any, step: int) -> bool:
    ended = progress.ended
    return bool(ended < len(incidents) and incidents[incidents[ended].ending].end <= step)


@jit(inline=True)
def is_change_due(state: State, faults: Faults, step: int) -> bool:
    incidents, progress = faults.incidents, state.progress[0]
    return _is_start_due(incidents, progress, step) or _is_end_due(incidents, progress, step)


@jit()
def change_faults(world: World, state: State, faults: Faults, step: int) -> tuple[int, int]:
    """Start and end the faults that are due. Return what the shocks set, or -1, and then add.

    Starts come first, so a node stays down if one crash begins as another ends.
    """
    incidents, progress, target, added = faults.incidents, state.progress[0], -1, 0
    while _is_start_due(incidents, progress, step):
        if incidents[progress.started].kind == SHOCK:
            target, added = incidents[progress.started].value, 0
        elif incidents[progress.started].kind == SHOCK_BY:
            added += incidents[progress.started].value
        _start(state, faults, progress.started)
        progress.started += 1
    while _is_end_due(incidents, progress, step):
        _end(world, state, faults, incidents[progress.ended].ending, step)
        progress.ended += 1
    return target, added


@jit(inline=True)
def _lose(state: State, incident: Any, step: int) -> None:
    incident.lost += 1
    if len(state.losses):
        row = state.progress[0].logged
        state.losses[row, 0], state.losses[row, 1] = step, incident.number
        state.progress[0].logged += 1


@jit(inline=True)
def strand(state: State, faults: Faults, count: int, step: int) -> int:
    """Take out the tokens at crashed nodes, and return their number."""
    lost = 0
    for row in range(count):
        index = state.health[state.tokens[2, row]].down_by
        if index != UP:
            _lose(state, faults.incidents[index], step)
            lost += 1
        elif lost:
            copy_token(state.tokens, row, row - lost)
    return lost


@jit(inline=True)
def _strikes(
    faults: Faults, incident: Any, key: Any, token: Any, step: int, ends: tuple[Any, Any, int]
) -> bool:
    source, target, nodes = ends
    if incident.kind == PARTITION:
        leaves = _has(faults.members, incident, source)
        return leaves != _has(faults.members, incident, target) and (leaves or not incident.value)
    if incident.first < incident.stop and not _has(
        faults.members, incident, source * nodes + target
    ):
        return False
    stream = mix(derive(key, incident.number) ^ token)
    purpose = DROP if incident.kind == DROPS else DUPLICATE
    return bool(uniform(stream, step, purpose) < as_float(incident.value))


@jit()
def cross_links(
    state: State, faults: Faults, key: Any, first: int, stop: int, step: int, confirms: bool
) -> int:
    """Take out the tokens whose moves are dropped, and return their number, or turn them back."""
    incidents, progress, lost = faults.incidents, state.progress[0], 0
    for row in range(first, stop):
        ends = np.int64(state.busy[row]), np.int64(state.tokens[2, row]), len(state.nodes)
        duplicates = 0
        for place in range(progress.links if ends[0] != ends[1] else 0):
            incident = incidents[incidents[place].link]
            if _strikes(faults, incident, key, state.tokens[0, row], step, ends):
                if incident.kind == DUPLICATES:
                    duplicates += 1
                    continue
                if confirms:
                    state.tokens[2, row] = state.busy[row]
                else:
                    _lose(state, incident, step)
                    lost += 1
                break
        else:
            progress.duplicates += duplicates
            if lost:
                copy_token(state.tokens, row, row - lost)
    return lost


@jit(inline=True)
def _remove(state: State, count: int, target: int, step: int) -> None:
    tokens, ranks = state.tokens, state.words
    for row in range(count):
        ranks[row] = word(tokens[1, row], step, REMOVE)
    # The bound below which `target` ranks lie, found bit by bit.
    bound, kept = U(0), 0
    for bit in range(63, -1, -1):
        trial, below = bound | U(1) << U(bit), 0
        for row in range(count):
            below += ranks[row] < trial
        bound = trial if below <= target else bound
    for row in range(count):
        if ranks[row] < bound:
            copy_token(tokens, row, kept)
            kept += 1


@jit()
def shock(state: State, count: int, target: int, key: Any, step: int) -> int:
    """Remove or add tokens to reach `target`, and return the population after that."""
    if target < count:
        _remove(state, count, target, step)
        return target
    return insert(state, count, target, key, step)


@jit(inline=True)
def insert(state: State, count: int, target: int, key: Any, step: int) -> int:
    """Add tokens up to `target`, unless every node is down, and return the population."""
    tokens, up = state.tokens, 0
    for node in range(len(state.nodes)):
        state.health[up].up_node = node
        up += state.health[node].down_by == UP
    for row in range(count, target if up else count):
        bits = word(mix(key ^ U(row - count)), step, BIRTH)
        make_token(tokens, row, key, bits, ZERO + INSERTED, ZERO)
        tokens[2, row] = state.health[int(uniform(tokens[1, row], step, PLACE) * up)].up_node
    return target if up else count
