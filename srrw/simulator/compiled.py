"""The stepped model in numba, for table policies with shocks. `kernel.py` feeds it.

It restates `node_daemon.node`, `randomness`, the conductor and the tally, and tests hold it to
the same bytes. All of it is in one file because numba's cache notices changes to that file alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Columns of `World.nodes`. One row is all that a visit needs, and fits in half a cache line.
ROW_START, CHOICES, LAST_VISITED, QUIET_BELOW, KIND, IS_EVEN = 0, 1, 2, 3, 6, 7
# Columns of a block of steps.
POPULATION, FORKS, DEATHS, TERMINATIONS, REMAINING, INITIAL, INSERTED, REMOVED, REGENERATIONS = (
    range(9)
)
# Columns of a run's totals, after those nine.
STEPS, COUNTED, INSIDE, WARMUP, EXPLODED_AT = range(9, 14)
# Columns of a shock, and rows of a spread.
AT, TO, LOWEST, HIGHEST, RECOVERED_AT, OUTSIDE_UNTIL = range(6)
WARM_STEPS, ALL_STEPS, DRIFT_COUNT, DRIFT_TOTAL, DRIFT_SQUARES = range(5)

TRAP = -1
_LOW, _IN, _HIGH = range(3)
_OUTCOME, _STEP, _COPY, _BIRTH, _PLACE, _REMOVE = range(6)
_INITIAL, _FORK, _REGENERATION, _INSERTED = range(4)
_BLOCK = 256
U = np.uint64


class World(NamedTuple):
    """Nodes are numbered in the order of their names."""

    nodes: Array
    destinations: Array
    """For each node: itself, and then its neighbours."""
    thresholds: Array
    """In step with `destinations`: where each one's stretch of [0, 1) ends."""
    deadliness: Array
    rules: Array
    """Rows of from-age, fork and terminate. Those of one kind and regime stand together."""
    rule_starts: Array
    estimators: Array
    """For a local regime, a row a node: keep, gain, and the two switching levels."""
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
    """Rows of id, stream and node. Copies are put at the end until their step is over."""
    live: Array
    rates: Array
    """For a local regime, a row a node: estimate, step and visits."""
    node_counts: Array


class Terms(NamedTuple):
    steps: int
    warmup: int
    low: int
    high: int
    excuses_recoveries: bool


def _compiled(*, inline: bool = False) -> Callable[[Function], Function]:
    def wrap(function: Function) -> Function:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": inline}
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # There is no writable place for the cache.
            return cast(Function, numba.njit(**options)(function))

    return wrap


@_compiled(inline=True)
def _mix(value: Any) -> Any:
    value = (value ^ (value >> U(30))) * U(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> U(27))) * U(0x94D049BB133111EB)
    return value ^ (value >> U(31))


@_compiled(inline=True)
def _word(stream: Any, step: int, purpose: int) -> Any:
    return _mix(stream + U(step * 16 + purpose + 1) * U(0x9E3779B97F4A7C15))


@_compiled(inline=True)
def _uniform(stream: Any, step: int, purpose: int) -> Any:
    return np.int64(_word(stream, step, purpose) >> U(11)) * 2.0**-53


@_compiled(inline=True)
def _make(tokens: Array, row: int, key: Any, word: Any, origin: int, node: Any) -> None:
    token = (word >> U(3)) << U(2) | U(origin)
    tokens[row, 0], tokens[row, 1], tokens[row, 2] = token, _mix(key ^ token), U(node)


@_compiled()
def fill_thresholds(starts: Array, weights: Array, laziness: float) -> Array:
    """`weights` has a 0 for each node's stay, and then its neighbours' weights."""
    thresholds = np.empty(len(weights))
    for node in range(len(starts) - 1):
        total = 0.0
        for at in range(starts[node], starts[node + 1]):
            total += weights[at]
            thresholds[at] = total
        for at in range(starts[node], starts[node + 1]):
            thresholds[at] = laziness + (1 - laziness) * (thresholds[at] / total)
    return thresholds


@_compiled(inline=True)
def _choose(
    nodes: Array, thresholds: Array, node: Any, draw: float, laziness: float, scale: float
) -> Any:
    """The position in `destinations` of a lazy step."""
    start, choices = np.int64(nodes[node, ROW_START]), np.int64(nodes[node, CHOICES])
    if nodes[node, IS_EVEN]:
        # With equal weights arithmetic finds it with no branch, unless rounding could matter.
        position = max((draw - laziness) * scale * choices + 1, 0.5)
        whole = np.int64(position)
        if abs(position - whole - 0.5) < 0.499999:
            return start + whole
    low, high = start, start + choices
    while low < high:
        middle = (low + high) >> 1
        if draw < thresholds[middle]:
            high = middle
        else:
            low = middle + 1
    return low


