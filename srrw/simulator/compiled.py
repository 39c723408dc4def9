"""The stepped model in numba, for table policies with shocks. `kernel.py` feeds it.

It restates `node_daemon.core.node`, the draws and the conductor, and tests hold it to the same
event log.
"""

from typing import Any, NamedTuple

import numpy as np

from srrw.simulator.jit import Array, jit, record

# Columns of `World.nodes`: all that most visits need, kept small to stay in the cache. A visit
# that finds an age below `QUIET_BELOW` can only pass.
ROW_START, CHOICES, LAST_VISITED, QUIET_BELOW = range(4)
# Columns of a shock.
AT, TO, LOWEST, HIGHEST, RECOVERED_AT, OUTSIDE_UNTIL = range(6)

STEP = record(
    *("initial", "inserted", "removed", "visits"),
    *("forks", "deaths", "terminations", "regenerations", "remaining"),
)
"""Fields of `StepTotals`. Every token makes one visit, so `visits` is also the population."""

ODDS = np.dtype(
    [("is_wanted", "?"), ("is_tilted", "?"), ("ratio", float), ("risk", float)], align=True
)
"""For splitting. With `is_tilted`, a token that can end at all does so about half of the time.

Either way, `ratio` is how much likelier the step's outcomes are with the tilt than without, and
`risk` is the true chance that the step had of ending every token.
"""

TRAP = -1
_LOW, _IN, _HIGH = range(3)
_OUTCOME, _STEP, _COPY, _BIRTH, _PLACE, _REMOVE = range(6)
_INITIAL, _FORK, _REGENERATION, _INSERTED = range(4)
U = np.uint64


class World(NamedTuple):
    """Nodes are numbered in the order of their names."""

    nodes: Array
    quieter: Array
    """For each regime, by how much `QUIET_BELOW` can be raised at every node that is not a trap."""
    kinds: Array
    """The number of each node's policy, or `TRAP`."""
    is_unweighted: bool
    destinations: Array
    """For each node: itself, and then its neighbours."""
    thresholds: Array
    """For each entry of `destinations`: where its interval of [0, 1) ends."""
    trap_probabilities: Array
    rules: Array
    """Rows of from-age, fork and terminate. Those of one policy and regime are adjacent."""
    rule_starts: Array
    estimators: Array
    """For a local regime, a row for each node: keep, gain, and the two switching levels."""
    laziness: float
    start: int
    initial: int
    regenerate: bool
    switch_low: int
    switch_high: int
    max_population: int


class State(NamedTuple):
    """One thread's scratch space."""

    nodes: Array
    tokens: Array
    """Three rows: ids, streams and nodes. Copies are put at the end until their step is over."""
    words: Array
    busy: Array
    live: Array
    rates: Array
    """For a local regime, a row for each node: estimate, step and visits."""
    node_counts: Array
    block: Array
    odds: Array
    """Its first row is a record of `ODDS`."""


@jit(inline=True)
def _mix(value: Any) -> Any:
    value = (value ^ (value >> U(30))) * U(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> U(27))) * U(0x94D049BB133111EB)
    return value ^ (value >> U(31))


@jit(inline=True)
def _word(stream: Any, step: int, purpose: int) -> Any:
    return _mix(stream + U(step * 16 + purpose + 1) * U(0x9E3779B97F4A7C15))


@jit(inline=True)
def _uniform(stream: Any, step: int, purpose: int) -> Any:
    return np.int64(_word(stream, step, purpose) >> U(11)) * 2.0**-53


@jit(inline=True)
def _make(tokens: Array, row: int, key: Any, word: Any, origin: int, node: Any) -> None:
    token = (word >> U(3)) << U(2) | U(origin)
    tokens[0, row], tokens[1, row], tokens[2, row] = token, _mix(key ^ token), U(node)


@jit()
def rekey(tokens: Array, count: int, key: Any) -> None:
    """Gives the tokens the draws of another run, from now on."""
    for row in range(count):
        tokens[1, row] = _mix(key ^ tokens[0, row])


@jit(inline=True)
def _copy(tokens: Array, source: int, target: int) -> None:
    for field in range(3):
        tokens[field, target] = tokens[field, source]


@jit()
def to_thresholds(starts: Array, weights: Array, laziness: float) -> None:
    """In place. `weights` has a 0 for each node's stay, and then its neighbours' weights."""
    for node in range(len(starts) - 1):
        total = 0.0
        for at in range(starts[node], starts[node + 1]):
            total += weights[at]
            weights[at] = total
        for at in range(starts[node], starts[node + 1]):
            weights[at] = laziness + (1 - laziness) * (weights[at] / total)


@jit(inline=True)
def _bisect(thresholds: Array, low: Any, high: Any, draw: float) -> Any:
    while low < high:
        middle = (low + high) >> U(1)
        if draw < thresholds[middle]:
            high = middle
        else:
            low = middle + U(1)
    return low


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
        words[row] = np.int64((_uniform(streams[row], step, _STEP) - laziness) * scale)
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
            draw = _uniform(streams[row], step, _STEP)
            words[row] = _bisect(world.thresholds, start, start + U(choices), draw)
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
            ranks[row] = _word(tokens[1, row], step, _REMOVE)
        # The bound below which `target` ranks lie, found bit by bit.
        bound, kept = U(0), 0
        for bit in range(63, -1, -1):
            trial, below = bound | U(1) << U(bit), 0
            for row in range(count):
                below += ranks[row] < trial
            bound = trial if below <= target else bound
        for row in range(count):
            if ranks[row] < bound:
                _copy(tokens, row, kept)
                kept += 1
    for row in range(count, target):
        _make(tokens, row, key, _word(_mix(key ^ U(row - count)), step, _BIRTH), _INSERTED, 0)
        tokens[2, row] = U(_uniform(tokens[1, row], step, _PLACE) * len(state.nodes))


@jit()
def _begin(world: World, state: State, key: Any) -> int:
    for node in range(len(state.nodes)):
        state.nodes[node, LAST_VISITED] = -1
    for node in range(len(state.rates)):
        state.rates[node, 0] = (world.estimators[node, 2] + world.estimators[node, 3]) / 2
        state.rates[node, 1] = state.rates[node, 2] = 0
    for row in range(world.initial):
        _make(state.tokens, row, key, _word(_mix(key ^ U(row)), 0, _BIRTH), _INITIAL, world.start)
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
        draw = _uniform(tokens[1, row], step, _OUTCOME)
        if draw < fork:
            copies += 1
            _make(tokens, end - copies, key, _word(tokens[1, row], step, _COPY), _FORK, node)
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
        _copy(tokens, count, busy[index])
    for index in range(copies):
        _copy(tokens, end - copies + index, count + index)
    totals.forks, totals.deaths, totals.terminations = copies, deaths, ended - deaths
    return count + copies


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
        count = _visit(world, state, key, count, step, totals)
        _move(world, state, count, step)
        if count == 0 and world.regenerate:
            _make(
                state.tokens, 0, key, _word(_mix(key), step + 1, _BIRTH), _REGENERATION, world.start
            )
            count = totals.regenerations = 1
        totals.remaining = state.live[0] = count
        if count > world.max_population:
            return offset + 1
    return len(block)
