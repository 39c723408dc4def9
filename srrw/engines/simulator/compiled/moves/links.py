"""The losses of links in the compiled step."""

import math
from typing import Any

import numpy as np

from node_daemon.core.moves.links import POINTS_PER_UNIT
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


@jit()
def _latest_draw(stream: Any, time: float) -> float:
    unit = math.floor(time)
    index, point = POINTS_PER_UNIT * unit, unit + 1.0
    while True:
        point += math.log1p(-uniform(stream, index, SPELL_GAP))
        if point < unit:
            unit -= 1
            index, point = POINTS_PER_UNIT * unit, unit + 1.0
        elif point <= time:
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
def _is_lost(world: World, state: State, key: Any, row: int, step: int) -> bool:
    losses = world.losses
    link = losses.links[state.words[row]]
    loss = _loss_at(losses, link, step % max(1, world.changes.period))
    if not link.redraws_per_step:
        return bool(uniform(state.tokens[1, row], step, LINK) < loss)
    return bool(_latest_draw(mix(key ^ link.identity), step * link.redraws_per_step) < loss)


@jit()
def lose_on_links(world: World, state: State, key: Any, count: int, step: int) -> int:
    """Take out the tokens whose links lose them, and return their number.

    Call it after the moves, which leave each token's edge in `words` and its source in `busy`.
    """
    highest, streams, lost = world.losses.highest, state.tokens[1], 0
    is_plain = len(world.losses.links) == 0
    for row in range(count):
        loss = highest[state.words[row]]
        if is_plain:
            is_lost = uniform(streams[row], step, LINK) < loss
        else:
            is_lost = loss > 0 and _is_lost(world, state, key, row, step)
        if is_lost:
            lost += 1
        elif lost:
            copy_token(state.tokens, row, row - lost)
            state.busy[U(row - lost)] = state.busy[row]
    return int(np.int64(lost))
