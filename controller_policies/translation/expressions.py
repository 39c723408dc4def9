"""Translating the expressions of one function, in the order in which Python evaluates them."""

import ast
import functools
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

from controller_policies.translation import layout
from controller_policies.translation.operations import BUILT_IN, Operations
from controller_policies.translation.places import (
    ARRIVAL,
    NODE,
    TOKEN,
    Function,
    Place,
    Places,
    Roles,
    Scope,
)
from controller_policies.translation.source import quoted
from controller_policies.translation.values import REGIMES, Kind, Value, constant, is_numpys
from controller_policies.translation.writer import Writer

MAX_CALLS = 1000
"""The kernel copies a function to wherever it is called, and a few levels can make millions."""

_FUNCTIONS = ", ".join(sorted({one.__name__ for one in (*BUILT_IN, len)}))

Translate = Callable[[FunctionType, Roles], Function | None]


class Expressions:
    def __init__(self, scope: Scope, writer: Writer, places: Places, translate: Translate) -> None:
        self.calls = 0
        self._scope, self._writer, self._places, self._translate = scope, writer, places, translate
        self._source, self._operations = writer.source, Operations(writer, scope.numpy_refusals)

    def values(self, node: ast.expr) -> list[Value]:
        """Translate an expression where several values may stand: after `return` or `=`."""
        match node:
            case ast.Tuple(items) if len(items) > 1:
                return [*map(self.value, items)]
            case ast.Call():
                return self._call(node)
            case ast.IfExp():
                return self._choice(node)
        return [self._one(node)]

    def value(self, node: ast.expr) -> Value:
        if len(values := self.values(node)) != 1:
            raise self._source.refusal(node, f"{quoted(node)} is not one number")
        return values[0]

    def number(self, node: ast.expr) -> Value:
        return self._as_number(node, self.value(node))

    def test(self, node: ast.expr) -> str:
        match node:
            case ast.BoolOp(operator, [first, *rest]):
                text = self.test(first)
                for part in rest:
                    text = self._joined(text, operator, functools.partial(self.test, part))
                return text
            case ast.UnaryOp(ast.Not(), operand):
                return f"(not {self.test(operand)})"
            case ast.Compare():
                return self._comparison(node)
        return f"({self.number(node).text} != 0.0)"

    def place(self, node: ast.expr) -> Place:
        match node:
            case ast.Name() if not self._places.role(node):
                return self._places.variable(node)
            case ast.Attribute(owner) if self._places.role(owner) in (NODE, TOKEN):
                return self._places.attribute(node)
            case ast.Subscript(_, index):
                return self._places.item(node, self.number(index))
        fix = "state belongs in attributes of self, and of the token that `decide` is given"
        raise self._source.refusal(node, f"{quoted(node)} cannot be assigned to; {fix}")

    def augment(self, node: ast.AugAssign) -> None:
        place = self.place(node.target)
        before = self._as_number(node.target, place.load())
        operation = ast.copy_location(ast.BinOp(node.target, node.op, node.value), node)
        place.store(self._operations.binary(operation, before, self.number(node.value)))

    def invoke(
        self, node: ast.expr | ast.stmt, function: FunctionType, given: Sequence[Any], named: Any
    ) -> list[Value]:
        """Translate a call of one of the policy's functions. Each argument is a role or a value."""
        writer, kinds = self._writer, self._scope.kinds
        try:
            bound = self._scope.source_of(function).signature.bind(*given, **named)
        except TypeError as error:
            reason = f"{quoted(node)} has the wrong arguments: {error}"
            raise self._source.refusal(node, reason) from None
        arguments = {
            name: bound.arguments.get(name) or self._constant(node, one.default, f"`{name}`")
            for name, one in bound.signature.parameters.items()
        }
        key = function, tuple(one if isinstance(one, str) else None for one in arguments.values())
        values = {name: one for name, one in arguments.items() if isinstance(one, Value)}
        for name, value in values.items():
            kinds[key, name] |= value.kinds
        if (called := self._translate(*key)) is None:
            raise self._source.refusal(node, f"{quoted(node)} is recursive")
        self.calls += called.calls
        if self.calls > MAX_CALLS:
            raise self._source.refusal(node, f"{quoted(node)} makes over {MAX_CALLS:,} calls; loop")
        results = [Value(writer.name(), kinds[key, i], writer.name()) for i in range(called.width)]
        targets = "".join(f"{one.text}, {one.held}, " for one in results) + "= " * bool(results)
        pairs = "".join(f", {value.pair}" for value in values.values())
        writer.add(f"{targets}{called.name}(node, call, token{pairs})")
        return results

    def _as_number(self, node: ast.expr, value: Value) -> Value:
        if value.kinds & REGIMES:
            reason = "may be a regime, which is no number and is always true; compare it with =="
            raise self._source.refusal(node, f"{quoted(node)} {reason}")
        return value

    def _one(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Constant):
            return self._constant(node, node.value, quoted(node))
        if self._source.is_outer(node):
            return self._constant(node, self._source.look_up(node), quoted(node))
        match node:
            case ast.Attribute(owner) if role := self._places.role(owner):
                return (
                    self.place(node).load() if role in (NODE, TOKEN) else self._places.asked(node)
                )
            case ast.Name() | ast.Subscript() if not self._places.role(node):
                return self.place(node).load()
            case ast.Compare() | ast.UnaryOp(ast.Not()):
                return Value.of(f"(1.0 * {self.test(node)})", Kind.BOOL)
            case ast.BinOp(left, _, right):
                return self._operations.binary(node, self.number(left), self.number(right))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                text = "(-{})" if isinstance(sign, ast.USub) else "{}"
                return self._operations.signed(node, text, self.number(operand))
            case ast.BoolOp():
                return self._short_circuit(node)
        raise self._source.refusal(node, f"{quoted(node)} is not arithmetic on numbers")

    def _constant(self, node: ast.expr | ast.stmt, value: Any, name: str) -> Value:
        self._scope.has_numpy |= is_numpys(value)
        try:
            return constant(value)
        except ValueError as error:
            raise self._source.refusal(node, f"{name} is {error}") from None

    def _choice(self, node: ast.IfExp) -> list[Value]:
        writer, test = self._writer, self.test(node.test)
        with writer.aside() as then:
            firsts = self.values(node.body)
        with writer.aside() as otherwise:
            seconds = self.values(node.orelse)
        if len(firsts) != len(seconds):
            raise self._source.refusal(node, f"the two sides of {quoted(node)} differ in length")
        results = []
        for first, second in zip(firsts, seconds, strict=True):
            results.append(one := Value(writer.name(), first.kinds | second.kinds, writer.name()))
            then.append(f"{one.text}, {one.held} = {first.pair}")
            otherwise.append(f"{one.text}, {one.held} = {second.pair}")
        writer.block(f"if {test}:", then)
        writer.block("else:", otherwise)
        return results

    def _short_circuit(self, node: ast.BoolOp) -> Value:
        writer, sign = self._writer, "!=" if isinstance(node.op, ast.And) else "=="
        first = self.number(node.values[0])
        text, kinds, held = writer.keep(first.text), first.kinds, writer.keep(first.kind)
        for part in node.values[1:]:
            with writer.aside() as lines:
                value = self.number(part)
            writer.block(f"if {text} {sign} 0.0:", [*lines, f"{text}, {held} = {value.pair}"])
            kinds |= value.kinds
        return Value(text, kinds, held)

    def _joined(self, first: str, operator: ast.boolop, second: Callable[[], str]) -> str:
        """Join two tests. The lines of the second run only if the first leaves it to decide."""
        writer, is_and = self._writer, isinstance(operator, ast.And)
        with writer.aside() as lines:
            text = second()
        if not lines:
            return f"({first} {'and' if is_and else 'or'} {text})"
        name = writer.keep(first)
        writer.block(f"if {name}:" if is_and else f"if not {name}:", [*lines, f"{name} = {text}"])
        return name

    def _comparison(self, node: ast.Compare) -> str:
        if any(isinstance(operator, ast.In | ast.NotIn) for operator in node.ops):
            raise self._source.refusal(node, f"{quoted(node)} looks into a collection")
        match node:
            case ast.Compare(
                ast.Attribute(owner, "sender"),
                [ast.Is() | ast.Eq() | ast.IsNot() | ast.NotEq() as operator],
                [ast.Constant(None)],
            ) if self._places.role(owner) == ARRIVAL:
                sign = "==" if isinstance(operator, ast.Is | ast.Eq) else "!="
                return f"(call[{layout.HAS_SENDER}] {sign} 0.0)"

        def chain(left: Value, link: int) -> str:
            right = self._writer.atom(self.value(node.comparators[link]))
            text = self._operations.comparison(node, node.ops[link], left, right)
            if link + 1 == len(node.ops):
                return text
            return self._joined(text, ast.And(), lambda: chain(right, link + 1))

        return chain(self.value(node.left), 0)

    def _call(self, node: ast.Call) -> list[Value]:
        function, given = None, list[str | Value]()
        if isinstance(node.func, ast.Attribute) and self._places.role(node.func.value) == NODE:
            function = self._scope.member(node.func.attr)
            self._scope.node.methods.setdefault(node.func.attr, self._source.where(node))
            if type(function) is staticmethod:
                function = function.__func__
            elif isinstance(function, FunctionType):
                given.append(NODE)
        elif self._source.is_outer(node.func):
            function = self._source.look_up(node.func)
        if isinstance(function, FunctionType):
            given += map(self._argument, node.args)
            named = {str(keyword.arg): self._argument(keyword.value) for keyword in node.keywords}
            return self.invoke(node, function, given, named)
        if not node.keywords and (result := self._built_in_call(node, function)):
            return [result]
        known = f"your own functions and methods, and {_FUNCTIONS}"
        raise self._source.refusal(
            node, f"{quoted(node)} is not a call that compiles; those are {known}"
        )

    def _argument(self, node: ast.expr) -> str | Value:
        return self._places.role(node) or self.value(node)

    def _built_in_call(self, node: ast.Call, function: object) -> Value | None:
        if function is len and len(node.args) == 1:
            return Value.of(f"node[{self._places.list_slot(node.args[0]) + 1}]", Kind.INT)
        if any(function is one for one in BUILT_IN):
            return self._operations.call(node, function, [*map(self.number, node.args)])
        return None
