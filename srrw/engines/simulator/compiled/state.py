"""The arrays of the compiled step, and the draws and changes to tokens that all its parts use."""

from typing import Any, NamedTuple

import numpy as np

from srrw.engines.simulator.compiled.jit import Array, jit, record
from srrw.results.ledger import counters

NODE = np.dtype(
    [(field, np.int32) for field in ("row_start", "choices", "last_visited", "quiet_below")],
    align=True,
)
"""All that most visits need, kept small to stay in the cache. A visit that finds an age below
`quiet_below` can only pass."""

HEALTH = record("down_by", "crashes", "started", "up_node")
"""The latest incident that keeps a node down or `UP`, how many do, and the step at which the node
last started. The last column is where a shock lists the nodes that are up."""

# More rows of `State.tokens`, for a policy with memory. The sender is its node plus 1, or 0. The
# rows from `NOTE` on hold floats' bits, which are NaN for a new token.
SENDER, NOTE = 3, 4

STEP = record(*counters.NAMES, "visits", "remaining")
"""Fields of `StepTotals`. Every token visits or waits once, so `visits` is the population."""

ODDS = np.dtype(
    [("is_wanted", "?"), ("is_tilted", "?"), ("ratio", float), ("risk", float)], align=True
)
"""For splitting. With `is_tilted`, a token that can end at all does so about half of the time.

Either way, `ratio` is how much likelier the step's outcomes are with the tilt than without, and
`risk` is the true chance that the step had of ending every token.
"""

PROGRESS = record(
    *("started", "ended", "down", "links", "logged", "duplicates"),
    *("hook", "failure", "turns"),
)
"""How many incidents have started and ended, nodes are down, link faults are in force, losses are
logged and messages were sent twice. Then the address of the policy's hook, what it returned if it
failed, and how often its loops have turned in this call of `advance`."""

HONEST, UP = -1.0, -1
NEVER_QUIET = -(2**31)
TABLE, CENSUS, CONSERVE, HOOKED = range(4)
OUTCOME, MOVE, COPY, BIRTH, PLACE, REMOVE, DROP, DUPLICATE = range(8)
CREATE, DETOUR, LINK, SPELL_GAP, SPELL = range(10, 15)
GO, SKIP, STAY = range(3)
INITIAL, FORK, REGENERATION, INSERTED = range(4)
U = np.uint64
ZERO: Any = np.int64(0)
"""For a plain 0, numba would compile each function a second time."""


PIECE = record("start", "end", "latest_end", "edge")
"""A part of a contact. `latest_end` is over the node's pieces so far, and `edge` is an entry of
`World.destinations`."""

WAKING = record("start", "end", "awake_after")
"""A span in which a node has an edge up, and the node's steps awake by the end of it."""

REST = np.dtype(
    [("rested", np.int64), ("is_resting", "?"), ("last_visited", np.int32), ("trap", float)],
    align=True,
)
"""The steps of rest that a node's times allow for. The others are put aside during a step."""


class Changes(NamedTuple):
    """What makes edges come and go. `neighbours.py` reads it."""

    on_absence: int
    """`GO`, `SKIP` or `STAY`."""
    weights: Array
    """For each entry of `World.destinations`."""
    period: int
    """The trace's period, or 0 without a trace."""
    pieces: Array
    first_pieces: Array
    """Where each node's pieces begin. They are adjacent and sorted by start, as are `wakings`."""
    wakings: Array
    first_wakings: Array
    """Empty unless nodes rest."""


LOSSY_LINK = np.dtype(
    [("first", np.int64), ("stop", np.int64), ("redraws_per_step", float), ("identity", np.uint64)],
    align=True,
)
"""Where a link's pieces are in `Losses`, and what its spells are drawn from."""


class Losses(NamedTuple):
    """What makes links lose tokens. `links.py` reads it."""

    highest: Array
    """For each entry of `World.destinations`. It is empty if no link loses any."""
    links: Array
    """A record of `LOSSY_LINK` for each entry. It is empty unless losses change, or have spells."""
    starts: Array
    values: Array


class Guards(NamedTuple):
    """The links into each node, by sender. `guards.py` reads it. It is empty without a guard."""

    firsts: Array
    senders: Array
    limits: Array


