"""The kernel's rule of a visit. It is the same for every policy, which gives only the odds.

While a step's visits go on, its copies wait at the far end of `State.tokens`, the latest first.
"""

from typing import Any

import numpy as np

from srrw.engines.simulator.compiled.jit import jit
from srrw.engines.simulator.compiled.state import (
    COPY,
    FORK,
    NOTE,
    ZERO,
    State,
    copy_token,
    make_token,
    word,
)


@jit(inline=True)
def latest_copy(state: State, totals: Any) -> int:
    return len(state.words) - int(totals.forks)


@jit(inline=True)
def ends(
    state: State,
    key: Any,
    row: Any,
    step: int,
    totals: Any,
    draw: float,
    fork: float,
    ending: float,
) -> bool:
    """Give a token its outcome and count it, and say whether the token ends."""
    tokens, node = state.tokens, state.tokens[2, row]
    if draw < fork:
        totals.forks += 1
        copy = latest_copy(state, totals)
        make_token(tokens, copy, key, word(tokens[1, row], step, COPY), ZERO + FORK, np.int64(node))
        for field in range(NOTE, len(tokens)):
            tokens[field, copy] = tokens[field, row]
        if len(state.node_counts):
            state.node_counts[node, 1] += 1
    elif draw < fork + ending:
        totals.deaths += state.traps[node] >= 0
        totals.terminations += state.traps[node] < 0
        return True
    return False


@jit(inline=True)
def add_copies(state: State, count: int, totals: Any) -> int:
    """Put the step's copies behind the `count` tokens that go on, and return how many there are."""
    first = latest_copy(state, totals)
    for index in range(totals.forks):
        copy_token(state.tokens, first + index, count + index)
    return count + int(totals.forks)
