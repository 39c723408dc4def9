"""The compiled step for a policy that the kernel does not know. `hooks` has the other side.

Once for a step's visits and once for its idle nodes, the kernel fills a column of `State.calls` for
each question, and calls a function by its address. So it is compiled once for all such policies.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from srrw.engines.simulator.compiled.jit import Array, intrinsic, jit
from srrw.engines.simulator.compiled.outcomes import add_copies, ends
from srrw.engines.simulator.compiled.state import (
    COPY,
    CREATE,
    FORK,
    OUTCOME,
    SENDER,
    UP,
    State,
    U,
    as_bits,
    as_float,
    make_token,
    mix,
    sort_by_id,
    uniform,
    word,
)

# Rows of `State.calls`. A visit's column is its token's, and its node is `AT_TRAP` if the policy
# has no say. The last three rows hold floats' bits. The hook answers with one probability or two,
# and may change the token's notes.
NODE, AGE, TIME, DRAW, FIRST_ANSWER, SECOND_ANSWER, CALL_ROWS = range(7)
AT_TRAP = -1

VISITS, IDLE, RESTART = range(3)
ALL_NODES = -1

HOOK_ARGUMENTS = 10
"""What is asked; the number of calls, or the node to restart; the step, the regime and the run's
key; the addresses of `State.calls` and `State.tokens`, and their width; and the address and width
of `State.numbers`. A hook returns a positive number if the policy has failed, and otherwise minus
the turns that its loops took."""


@intrinsic
def _call_address(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = ir.IntType(64)
        function = ir.FunctionType(whole, [whole] * HOOK_ARGUMENTS).as_pointer()
        given = [builder.extract_value(values[1], index) for index in range(HOOK_ARGUMENTS)]
        return builder.call(builder.inttoptr(values[0], function), given)

    return types.int64(types.int64, types.UniTuple(types.int64, HOOK_ARGUMENTS)), generate


@jit(inline=True)
def call_hook(state: State, what: int, count: int, step: int, regime: int, key: Any) -> None:
    progress, tokens, numbers = state.progress[0], state.tokens, state.numbers
    asked = np.int64(what), np.int64(count), np.int64(step), np.int64(regime), np.int64(key)
    columns = np.int64(state.calls.ctypes.data), np.int64(tokens.ctypes.data), tokens.shape[1]
    rows = np.int64(numbers.ctypes.data), numbers.shape[1]
    if not progress.failure:
        result = _call_address(progress.hook, (*asked, *columns, *rows))
        progress.failure, progress.turns = max(result, 0), progress.turns - min(result, 0)


@jit(inline=True)
def _ask(state: State, column: int, node: Any, step: int) -> None:
    state.calls[AGE, column] = step - state.nodes[node].last_visited
    state.calls[TIME, column] = step - state.health[node].started


@jit(inline=True)
def _list_busy(state: State, count: int) -> int:
    """List the tokens that fork or end in `State.busy`, and return their number."""
    calls, found = state.calls, 0
    for row in range(count):
        state.busy[U(found)] = row
        either = as_float(calls[FIRST_ANSWER, row]) + as_float(calls[SECOND_ANSWER, row])
        found += as_float(calls[DRAW, row]) < either
    return found


@jit(inline=True)
def _close_gaps(state: State, ended: int, count: int) -> None:
    """Take out the tokens that `State.busy` lists. The others keep their order."""
    for index in range(ended):
        stop = np.int64(state.busy[index + 1]) if index + 1 < ended else count
        for field in state.tokens:
            for row in range(int(state.busy[index]) + 1, stop):
                field[U(row - index - 1)] = field[U(row)]


@jit(inline=True)
def visit(state: State, key: Any, count: int, step: int, regime: int, totals: Any) -> int:
    """Give every token its outcome, in the order of their ids, and return how many go on."""
    tokens, calls = state.tokens, state.calls
    sort_by_id(tokens, count)
    state.live[0] = count
    for row in range(count):
        node = tokens[2, row]
        _ask(state, row, node, step)
        calls[NODE, row] = np.int64(node) if state.traps[node] < 0 else AT_TRAP
        calls[DRAW, row] = as_bits(uniform(tokens[1, row], step, OUTCOME))
        calls[FIRST_ANSWER, row], calls[SECOND_ANSWER, row] = 0, as_bits(max(state.traps[node], 0))
    call_hook(state, VISITS, count, step, regime, key)
    ended = 0
    for index in range(_list_busy(state, count)):
        row = int(state.busy[index])
        fork, ending = as_float(calls[FIRST_ANSWER, row]), as_float(calls[SECOND_ANSWER, row])
        if ends(state, key, row, step, totals, as_float(calls[DRAW, row]), fork, ending):
            state.nodes[tokens[2, row]].last_visited, state.busy[ended] = step, row
            ended += 1
    _close_gaps(state, ended, count)
    return add_copies(state, count - ended, totals)


@jit(inline=True)
def note_senders(state: State, count: int) -> None:
    for row in range(count):
        source = U(state.busy[row])
        state.tokens[SENDER, row] = (source + U(1)) * U(source != state.tokens[2, row])


@jit()
def idle(idlers: Array, state: State, key: Any, count: int, step: int, regime: int) -> int:
    """Add the tokens that idle nodes create, and return their number."""
    calls, asked, created = state.calls, 0, 0
    for row in range(len(idlers)):
        node = idlers[row, 0]
        state.busy[U(asked)] = row
        is_late = step - state.nodes[node].last_visited >= np.int64(idlers[row, 1])
        asked += is_late & (state.traps[node] < 0) & (state.health[node].down_by == UP)
    for column in range(asked):
        node, identity = idlers[state.busy[column], 0], idlers[state.busy[column], 2]
        _ask(state, column, node, step)
        calls[NODE, column] = node
        calls[DRAW, column] = as_bits(uniform(mix(key ^ identity), step, CREATE))
    if asked:
        call_hook(state, IDLE, asked, step, regime, key)
    for column in range(0 if state.progress[0].failure else asked):
        if as_float(calls[DRAW, column]) < as_float(calls[FIRST_ANSWER, column]):
            node, stream = idlers[state.busy[column], 0], mix(key ^ idlers[state.busy[column], 2])
            make_token(state.tokens, count + created, key, word(stream, step, COPY), FORK, node)
            created += 1
            if len(state.node_counts):
                state.node_counts[node, 1] += 1
    return created
