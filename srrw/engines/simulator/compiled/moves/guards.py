"""The guard in the compiled step. It restates `node_daemon.core.moves.guard`."""

import numpy as np

from node_daemon.core.moves.guard import BURST_STEPS, BURST_TOKENS, CEILING
from srrw.engines.simulator.compiled.jit import jit
from srrw.engines.simulator.compiled.state import SENDER, Guards, State, copy_token, sort_by_id


@jit()
def refuse(guards: Guards, state: State, count: int, step: int) -> int:
    """Take out the tokens that their nodes' guards refuse, and return their number."""
    tokens, levels, refused = state.tokens, state.levels, 0
    sort_by_id(tokens, count)
    for row in range(count):
        node, sender = np.int64(tokens[2, row]), np.int64(tokens[SENDER, row])
        if sender:
            link, stop = guards.firsts[node], guards.firsts[node + 1]
            while link < stop:
                middle = (link + stop) >> 1
                is_before = guards.senders[middle] < sender - 1
                link, stop = (middle + 1, stop) if is_before else (link, middle)
            limit = guards.limits[link]
            burst = BURST_TOKENS + BURST_STEPS * limit
            drained = max(levels[link, 0] - limit * (step - levels[link, 1]), 0.0)
            levels[link, 0], levels[link, 1] = min(drained + 1, CEILING * burst), step
            if levels[link, 0] > burst:
                refused += 1
                continue
        if refused:
            copy_token(tokens, row, row - refused)
    return refused