class World(NamedTuple):
    """A world holds what no step changes. Its nodes are numbered in the order of their names."""

    nodes: Array
    quieter: Array
    """For each regime, by how much `quiet_below` can be raised at every node."""
    kinds: Array
    """The number of each node's policy."""
    is_unweighted: bool
    destinations: Array
    """For each node: itself, and then its neighbours."""
    thresholds: Array
    """For each entry of `destinations`: where its interval of [0, 1) ends."""
    traps: Array
    """Each node's ζ, or `HONEST`."""
    rules: Array
    """Rows of from-age, fork and terminate. Those of one policy and regime are adjacent."""
    rule_starts: Array
    estimators: Array
    """For a local regime, a row for each node: keep, gain, and the two switching levels."""
    family: int
    """`TABLE`, which includes a local regime, one of the two in `memory.py`, or `HOOKED`."""
    settings: Any
    """None for a table, and else a row for each node. For `memory.py` it has π(u) and the policy's
    fields, and for a `@compiled` policy the numbers that the node starts with."""
    note_rows: int
    idlers: Array
    """A row for each node whose policy has `on_idle`: the node, its first idle age, and its id."""
    changes: Changes
    losses: Losses
    guards: Guards
    confirms: bool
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
    """Rows of ids, streams and nodes, and for a guard or a policy with memory also of senders and
    notes. Copies are put at the end until their step is over."""
    words: Array
    busy: Array
    """After the moves, the node that each token has come from."""
    live: Array
    rates: Array
    """For a local regime, a row for each node: estimate, step and visits."""
    memory: Array
    """What `census` or `conserve` remembers. `memory.py` has the layout."""
    numbers: Array
    """What a `@compiled` policy remembers, a row for each node."""
    calls: Array
    """What a hook is asked in a step, and its answers. `hooked.py` has the layout."""
    traps: Array
    health: Array
    losses: Array
    """If wanted, a row for each lost token: the step, and the number of the fault."""
    progress: Array
    """Its first row is a record of `PROGRESS`."""
    node_counts: Array
    block: Array
    odds: Array
    """Its first row is a record of `ODDS`."""
    rests: Array
    """If nodes rest, a record of `REST` for each."""
    reachable: Array
    """Room for the edges of one node."""
    levels: Array
    """For each link of `Guards`: its bucket's level, and the step of that."""


@jit(inline=True)
def mix(value: Any) -> Any:
    value = (value ^ (value >> U(30))) * U(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> U(27))) * U(0x94D049BB133111EB)
    return value ^ (value >> U(31))


@jit(inline=True)
def derive(key: Any, index: int) -> Any:
    return mix(key + U(index + 1) * U(0x9E3779B97F4A7C15))


@jit(inline=True)
def word(stream: Any, step: int, purpose: int) -> Any:
    return derive(stream, step * 16 + purpose)


@jit(inline=True)
def uniform(stream: Any, step: int, purpose: int) -> Any:
    return np.int64(word(stream, step, purpose) >> U(11)) * 2.0**-53


@jit(inline=True)
def make_token(tokens: Array, row: int, key: Any, bits: Any, origin: int, node: Any) -> None:
    token = (bits >> U(3)) << U(2) | U(origin)
    tokens[0, row], tokens[1, row], tokens[2, row] = token, mix(key ^ token), U(node)
    for field in range(SENDER, len(tokens)):
        tokens[field, row] = U(0) if field == SENDER else ~U(0)


@jit(inline=True)
def as_float(bits: Any) -> Any:
    return np.int64(bits).view(np.float64)


@jit(inline=True)
def as_bits(value: Any) -> Any:
    return np.float64(value).view(np.int64)


@jit()
def rekey(tokens: Array, count: int, key: Any) -> None:
    """Give the tokens the draws of another run, from now on."""
    for row in range(count):
        tokens[1, row] = mix(key ^ tokens[0, row])


@jit(inline=True)
def copy_token(tokens: Array, source: int, target: int) -> None:
    for field in range(len(tokens)):
        tokens[field, target] = tokens[field, source]


@jit()
def sort_by_id(tokens: Array, count: int) -> None:
    """Sort the tokens by id. Shell sort is quick when only the last step's copies are misplaced."""
    spare, gap, is_sorted = tokens.shape[1] - 1, 1, True
    for row in range(1, count):
        is_sorted &= tokens[0, U(row - 1)] < tokens[0, U(row)]
    if is_sorted:
        return
    while gap < count // 16:
        gap = 3 * gap + 1
    while gap:
        for row in range(gap, count):
            if tokens[0, row - gap] > tokens[0, row]:
                copy_token(tokens, row, spare)
                at = row
                while at >= gap and tokens[0, at - gap] > tokens[0, spare]:
                    copy_token(tokens, at - gap, at)
                    at -= gap
                copy_token(tokens, spare, at)
        gap //= 3


def to_thresholds(starts: Array, weights: Array, laziness: Array) -> None:
    """Turn `weights`, in place, into the thresholds by which a draw picks a move.

    `weights` has a 0 for each node's stay, and then its neighbours' weights.
    """
    for node in range(len(starts) - 1):
        total = 0.0
        for at in range(starts[node], starts[node + 1]):
            total += weights[at]
            weights[at] = total
        for at in range(starts[node], starts[node + 1]):
            weights[at] = laziness[node] + (1 - laziness[node]) * (weights[at] / total)


@jit(inline=True)
def bisect(thresholds: Array, low: Any, high: Any, draw: float) -> Any:
    while low < high:
        middle = (low + high) >> U(1)
        if draw < thresholds[middle]:
            high = middle
        else:
            low = middle + U(1)
    return low
