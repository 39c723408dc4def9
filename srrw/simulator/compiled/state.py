"""The arrays of the compiled step, and the draws and changes to tokens that all its parts use."""

from typing import Any, NamedTuple

import numpy as np

from srrw.simulator.compiled.jit import Array, jit, record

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
TABLE, CENSUS, CONSERVE = range(3)
OUTCOME, MOVE, COPY, BIRTH, PLACE, REMOVE = range(6)
INITIAL, FORK, REGENERATION, INSERTED = range(4)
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
    family: int
    """`TABLE`, which includes a local regime, or one of the policies with memory."""
    settings: Any
    """None for a table. Otherwise a row for each node: π(u), and then the policy's fields."""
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
    """Rows of ids, streams and nodes, and for a policy with memory also of senders and notes.
    Copies are put at the end until their step is over."""
    words: Array
    busy: Array
    live: Array
    rates: Array
    """For a local regime, a row for each node: estimate, step and visits."""
    memory: Array
    """What `census` or `conserve` remembers. `memory.py` has the layout."""
    node_counts: Array
    block: Array
    odds: Array
    """Its first row is a record of `ODDS`."""


@jit(inline=True)
def mix(value: Any) -> Any:
    value = (value ^ (value >> U(30))) * U(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> U(27))) * U(0x94D049BB133111EB)
    return value ^ (value >> U(31))


@jit(inline=True)
def word(stream: Any, step: int, purpose: int) -> Any:
    return mix(stream + U(step * 16 + purpose + 1) * U(0x9E3779B97F4A7C15))


@jit(inline=True)
def uniform(stream: Any, step: int, purpose: int) -> Any:
    return np.int64(word(stream, step, purpose) >> U(11)) * 2.0**-53


@jit(inline=True)
def make_token(tokens: Array, row: int, key: Any, bits: Any, origin: int, node: Any) -> None:
    token = (bits >> U(3)) << U(2) | U(origin)
    tokens[0, row], tokens[1, row], tokens[2, row] = token, mix(key ^ token), U(node)
    for field in range(3, len(tokens)):
        tokens[field, row] = 0


@jit()
def rekey(tokens: Array, count: int, key: Any) -> None:
    """Gives the tokens the draws of another run, from now on."""
    for row in range(count):
        tokens[1, row] = mix(key ^ tokens[0, row])


@jit(inline=True)
def copy_token(tokens: Array, source: int, target: int) -> None:
    for field in range(len(tokens)):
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
def bisect(thresholds: Array, low: Any, high: Any, draw: float) -> Any:
    while low < high:
        middle = (low + high) >> U(1)
        if draw < thresholds[middle]:
            high = middle
        else:
            low = middle + U(1)
    return low
