"""The stepped model in numba, for the built-in policies with shocks. `kernel.py` feeds it.

It restates `node_daemon.core.node`, the draws and the conductor, and tests hold it to the same
event log.
"""

from typing import Any

import numpy as np

from srrw.simulator.compiled.jit import Array, jit
from srrw.simulator.compiled.memory import forget, visit_in_order
from srrw.simulator.compiled.state import (
    AT,
    BIRTH,
    CHOICES,
    COPY,
    FORK,
    INITIAL,
    INSERTED,
    LAST_VISITED,
    MOVE,
    OUTCOME,
    PLACE,
    QUIET_BELOW,
    REGENERATION,
    REMOVE,
    ROW_START,
    TO,
    TRAP,
    State,
    U,
    World,
    bisect,
    copy_token,
    make_token,
    mix,
    uniform,
    word,
)

_LOW, _IN, _HIGH = range(3)


@jit(inline=True)
def _move(world: World, state: State, count: int, step: int) -> None:
    """Each token's lazy step. Separate short loops let the CPU overlap their memory loads."""
    nodes, words, streams, places = state.nodes, state.words, state.tokens[1], state.tokens[2]
    laziness, scale, is_unweighted = (
        world.laziness,
        2**32 / (1 - world.laziness),
        world.is_unweighted,
    )
    for row in range((count + 31) & ~31):  # Whole vectors cost less than a scalar remainder.
        # The draw, rescaled from [ε, 1) to [0, 2³²). It is negative for a stay.
        words[row] = np.int64((uniform(streams[row], step, MOVE) - laziness) * scale)
    for row in range(count):
        node = places[row]
        start, choices = U(nodes[node, ROW_START]), np.int64(nodes[node, CHOICES])
        nodes[node, LAST_VISITED] = step
        # With equal weights one multiplication picks the neighbour, unless the draw is so near a
        # threshold that rounding could matter.
        position: Any = np.int64(words[row]) * choices
        margin = 2 * choices
        if is_unweighted and (position + margin) & 0xFFFFFFFF > 2 * margin:
            words[row] = start + U(max((position >> 32) + 1, 0))
        else:
            draw = uniform(streams[row], step, MOVE)
            words[row] = bisect(world.thresholds, start, start + U(choices), draw)
    for row in range(count):
        places[row] = world.destinations[words[row]]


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


@jit()
def _shock(state: State, count: int, target: int, key: Any, step: int) -> None:
    tokens, ranks = state.tokens, state.words
    if target < count:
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
    for row in range(count, target):
        make_token(tokens, row, key, word(mix(key ^ U(row - count)), step, BIRTH), INSERTED, 0)
        tokens[2, row] = U(uniform(tokens[1, row], step, PLACE) * len(state.nodes))


@jit()
def _begin(world: World, state: State, key: Any) -> int:
    for node in range(len(state.nodes)):
        state.nodes[node, LAST_VISITED] = -1
    for node in range(len(state.rates)):
        state.rates[node, 0] = (world.estimators[node, 2] + world.estimators[node, 3]) / 2
        state.rates[node, 1] = state.rates[node, 2] = 0
    forget(state.memory)
    for row in range(world.initial):
        make_token(state.tokens, row, key, word(mix(key ^ U(row)), 0, BIRTH), INITIAL, world.start)
    return world.initial


@jit(inline=True)
def _odds(rules: Array, first: int, stop: int, age: int) -> tuple[float, float]:
    for rule in range(stop - 1, first - 1, -1):
        if age >= rules[rule, 0]:
            return rules[rule, 1], rules[rule, 2]
    return 0.0, 0.0


@jit(inline=True)
def _tilted(odds: Any, fork: float, ending: float) -> tuple[float, float]:
    """The ending gets the weight 1 in place of its probability, and the others keep theirs."""
    odds.risk *= ending
    if not ending:
        return fork, ending
    odds.ratio /= 2 - ending
    return (fork / (2 - ending), 1 / (2 - ending)) if odds.is_tilted else (fork, ending)


