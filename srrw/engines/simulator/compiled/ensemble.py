"""Many copies of the compiled process side by side, which can be advanced and cloned."""

from typing import NamedTuple

import numpy as np

from srrw.engines.simulator.compiled.faults import Faults
from srrw.engines.simulator.compiled.incidents import no_faults
from srrw.engines.simulator.compiled.jit import Array, jit
from srrw.engines.simulator.compiled.state import ODDS, State, World, rekey
from srrw.engines.simulator.compiled.step import advance
from srrw.engines.simulator.compiled.world import new_state


class Ensemble(NamedTuple):
    """The arrays of `State` that outlast a step, with a leading axis for the copies."""

    nodes: Array
    tokens: Array
    live: Array
    rates: Array
    odds: Array
    keys: Array
    scratch: State
    no_faults: Faults


def bytes_per_copy(world: World) -> int:
    state = new_state(world)
    return sum(array.nbytes for array in (state.nodes, state.tokens, state.live, state.rates))


def new_ensemble(world: World, keys: Array) -> Ensemble:
    state = new_state(world)
    nodes, tokens, live, rates = (
        np.repeat(array[None], len(keys), axis=0)
        for array in (state.nodes, state.tokens, state.live, state.rates)
    )
    return Ensemble(nodes, tokens, live, rates, np.zeros(len(keys), ODDS), keys, state, no_faults())


@jit(entry=True)
def advance_copies(world: World, ensemble: Ensemble, copies: Array, step: int) -> None:
    scratch = ensemble.scratch
    for copy in copies:
        state = State(
            ensemble.nodes[copy],
            ensemble.tokens[copy],
            scratch.words,
            scratch.busy,
            ensemble.live[copy],
            ensemble.rates[copy],
            scratch.memory,
            scratch.numbers,
            scratch.calls,
            scratch.traps,
            scratch.health,
            scratch.losses,
            scratch.progress,
            scratch.node_counts,
            scratch.block,
            ensemble.odds[copy:],
            scratch.rests,
            scratch.reachable,
            scratch.levels,
        )
        advance(world, state, ensemble.keys[copy], ensemble.no_faults, step, scratch.block[:1])


@jit(inline=True)
def _copy_columns(source: Array, target: Array, columns: int) -> None:
    for row in range(len(source)):
        for column in range(columns):
            target[row, column] = source[row, column]


@jit(entry=True)
def clone(ensemble: Ensemble, sources: Array, targets: Array, keys: Array) -> None:
    """Copy each source to its target, with a new key so that their futures are independent."""
    for index in range(len(sources)):
        source, target = sources[index], targets[index]
        count = ensemble.live[target, 0] = ensemble.live[source, 0]
        for node in range(ensemble.nodes.shape[1]):
            ensemble.nodes[target, node].last_visited = ensemble.nodes[source, node].last_visited
        _copy_columns(ensemble.rates[source], ensemble.rates[target], ensemble.rates.shape[2])
        _copy_columns(ensemble.tokens[source], ensemble.tokens[target], count)
        ensemble.keys[target] = keys[index]
        rekey(ensemble.tokens[target], count, keys[index])
