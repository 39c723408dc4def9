"""The stepped model in numba. `kernel.py` feeds it.

With `outcomes.py` it restates `node_daemon.core.node`, the draws and the conductor, and tests hold
it to the same event log.
"""

from typing import Any

import numpy as np

from srrw.engines.simulator.compiled import hooked
from srrw.engines.simulator.compiled.faults import (
    Faults,
    change_faults,
    cross_links,
    is_change_due,
    shock,
    strand,
)
from srrw.engines.simulator.compiled.jit import Array, jit
from srrw.engines.simulator.compiled.memory import visit_in_order
from srrw.engines.simulator.compiled.moves.guards import refuse
from srrw.engines.simulator.compiled.moves.handovers import turn_back
from srrw.engines.simulator.compiled.moves.links import lose_on_links
from srrw.engines.simulator.compiled.moves.neighbours import (
    can_change,
    get_up,
    lie_down,
    take_detours,
)
from srrw.engines.simulator.compiled.outcomes import add_copies, ends
from srrw.engines.simulator.compiled.restarts import begin, regenerate
from srrw.engines.simulator.compiled.state import (
    HOOKED,
    MOVE,
    OUTCOME,
    STEP,
    UP,
    ZERO,
    State,
    U,
    World,
    bisect,
    copy_token,
    uniform,
    word,
)

_LOW, _IN, _HIGH = range(3)

_NOTHING_YET = np.zeros(1, STEP)

_MAX_TURNS = 20_000_000
_MAX_ROUNDING = 512
"""The error of a rescaled draw, at most: 256 from the scale, and 200 from 32 bits at ε = 0.99."""


@jit(inline=True)
def _regime(world: World, count: int) -> int:
    return _LOW if count < world.switch_low else _HIGH if count > world.switch_high else _IN


@jit(inline=True)
def take_edges(world: World, state: State, count: int, step: int) -> None:
    """Move each token by one lazy step. Separate short loops let the CPU overlap memory loads."""
    nodes, words, streams, places = state.nodes, state.words, state.tokens[1], state.tokens[2]
    scale = U(np.uint32(min(2**24 / (1 - world.laziness), 2**31)))
    stay = U(world.laziness * 2**32) * scale >> U(24)
    for row in range((count + 7) & ~7):  # Whole vectors cost less than a scalar remainder.
        # The draw, rescaled from [ε, 1) to [0, 2³²). It is negative for a stay.
        words[row] = ((word(streams[row], step, MOVE) >> U(32)) * scale >> U(24)) - stay
    is_sure = world.is_unweighted
    for row in range(count if is_sure else 0):
        node = places[row]
        start, choices = U(nodes[node].row_start), np.int64(nodes[node].choices)
        # With equal weights, multiplying picks the neighbour, unless the draw is so near a
        # threshold that rounding could matter.
        position: Any = np.int64(words[row]) * choices
        margin = _MAX_ROUNDING * choices
        is_sure &= (position + margin) & 0xFFFFFFFF > 2 * margin
        words[row] = start + U(max((position >> 32) + 1, 0))
    for row in range(0 if is_sure else count):
        start = U(nodes[places[row]].row_start)
        stop = start + U(nodes[places[row]].choices)
        draw = uniform(streams[row], step, MOVE)
        words[row] = bisect(world.thresholds, start, stop, draw)
    for row in range(count):
        node = places[row]
        nodes[node].last_visited, state.busy[row] = step, node
        places[row] = world.destinations[words[row]]


@jit(inline=True)
def _move(world: World, state: State, faults: Faults, key: Any, count: int, step: int) -> None:
    take_edges(world, state, count, step)
    if can_change(world, state):
        take_detours(world, state, count, step)
    if world.confirms:
        turn_back(world, state, faults, key, ZERO, count, step)


@jit()
def _estimated_regime(estimators: Array, rates: Array, node: Any, step: int) -> int:
    steps = step - np.int64(rates[node, 1])
    if steps:
        keep, factor, exponent = estimators[node, 0], 1.0, steps - 1
        folded = rates[node, 0] * keep + rates[node, 2] * estimators[node, 1]
        while exponent:
            if exponent & 1:
                factor *= keep
            keep *= keep
            exponent >>= 1
        rates[node, 0], rates[node, 1], rates[node, 2] = folded * factor, step, 0
    rates[node, 2] += 1
    if rates[node, 0] < estimators[node, 2]:
        return _LOW
    return _HIGH if rates[node, 0] > estimators[node, 3] else _IN


@jit(inline=True)
def _odds(rules: Array, first: int, stop: int, age: int) -> tuple[float, float]:
    for rule in range(stop - 1, first - 1, -1):
        if age >= rules[rule, 0]:
            return rules[rule, 1], rules[rule, 2]
    return 0.0, 0.0


@jit(inline=True)
def _tilted(odds: Any, fork: float, ending: float) -> tuple[float, float]:
    """Return a visit's chances of a fork and an ending, tilted if asked, and update `odds`.

    The tilt gives the ending the weight 1 in place of its probability. The others keep theirs.
    """
    odds.risk *= ending
    if not ending:
        return fork, ending
    odds.ratio /= 2 - ending
    return (fork / (2 - ending), 1 / (2 - ending)) if odds.is_tilted else (fork, ending)


@jit(inline=True)
def _find_busy(world: World, state: State, count: int, step: int, regime: int) -> int:
    """List the tokens that may fork or end. Most can only pass, and need no draw for that."""
    nodes, places, latest, found = state.nodes, state.tokens[2], step - world.quieter[regime], 0
    for row in range(count):
        node = nodes[places[row]]
        state.busy[U(found)] = row
        found += np.int64(node.last_visited) + np.int64(node.quiet_below) <= latest
    return found


