"""A `@compiled` policy as machine code, which takes about a second to make."""

import ctypes
import functools
import math
import threading
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from controller_policies.translation import arithmetic
from controller_policies.translation.layout import MAX_TOKEN_NUMBERS, TURNS
from controller_policies.translation.program import Translated, narrowed
from controller_policies.translation.values import FIRST_REGIME, Kind
from node_daemon.core.checked_policy import MAX_TOTAL, CheckedPolicy
from srrw.engines.simulator.compiled.hooked import (
    AGE,
    AT_TRAP,
    DRAW,
    FIRST_ANSWER,
    IDLE,
    NODE,
    SECOND_ANSWER,
    TIME,
    VISITS,
)
from srrw.engines.simulator.compiled.jit import intrinsic
from srrw.engines.simulator.compiled.state import NOTE, SENDER, State, as_bits, as_float
from srrw.model.scenario.model import Model

_WHOLE, _WHOLES, _FLOATS = types.int64, types.CPointer(types.int64), types.CPointer(types.float64)
_SIGNATURE = _WHOLE(*[_WHOLE] * 5, _WHOLES, _WHOLES, _WHOLE, _FLOATS, _WHOLE)

# The hook returns the failed call and the kind of its failure as one number.
_FINE, _RAISED, _BAD_ODDS, _BAD_PROBABILITY, _FAILURES = range(-1, 4)

_OPTIONS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_inlined: Any = numba.njit(forceinline=True, **_OPTIONS)
_compiling = threading.Lock()

# LLVM would rewrite a power that it recognises, such as x ** 2, to one that rounds differently.
_power = ctypes.CFUNCTYPE(*[ctypes.c_double] * 3)(("pow", ctypes.CDLL(None)))
_INT = float(Kind.INT)


class NativeHook:
    def __init__(self, model: Model, state: State) -> None:
        self._model, self._state = model, state
        controller = self._policy_at(0).controller
        assert isinstance(controller, Translated)
        starting = tuple(
            (slot, frozenset(Kind(int(one)) for one in np.unique(state.numbers[:, slot + 1])))
            for slot in controller.program.node.slots_of_numbers()
        )
        with _compiling:
            self._program = program = narrowed(controller.program, starting)
            self._function = _compile(program.text, tuple(program.token.values()))
        self.address: int = self._function.address

    def raise_if_failed(self) -> None:
        if not (failed := int(self._state.progress["failure"][0])):
            return
        column, failure = divmod(failed - 1, _FAILURES)
        call = self._state.calls[:, column].copy()
        node, time, answers = call[NODE], call[TIME], call.view(float)[FIRST_ANSWER:].tolist()
        policy = self._policy_at(node)
        if failure == _RAISED:
            raise policy.raised(time, self._program.failure(self._state.numbers[node]))
        if failure == _BAD_ODDS:
            raise policy.bad_odds(time, tuple(answers))
        raise policy.bad_probability(time, answers[0])

    def _policy_at(self, node: int) -> CheckedPolicy:
        graph = self._model.graph
        return CheckedPolicy(self._model.bare_rules(graph.names[graph.by_name[node]]))


@intrinsic
def _from(typing_context: Any, pointer: Any, offset: Any) -> Any:
    """Return a pointer to the items from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, _WHOLE), generate


@intrinsic
def _room_for_a_token(typing_context: Any) -> Any:
    """Reserve room for a token's numbers on the stack, so that they can stay in registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), MAX_TOKEN_NUMBERS)

    return _FLOATS(), generate


def _answering_visits(defaults: tuple[float, ...], decide: Any) -> Any:
    new_token, fields = np.array([*defaults, 0.0]), len(defaults)

    def answer(node: Any, asked: Any, call: Any, column: Any, width: int) -> int:
        token, is_valid = _room_for_a_token(), True
        for field in range(fields):
            token[field] = as_float(column[(NOTE + field) * width])
            is_valid &= abs(token[field]) < math.inf
        for field in range(fields):
            token[field] = token[field] if is_valid else new_token[field]
        fork, terminate = decide(node, (*asked, 1.0 * (column[SENDER * width] > 0)), token)
        for field in range(fields):
            column[(NOTE + field) * width] = as_bits(token[field])
        call[FIRST_ANSWER * width], call[SECOND_ANSWER * width] = as_bits(fork), as_bits(terminate)
        is_valid = (fork >= 0) & (terminate >= 0) & (fork + terminate <= MAX_TOTAL)
        return _FINE if is_valid else _BAD_ODDS

    return _inlined(answer)


def _answering_idle_steps(on_idle: Any) -> Any:
    def answer(node: Any, asked: Any, call: Any, width: int) -> int:
        probability = on_idle(node, asked, 0)
        call[FIRST_ANSWER * width] = as_bits(probability)
        return _FINE if 0 <= probability <= 1 else _BAD_PROBABILITY

    return _inlined(answer)


def machine_functions(text: str) -> dict[str, Any]:
    """Give a translation's functions by name. Only compiled code can call them."""
    return arithmetic.load(text, _inlined, _power)


@functools.lru_cache(maxsize=64)
def _compile(text: str, new_token: tuple[float, ...]) -> Any:
    functions = machine_functions(text)
    visit = _answering_visits(new_token, functions["decide"])
    idle = _answering_idle_steps(
        functions.get("on_idle") or _inlined(lambda node, asked, token: 0.0)
    )

    def hook(  # type: ignore[no-untyped-def]
        what, count, step, regime, key, calls, tokens, width, numbers, length
    ):
        turns = 0.0
        for column in range(count if what in (VISITS, IDLE) else 0):
            call = _from(calls, column)
            if call[NODE * width] == AT_TRAP:
                continue
            node, draw = _from(numbers, call[NODE * width] * length), as_float(call[DRAW * width])
            age, time = float(call[AGE * width]), float(call[TIME * width])
            asked = age, time, draw, FIRST_REGIME + regime, _INT
            try:
                if what == IDLE:
                    failure = idle(node, asked, call, width)
                else:
                    failure = visit(node, asked, call, _from(tokens, column), width)
            except Exception:
                failure = _RAISED
            if failure != _FINE:
                return 1 + column * _FAILURES + failure
            turns += node[TURNS]
        return -int(turns)

    return numba.cfunc(_SIGNATURE)(hook)