@_compiled()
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


@_compiled()
def _shock(tokens: Array, count: int, target: int, key: Any, step: int, size: int) -> None:
    if target < count:
        ranks = np.empty(count, np.uint64)
        for row in range(count):
            ranks[row] = _word(tokens[row, 1], step, _REMOVE)
        last, kept = (np.sort(ranks)[target - 1] if target else U(0)), 0
        for row in range(count):
            if ranks[row] <= last:
                for column in range(3):
                    tokens[kept, column] = tokens[row, column]
                kept += 1
    for row in range(count, target):
        _make(tokens, row, key, _word(_mix(key ^ U(row - count)), step, _BIRTH), _INSERTED, 0)
        tokens[row, 2] = U(_uniform(tokens[row, 1], step, _PLACE) * size)


@_compiled()
def _begin(world: World, state: State, key: Any) -> int:
    for node in range(len(state.nodes)):
        state.nodes[node, LAST_VISITED] = -1
    for node in range(len(state.rates)):
        state.rates[node, 0] = (world.estimators[node, 2] + world.estimators[node, 3]) / 2
        state.rates[node, 1] = state.rates[node, 2] = 0
    for row in range(world.initial):
        _make(state.tokens, row, key, _word(_mix(key ^ U(row)), 0, _BIRTH), _INITIAL, world.start)
    return world.initial


@_compiled(inline=True)
def _odds(rules: Array, first: int, stop: int, age: int) -> tuple[float, float]:
    for rule in range(stop - 1, first - 1, -1):
        if age >= rules[rule, 0]:
            return rules[rule, 1], rules[rule, 2]
    return 0.0, 0.0


@_compiled()
def advance(world: World, state: State, key: Any, shocks: Array, first: int, block: Array) -> int:  # noqa: C901
    """Runs from step `first`, a row of `block` a step. Returns how many, fewer if it explodes."""
    nodes, tokens, node_counts = state.nodes, state.tokens, state.node_counts
    destinations, thresholds, rules, rule_starts = (
        world.destinations,
        world.thresholds,
        world.rules,
        world.rule_starts,
    )
    deadliness, estimators, rates = world.deadliness, world.estimators, state.rates
    laziness, scale, end = world.laziness, 1 / (1 - world.laziness), len(tokens)
    is_local, counts_nodes = len(estimators) > 0, len(node_counts) > 0
    block[:] = 0
    count = state.live[0]
    if first == 0:
        count = block[0, INITIAL] = _begin(world, state, key)
    shock = 0
    while shock < len(shocks) and shocks[shock, AT] < first:
        shock += 1

    for offset in range(len(block)):
        step, target = first + offset, -1
        while shock < len(shocks) and shocks[shock, AT] == step:
            target, shock = shocks[shock, TO], shock + 1
        if target >= 0:
            _shock(tokens, count, target, key, step, len(nodes))
            block[offset, INSERTED], block[offset, REMOVED] = (
                max(0, target - count),
                max(0, count - target),
            )
            count = target
        regime = _LOW if count < world.switch_low else _HIGH if count > world.switch_high else _IN

        # Outcomes first, as all tokens of a step read the ages from before it.
        copies = ended = 0
        for row in range(count):
            node = tokens[row, 2]
            if is_local:
                regime = _estimated_regime(estimators, rates, node, step)
            age = step - nodes[node, LAST_VISITED]
            if age < nodes[node, QUIET_BELOW + regime]:
                continue
            draw, kind = _uniform(tokens[row, 1], step, _OUTCOME), nodes[node, KIND]
            if kind == TRAP:
                fork, ending, column = 0.0, deadliness[node], DEATHS
            else:
                rule = 3 * kind + regime
                fork, ending = _odds(rules, rule_starts[rule], rule_starts[rule + 1], age)
                column = TERMINATIONS
            if draw < fork:
                copies += 1
                _make(tokens, end - copies, key, _word(tokens[row, 1], step, _COPY), _FORK, node)
                if counts_nodes:
                    node_counts[node, 1] += 1
            elif draw < fork + ending:
                tokens[row, 0] = U(1 << 63)
                block[offset, column] += 1
                ended += 1
        block[offset, POPULATION], block[offset, FORKS] = count, copies
        if counts_nodes:
            for row in range(count):
                node_counts[tokens[row, 2], 0] += 1

        row = 0
        while ended:
            if tokens[row, 0] == U(1 << 63):
                nodes[tokens[row, 2], LAST_VISITED] = step
                count, ended = count - 1, ended - 1
                for column in range(3):
                    tokens[row, column] = tokens[count, column]
            else:
                row += 1
        for copy in range(end - copies, end):
            for column in range(3):
                tokens[count, column] = tokens[copy, column]
            count += 1

        for row in range(count):
            node = tokens[row, 2]
            nodes[node, LAST_VISITED] = step
            draw = _uniform(tokens[row, 1], step, _STEP)
            tokens[row, 2] = destinations[
                U(_choose(nodes, thresholds, node, draw, laziness, scale))
            ]
        if count == 0 and world.regenerate:
            _make(tokens, 0, key, _word(_mix(key), step + 1, _BIRTH), _REGENERATION, world.start)
            count = block[offset, REGENERATIONS] = 1
        block[offset, REMAINING] = state.live[0] = count
        if count > world.max_population:
            return offset + 1
    return len(block)