@jit(inline=True)
def visit_by_table(
    world: World, state: State, key: Any, count: int, step: int, totals: Any, estimators: Any
) -> int:
    """Give every token its outcome, and return how many go on.

    Where `estimators` is None, numba leaves out the local regime and the tilt.
    """
    nodes, tokens, busy = state.nodes, state.tokens, state.busy
    regime, ended = _regime(world, count + totals.refused), 0
    found = _find_busy(world, state, count, step, regime)
    odds = state.odds[0]
    odds.ratio, odds.risk = 1.0, 1.0 if found == count else 0.0
    for index in range(found):
        row = busy[index]
        node = tokens[2, row]
        if state.traps[node] >= 0:
            fork, ending = 0.0, state.traps[node]
        else:
            if estimators is not None and len(estimators):
                regime = _estimated_regime(estimators, state.rates, node, step)
            rule, age = 3 * world.kinds[node] + regime, step - nodes[node].last_visited
            fork, ending = _odds(
                world.rules, world.rule_starts[rule], world.rule_starts[rule + 1], age
            )
        true_ending = ending
        if estimators is not None and odds.is_wanted:
            fork, ending = _tilted(odds, fork, ending)
        draw = uniform(tokens[1, row], step, OUTCOME)
        if ends(state, key, row, step, totals, draw, fork, ending):
            odds.ratio /= true_ending
            busy[ended] = row
            ended += 1
    # Update the ages only now, since all tokens of a step see the ages from before it.
    for index in range(ended - 1, -1, -1):
        nodes[tokens[2, busy[index]]].last_visited = step
        count -= 1
        copy_token(tokens, count, busy[index])
    return add_copies(state, count, totals)


@jit(inline=True)
def _step(
    world: World,
    state: State,
    faults: Faults,
    key: Any,
    count: int,
    step: int,
    totals: Any,
    settings: Any,
) -> int:
    """Give every token its outcome and its move, and return how many go on.

    numba drops a branch on whether an argument is None, so a table compiles only its own branch.
    """
    if settings is None:
        count = visit_by_table(world, state, key, count, step, totals, world.estimators)
        _move(world, state, faults, key, count, step)
        if len(state.levels):
            hooked.note_senders(state, count)
        return count
    if world.family != HOOKED:
        return visit_in_order(world, state, faults, key, count, step, totals)
    count = hooked.visit(state, key, count, step, _regime(world, count + totals.refused), totals)
    _move(world, state, faults, key, count, step)
    hooked.note_senders(state, count)
    return count


@jit(inline=True)
def _idle(
    world: World, state: State, key: Any, count: int, step: int, totals: Any, settings: Any
) -> int:
    if settings is None:
        return count
    if len(world.idlers) and not state.progress[0].failure:
        regime = _regime(world, totals.visits + totals.refused)
        totals.creations = hooked.idle(world.idlers, state, key, count, step, regime)
        totals.forks += totals.creations
    return count + int(totals.creations)


@jit(inline=True)
def _open(world: World, state: State, key: Any, faults: Faults, step: int, totals: Any) -> int:
    """Do all that comes before a step's population is read, and return that population."""
    count, target, added = int(state.live[0]), -1, 0
    if step == 0:
        count = totals.initial = begin(world, state, key)
    if is_change_due(state, faults, step):
        target, added = change_faults(world, state, faults, step)
    if state.progress[0].down:
        totals.lost = strand(state, faults, count, step)
        count -= totals.lost
    if target >= 0 or added:
        target = min(max((count if target < 0 else target) + added, 0), world.max_population)
        target = shock(state, count, target, key, step)
        totals.inserted, totals.removed = max(0, target - count), max(0, count - target)
        count = target
    if len(state.levels):
        totals.refused = refuse(world.guards, state, count, step)
        count, totals.removed = count - totals.refused, totals.removed + totals.refused
    return count


@jit(inline=True)
def _count_visits(state: State, count: int) -> None:
    for node in state.tokens[2, :count]:
        state.node_counts[node, 0] += not (len(state.rests) and state.rests[node].is_resting)


@jit(entry=True)
def advance(world: World, state: State, key: Any, faults: Faults, first: int, block: Array) -> int:
    """Fill a row of `block` for each step from `first`, and return the rows filled. It stops
    early if the population explodes, the log of losses may overflow, or the policy fails or has
    looped for so long that the caller should look for Ctrl-C."""
    progress = state.progress[0]
    progress.turns = 0
    for offset in range(len(block)):
        block[offset] = _NOTHING_YET[0]
        step, totals = first + offset, block[offset]
        count = totals.visits = _open(world, state, key, faults, step, totals)
        if len(state.rests):
            lie_down(world, state, count, step)
        if len(state.node_counts):
            _count_visits(state, count)
        count = _step(world, state, faults, key, count, step, totals, world.settings)
        if len(world.losses.highest) and not world.confirms:
            totals.lost_on_links = lose_on_links(world, state, key, ZERO, count, step)
            count -= totals.lost_on_links
        if progress.links and not world.confirms:
            dropped = cross_links(state, faults, key, ZERO, count, step, world.confirms)
            count, totals.lost = count - dropped, totals.lost + dropped
        count = _idle(world, state, key, count, step, totals, world.settings)
        if len(state.rests):
            get_up(world, state, count)
        if progress.failure:
            return offset
        if count == 0 and world.regenerate and state.health[world.start].down_by == UP:
            count = totals.regenerations = regenerate(world, state, key, step)
        totals.remaining = state.live[0] = count
        if max(count, progress.logged) > world.max_population or progress.turns > _MAX_TURNS:
            return offset + 1
    return len(block)
