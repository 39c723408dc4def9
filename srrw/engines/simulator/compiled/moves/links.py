"""The losses of links in the compiled step."""

import math
from typing import Any

import numpy as np

from node_daemon.core.moves.links import POINTS_PER_UNIT, UNIT_START
from srrw.engines.simulator.compiled.jit import jit
from srrw.engines.simulator.compiled.state import (
    LINK,
    SPELL,
    SPELL_GAP,
    Losses,
    State,
    U,
    World,
    copy_token,
    mix,
    uniform,
)


@jit(inline=True)
def _latest_draw(stream: Any, unit: int, by_now: float) -> float:
    index, point = POINTS_PER_UNIT * unit, 1.0
    while True:
        point *= uniform(stream, index, SPELL_GAP)
        if point < UNIT_START:
            unit -= 1
            index, point, by_now = POINTS_PER_UNIT * unit, 1.0, 1.0
        elif point <= by_now:
            return float(uniform(stream, index, SPELL))
        else:
            index += 1


@jit(inline=True)
def _loss_at(losses: Losses, link: Any, step: int) -> Any:
    low, high = link.first + 1, link.stop
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if losses.starts[middle] <= step else (low, middle)
    return losses.values[low - 1]


@jit()
def lose_on_links(world: World, state: State, key: Any, first: int, stop: int, step: int) -> int:
    """Take out the tokens whose links lose them, and return their number, or turn them back.

    Call it after the moves, which leave each token's edge in `words` and its source in `busy`.
    """
    losses, streams, lost = world.losses, state.tokens[1], 0
    is_plain, in_trace = len(losses.links) == 0, step % max(1, world.changes.period)
    redraws, unit, by_now = 0.0, 0, 0.0
    for row in range(first, stop):
        loss = losses.highest[state.words[row]]
        if is_plain or not loss:
            is_lost = uniform(streams[row], step, LINK) < loss
        else:
            link = losses.links[state.words[row]]
            if link.redraws_per_step != redraws:  # Most links are alike in that.
                redraws = link.redraws_per_step
                unit = math.floor(step * redraws)
                by_now = math.exp(step * redraws - unit - 1)
            if redraws:
                draw = _latest_draw(mix(key ^ link.identity), unit, by_now)
            else:
                draw = uniform(streams[row], step, LINK)
            is_lost = draw < _loss_at(losses, link, in_trace)
        if is_lost and world.confirms:
            state.tokens[2, row] = state.busy[row]
        elif is_lost:
            lost += 1
        elif lost:
            copy_token(state.tokens, row, row - lost)
            state.busy[U(row - lost)] = state.busy[row]
    return int(np.int64(lost))