@_compiled(inline=True)
def _follow(shocks: Array, first: int, stop: int, step: int, population: int, inside: bool) -> None:
    for shock in range(first, stop):
        lowest = shocks[shock, LOWEST]
        shocks[shock, LOWEST] = population if lowest < 0 else min(lowest, population)
        shocks[shock, HIGHEST] = max(shocks[shock, HIGHEST], population)
        shocks[shock, RECOVERED_AT if inside else OUTSIDE_UNTIL] = step


@_compiled()
def whole_runs(  # noqa: C901
    world: World,
    state: State,
    terms: Terms,
    keys: Array,
    all_shocks: Array,
    shock_starts: Array,
    totals: Array,
    spread: Array,
    paths: tuple[Array, Array, int, int],
    stop: Array,
) -> None:
    """Runs and tallies one run for each key, into `totals`, `all_shocks`, `spread` and `paths`."""
    sums, bins, stride, bin_width = paths
    block = np.empty((_BLOCK, 9), np.int64)
    for run in range(len(keys)):
        shocks, total = all_shocks[shock_starts[run] : shock_starts[run + 1]], totals[run]
        total[WARMUP] = total[EXPLODED_AT] = -1
        step = struck = recovered = path_row = 0
        calm_population, calm_change = -1, 0
        while step < terms.steps and total[EXPLODED_AT] < 0 and not stop[0]:
            done = advance(
                world, state, keys[run], shocks, step, block[: min(_BLOCK, terms.steps - step)]
            )
            for offset in range(done):
                population = block[offset, POPULATION]
                inside = terms.low <= population <= terms.high
                for column in range(9):
                    total[column] += block[offset, column]
                calm = True
                while struck < len(shocks) and shocks[struck, AT] == step:
                    struck, calm = struck + 1, False
                recovering = recovered < struck and not inside
                if recovered < struck:
                    _follow(shocks, recovered, struck, step, population, inside)
                    recovered = struck if inside or not terms.high else recovered

                if calm and calm_population >= 0:
                    spread[DRIFT_COUNT, calm_population] += 1
                    spread[DRIFT_TOTAL, calm_population] += calm_change
                    spread[DRIFT_SQUARES, calm_population] += calm_change * calm_change
                calm_population, calm_change = (
                    population if calm else -1,
                    block[offset, REMAINING] - population,
                )
                spread[ALL_STEPS, population] += 1
                is_warm = (
                    step >= terms.warmup
                    if terms.warmup >= 0
                    else inside or step >= terms.steps // 2
                )
                if total[WARMUP] < 0 and is_warm:
                    total[WARMUP] = step
                if total[WARMUP] >= 0:
                    spread[WARM_STEPS, population] += 1
                    if not (recovering and terms.excuses_recoveries):
                        total[COUNTED] += 1
                        total[INSIDE] += inside
                if len(sums):
                    sums[step] += population
                    if step == path_row * stride:
                        level = population if bin_width == 1 else population // bin_width
                        bins[path_row, min(level, bins.shape[1] - 1)] += 1
                        path_row += 1
                step += 1
            total[STEPS], total[REMAINING] = step, state.live[0]
            if state.live[0] > world.max_population:
                total[EXPLODED_AT] = step - 1
