"""Confirmed hand-overs in the compiled step."""

from typing import Any

from srrw.engines.simulator.compiled.faults import Faults, cross_links
from srrw.engines.simulator.compiled.jit import jit
from srrw.engines.simulator.compiled.moves.links import lose_on_links
from srrw.engines.simulator.compiled.state import UP, State, World


@jit()
def turn_back(
    world: World, state: State, faults: Faults, key: Any, first: int, stop: int, step: int
) -> None:
    """Make a stay of each move that fails, among the tokens in these rows.

    Call it after the moves, which leave each token's edge in `words` and its source in `busy`.
    """
    for row in range(first, stop if state.progress[0].down else first):
        if state.health[state.tokens[2, row]].down_by != UP:
            state.tokens[2, row] = state.busy[row]
    if len(world.losses.highest):
        lose_on_links(world, state, key, first, stop, step)
    if state.progress[0].links:
        cross_links(state, faults, key, first, stop, step, world.confirms)
