"""A `@compiled` class as a whole, and running its translation in Python."""

import copy
import functools
import math
import struct
from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import FunctionType
from typing import Any

from controller_policies.controller import Arrival, Idle
from controller_policies.translation import arithmetic, layout
from controller_policies.translation.marking import CalculationError, NotCompilableError
from controller_policies.translation.places import (
    ARRIVAL,
    IDLE,
    NODE,
    TOKEN,
    Function,
    Roles,
    Scope,
)
from controller_policies.translation.source import MISSING
from controller_policies.translation.statements import Statements
from controller_policies.translation.values import REGIME_CODES, REGIMES, Kind

_INT, _FLOAT = float(Kind.INT), float(Kind.FLOAT)


class Program:
    """A program is a policy's class, translated.

    It defines `decide(node, call, token)`, and `on_idle` alike if the class has that.
    """

    def __init__(self, policy: type) -> None:
        self._scope = scope = Scope(policy)
        self.node, self.readings = scope.node, scope.readings
        self.token = {name: float(value) for name, value in scope.token.items()}
        self.note = struct.Struct(f"<{len(self.token)}d")
        self._lines: list[str] = []
        try:
            self._write()
        except (RecursionError, SyntaxError):  # Python compiles 200 brackets, and 100 indents.
            reason = "its calls, sums or `elif`s nest too deeply; use a loop, or several statements"
            raise NotCompilableError(policy.__name__, reason) from None

    def narrowed(self, starting: Mapping[int, frozenset[Kind]]) -> "Program":
        """Return a copy without the checks that are needless if slots start with these kinds.

        It reads no source and no constant again, since they may have changed.
        """
        narrow = copy.copy(self)
        narrow._scope = scope = copy.copy(self._scope)
        scope.kinds = defaultdict(frozenset, {(NODE, slot): starting[slot] for slot in starting})
        scope.kinds |= {(TOKEN, name): self._scope.kinds[TOKEN, name] for name in self.token}
        narrow._write()
        return narrow

    def check_numpy(self, instance: object, numbers: Sequence[float]) -> None:
        """Refuse a node with numpy's numbers, if the bools that they give would change a result."""
        scope = self._scope
        if scope.numpy_refusals and (scope.has_numpy or self.node.holds_numpy(instance)):
            slots = self.node.slots_of_numbers()
            starting = tuple((slot, frozenset({Kind(int(numbers[slot + 1]))})) for slot in slots)
            if refusals := narrowed(self, starting)._scope.numpy_refusals:
                raise refusals[0]

    def failure(self, numbers: Sequence[float]) -> CalculationError:
        """Return the error that says why a call has stopped, from the numbers of its node."""
        return CalculationError(self._scope.checks[int(numbers[layout.FAILED_CHECK])])

    def _write(self) -> None:
        # A line may read what a later line or call assigns, so repeat until no new kind turns up.
        scope, known = self._scope, None
        while known != scope.kinds:
            known, self._lines, scope.checks, scope.functions = dict(scope.kinds), [], [], {}
            scope.numpy_refusals = []
            self._add_entry("decide", (NODE, ARRIVAL, TOKEN), "two probabilities", 2)
            if scope.member("on_idle") is not MISSING:
                self._add_entry("on_idle", (NODE, IDLE), "one probability", 1)
        self.text = "\n".join(self._lines)
        self.in_python = arithmetic.load(self.text, lambda function: function)

    def _add_entry(self, name: str, roles: Roles, result: str, width: int) -> None:
        scope = self._scope
        if not isinstance(method := scope.member(name), FunctionType):
            raise NotCompilableError(scope.policy.__name__, f"it has no method `{name}`")
        source = scope.source_of(method)
        definition, count = source.definition, len(source.signature.parameters)
        scope.node.methods[name] = source.where(definition)
        if isinstance(scope.member("__getattribute__"), FunctionType):
            raise source.refusal(definition, f"{name} is found by the class's __getattribute__")
        if count not in (2, len(roles)) or definition.args.kwonlyargs:
            raise source.refusal(
                definition, f"{name} must take self, {', '.join(map(str, roles[1:]))}"
            )
        called = self._translate(method, key := roles[:count])
        has_regime = any(scope.kinds[(method, key), at] & REGIMES for at in range(width))
        if called is None or called.width != width or has_regime:
            raise source.refusal(definition, f"{name} must return {result}")
        self._lines += [
            "@wrap",
            f"def {name}(node, call, token):",
            f"    node[{layout.TURNS}] = 0.0",
            f"    results = {called.name}(node, call, token)",
            f"    return {', '.join(f'results[{2 * at}]' for at in range(width))}",
        ]

    def _translate(self, function: FunctionType, roles: Roles) -> Function | None:
        """Translate a function once for these roles. Return None while it is being translated."""
        functions = self._scope.functions
        if (function, roles) not in functions:
            name, functions[function, roles] = f"function_{len(functions)}", None
            statements = Statements(self._scope, function, roles, self._translate)
            functions[function, roles], lines = statements.function(name)
            self._lines += ["@wrap", *lines]
        return functions[function, roles]


@functools.lru_cache(maxsize=64)
def narrowed(program: Program, starting: tuple[tuple[int, frozenset[Kind]], ...]) -> Program:
    """Return `Program.narrowed` from a cache, since most nodes share the result."""
    return program.narrowed(dict(starting))


@functools.lru_cache(maxsize=64)
def _latest(policy: type) -> list[Program]:
    return [Program(policy)]


def program_of(policy: type) -> Program:
    """Return a class's translation, made anew if a constant, function or method was replaced."""
    if not (latest := _latest(policy))[0].readings.are_current():
        latest[0] = Program(policy)
    return latest[0]


class Translated:
    """This runs a translated policy for one node."""

    def __init__(self, instance: Any) -> None:
        if callable(getattr(instance, "sent", None)):
            raise NotCompilableError(type(instance).__name__, "only a plain class can have `sent`")
        self.program = program = program_of(type(instance))
        self.numbers = program.node.numbers_of(instance)
        program.check_numpy(instance, self.numbers)
        self._decide, self._note = program.in_python["decide"], program.note

    def decide(self, arrival: Arrival) -> tuple[float, float]:
        has_sender = 0.0 if arrival.sender is None else 1.0
        regime, note, time = REGIME_CODES[arrival.regime], arrival.note, arrival.time
        time_kind = _FLOAT if isinstance(time, float) else _INT
        call = float(arrival.age), float(time), arrival.draw, regime, time_kind, has_sender
        token = [*self._note.unpack(note)] if len(note) == self._note.size else [math.nan]
        if not all(map(math.isfinite, token)):
            token = [*self.program.token.values()]
        try:
            odds: tuple[float, float] = self._decide(self.numbers, call, token)
        except ArithmeticError:
            raise self.program.failure(self.numbers) from None
        arrival.note = self._note.pack(*token)
        return odds


class Idling(Translated):
    def on_idle(self, idle: Idle) -> float:
        time_kind = _FLOAT if isinstance(idle.time, float) else _INT
        call = float(idle.age), float(idle.time), idle.draw, REGIME_CODES[idle.regime], time_kind
        try:
            probability: float = self.program.in_python["on_idle"](self.numbers, call, 0)
        except ArithmeticError:
            raise self.program.failure(self.numbers) from None
        return probability
