"""A `@compiled` class as a whole, and running its translation in Python."""

import functools
import inspect
import math
import struct
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

from controller_policies.controller import Arrival, Controller, Idle
from controller_policies.translation import arithmetic, layout
from controller_policies.translation.expressions import (
    ARRIVAL,
    IDLE,
    NODE,
    TOKEN,
    Code,
    Roles,
    Scope,
)
from controller_policies.translation.source import NotCompilableError, Source
from controller_policies.translation.statements import Statements

Class = TypeVar("Class", bound=type)
Function = Callable[..., Any]


class CalculationError(Exception):
    def __init__(self, line: float) -> None:
        super().__init__(
            f"a calculation in line {line:.0f} has no result: a division by zero, a root or "
            "logarithm of too little, an overflow, or an index or loop out of range"
        )


def compiled(policy: Class) -> Class:
    """Marks a policy's class as one that the kernel compiles. docs/policies.md has the rules."""
    policy.__compiled_policy__ = True  # type: ignore[attr-defined]
    return policy


def is_compiled(policy: object) -> bool:
    return isinstance(policy, type) and hasattr(policy, "__compiled_policy__")


class Program:
    """It defines `decide(node, call, token)`, and `on_idle(node, call)` if the class has that."""

    def __init__(self, policy: type) -> None:
        self.node = layout.NodeLayout()
        self.token = layout.new_token(policy)
        self._scope = Scope(policy, self.node, self.token, self._translate)
        self._names: dict[tuple[FunctionType, Roles], Code | None] = {}
        self._lines: list[str] = []
        if callable(getattr(policy, "sent", None)):
            raise NotCompilableError(policy.__name__, "only a plain class can have `sent`")
        self._add_entry("decide", (NODE, ARRIVAL, TOKEN), "two probabilities", 2)
        if hasattr(policy, "on_idle"):
            self._add_entry("on_idle", (NODE, IDLE), "one probability", 1)
        self.text = "\n".join(self._lines)
        self.in_python = self.load(lambda function: function)
        self.note = struct.Struct(f"<{len(self.token)}d")

    def load(self, wrap: Callable[[Function], Function]) -> dict[str, Function]:
        """The functions by name, each passed through `wrap`, as are those that they call."""
        functions: dict[str, Any] = {one.__name__: wrap(one) for one in arithmetic.ALL}
        functions |= {"wrap": wrap, "inf": math.inf, "nan": math.nan}
        # The text is ours: it holds only numbers, operators and the identifiers of imported code.
        exec(compile(self.text, "<translated policy>", "exec"), functions)
        return functions

    def _add_entry(self, name: str, roles: Roles, result: str, width: int) -> None:
        policy = self._scope.policy
        if not isinstance(method := inspect.getattr_static(policy, name, None), FunctionType):
            raise NotCompilableError(policy.__name__, f"it has no method `{name}`")
        source, taken = Source(method), roles[: len(inspect.signature(method).parameters)]
        if len(inspect.signature(method).parameters) not in (2, len(roles)):
            raise source.refusal(
                source.definition, f"{name} must take {', '.join(map(str, roles))}"
            )
        if (called := self._translate(method, taken)) is None or called.width != width:
            raise source.refusal(source.definition, f"{name} must return {result}")
        self._lines += [
            "@wrap",
            f"def {name}({', '.join(map(str, roles))}):",
            f"    return {called.text}({', '.join(map(str, taken))})",
        ]

    def _translate(self, function: FunctionType, roles: Roles) -> Code | None:
        if (function, roles) not in self._names:
            name, self._names[function, roles] = f"function_{len(self._names)}", None
            parameters = dict(zip(inspect.signature(function).parameters, roles, strict=True))
            statements = Statements(self._scope, Source(function), parameters)
            body = statements.function()
            self._lines += ["@wrap", f"def {name}({', '.join(f'v_{p}' for p in parameters)}):"]
            self._lines += body
            self._names[function, roles] = Code(name, statements.width or 0)
        return self._names[function, roles]


@functools.lru_cache(maxsize=64)
def program_of(policy: type) -> Program:
    return Program(policy)


def controller_of(instance: Any) -> Controller:
    """A plain class's instance is its own controller."""
    if not is_compiled(type(instance)):
        plain: Controller = instance
        return plain
    return (_Idling if hasattr(type(instance), "on_idle") else Translated)(instance)


class Translated:
    """One node's running policy."""

    def __init__(self, instance: Any) -> None:
        self.program = program = program_of(instance.__class__)
        self.numbers = program.node.numbers_of(instance)
        self._decide, self._note = program.in_python["decide"], program.note

    def decide(self, arrival: Arrival) -> tuple[float, float]:
        has_sender = 0.0 if arrival.sender is None else 1.0
        regime, note = layout.REGIME_CODES[arrival.regime], arrival.note
        call = float(arrival.age), float(arrival.time), arrival.draw, regime, has_sender
        token = [*self._note.unpack(note)] if len(note) == self._note.size else [math.nan]
        if not all(map(math.isfinite, token)):
            token = [*self.program.token.values()]
        try:
            odds: tuple[float, float] = self._decide(self.numbers, call, token)
        except (ArithmeticError, ValueError):
            raise CalculationError(self.numbers[layout.LINE]) from None
        arrival.note = self._note.pack(*token)
        return odds


class _Idling(Translated):
    def on_idle(self, idle: Idle) -> float:
        call = float(idle.age), float(idle.time), idle.draw, layout.REGIME_CODES[idle.regime]
        try:
            probability: float = self.program.in_python["on_idle"](self.numbers, call)
        except (ArithmeticError, ValueError):
            raise CalculationError(self.numbers[layout.LINE]) from None
        return probability