@jit(inline=True)
def _find_busy(world: World, state: State, count: int, step: int, regime: int) -> int:
    """Lists the tokens that may fork or end. Most can only pass, and need no draw for that."""
    nodes, places, quieter, found = state.nodes, state.tokens[2], world.quieter[regime], 0
    for row in range(count):
        quiet = nodes[places[row], QUIET_BELOW]
        state.busy[U(found)] = row
        found += step - nodes[places[row], LAST_VISITED] >= quiet + quieter * (quiet > 0)
    return found


@jit(inline=True)
def _visit(world: World, state: State, key: Any, count: int, step: int, totals: Any) -> int:
    """Gives every token its outcome, and returns how many go on."""
    nodes, tokens, busy, end = state.nodes, state.tokens, state.busy, len(state.words)
    regime = _LOW if count < world.switch_low else _HIGH if count > world.switch_high else _IN
    copies = ended = deaths = 0
    found = _find_busy(world, state, count, step, regime)
    odds = state.odds[0]
    odds.ratio, odds.risk = 1.0, 1.0 if found == count else 0.0
    for index in range(found):
        row = busy[index]
        node = tokens[2, row]
        if world.kinds[node] == TRAP:
            fork, ending = 0.0, world.trap_probabilities[node]
        else:
            if len(world.estimators):
                regime = _estimated_regime(world.estimators, state.rates, node, step)
            rule, age = 3 * world.kinds[node] + regime, step - nodes[node, LAST_VISITED]
            fork, ending = _odds(
                world.rules, world.rule_starts[rule], world.rule_starts[rule + 1], age
            )
        true_ending = ending
        if odds.is_wanted:
            fork, ending = _tilted(odds, fork, ending)
        draw = uniform(tokens[1, row], step, OUTCOME)
        if draw < fork:
            copies += 1
            make_token(tokens, end - copies, key, word(tokens[1, row], step, COPY), FORK, node)
            if len(state.node_counts):
                state.node_counts[node, 1] += 1
        elif draw < fork + ending:
            odds.ratio /= true_ending
            deaths += world.kinds[node] == TRAP
            busy[ended] = row
            ended += 1
    # Update the ages only now, since all tokens of a step see the ages from before it.
    for index in range(ended - 1, -1, -1):
        nodes[tokens[2, busy[index]], LAST_VISITED] = step
        count -= 1
        copy_token(tokens, count, busy[index])
    for index in range(copies):
        copy_token(tokens, end - copies + index, count + index)
    totals.forks, totals.deaths, totals.terminations = copies, deaths, ended - deaths
    return count + copies


@jit(inline=True)
def _step(
    world: World, state: State, key: Any, count: int, step: int, totals: Any, settings: Any
) -> int:
    """numba drops a branch on whether an argument is None, so a table compiles only its own."""
    if settings is not None:
        return visit_in_order(world, state, key, count, step, totals)
    count = _visit(world, state, key, count, step, totals)
    _move(world, state, count, step)
    return count


@jit()
def advance(world: World, state: State, key: Any, shocks: Array, first: int, block: Array) -> int:
    """Fills a row of `block` for each step from `first`. Returns the rows filled, which are
    fewer than all if the population explodes."""
    count, shock = state.live[0], 0
    for offset in range(len(block)):
        step, target, totals = first + offset, -1, block[offset]
        totals.initial = totals.inserted = totals.removed = totals.regenerations = 0
        if step == 0:
            count = totals.initial = _begin(world, state, key)
        while shock < len(shocks) and shocks[shock, AT] <= step:
            target, shock = shocks[shock, TO] if shocks[shock, AT] == step else -1, shock + 1
        if target >= 0:
            _shock(state, count, target, key, step)
            totals.inserted, totals.removed = max(0, target - count), max(0, count - target)
            count = target
        totals.visits = count
        for row in range(count if len(state.node_counts) else 0):
            state.node_counts[state.tokens[2, row], 0] += 1
        count = _step(world, state, key, count, step, totals, world.settings)
        if count == 0 and world.regenerate:
            make_token(
                state.tokens, 0, key, word(mix(key), step + 1, BIRTH), REGENERATION, world.start
            )
            count = totals.regenerations = 1
        totals.remaining = state.live[0] = count
        if count > world.max_population:
            return offset + 1
    return len(block)
