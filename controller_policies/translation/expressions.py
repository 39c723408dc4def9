"""Translating the expressions of one function. Every value is a float, and true is 1."""

import ast
import functools
import inspect
import math
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

from controller_policies.odds import Regime
from controller_policies.translation import arithmetic, layout
from controller_policies.translation.layout import NodeLayout
from controller_policies.translation.source import Source, quoted

NODE, ARRIVAL, IDLE, TOKEN = "self", "arrival", "idle", "token"
Roles = tuple[str | None, ...]
"""For each parameter, which of those four it is, or None for a number."""

_CALL_ITEMS = {"age": layout.AGE, "time": layout.TIME, "draw": layout.DRAW, "regime": layout.REGIME}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*"}
_OPERATORS |= {ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_COMPARISONS |= {ast.Eq: "==", ast.NotEq: "!=", ast.Is: "==", ast.IsNot: "!="}
_FUNCTIONS = ", ".join(one.__name__ for one in (*arithmetic.UNARY, *arithmetic.FOLDING, len))


class Code(NamedTuple):
    text: str
    width: int
    """How many numbers it gives."""


class Scope(NamedTuple):
    """What all functions of a policy share."""

    policy: type
    node: NodeLayout
    token: dict[str, float]
    translate: Callable[[FunctionType, Roles], Code | None]
    """Gives a function's new name, or None while that function is being translated."""


class Expressions:
    def __init__(self, scope: Scope, source: Source, roles: dict[str, str | None]) -> None:
        self.assigned = {name for name, role in roles.items() if role is None}
        """The variables that have a value on every path to this point."""
        self._scope, self._source, self._roles = scope, source, roles

    def values(self, node: ast.expr) -> Code:
        """Where several numbers may stand: after `return` or `=`."""
        match node:
            case ast.Tuple(items) if len(items) > 1:
                return Code(f"({', '.join(map(self.number, items))})", len(items))
            case ast.Call():
                return self._call(node)
            case ast.IfExp(test, body, other):
                first, second = self.values(body), self.values(other)
                if first.width != second.width:
                    raise self._source.refusal(
                        node, f"the two sides of {quoted(node)} differ in length"
                    )
                return Code(f"({first.text} if {self.test(test)} else {second.text})", first.width)
        return Code(self._one(node), 1)

    def number(self, node: ast.expr) -> str:
        if (code := self.values(node)).width != 1:
            raise self._source.refusal(node, f"{quoted(node)} is not one number")
        return code.text

    def test(self, node: ast.expr) -> str:
        match node:
            case ast.BoolOp(operator, parts):
                word = " and " if isinstance(operator, ast.And) else " or "
                return f"({word.join(map(self.test, parts))})"
            case ast.UnaryOp(ast.Not(), operand):
                return f"(not {self.test(operand)})"
            case ast.Compare():
                return self._comparison(node)
        return f"({self.number(node)} != 0.0)"

    def target(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name) and not self.role(node):
            self.assigned.add(node.id)
            return f"v_{node.id}"
        is_state = isinstance(node, ast.Attribute) and self.role(node.value) in (NODE, TOKEN)
        if not is_state and not isinstance(node, ast.Subscript):
            fix = "state belongs in attributes of self, and of the token that `decide` is given"
            raise self._source.refusal(node, f"{quoted(node)} cannot be assigned to; {fix}")
        return self._one(node)

    def role(self, node: ast.expr) -> str | None:
        return self._roles.get(node.id) if isinstance(node, ast.Name) else None

    def _one(self, node: ast.expr) -> str:
        if isinstance(node, ast.Constant):
            return self._constant(node, node.value)
        if self._source.is_outer(node):
            return self._constant(node, self._source.look_up(node))
        match node:
            case ast.Name(name) if not self.role(node):
                if name not in self.assigned:
                    raise self._source.refusal(
                        node, f"{name} may have no value here; give it one earlier"
                    )
                return f"v_{name}"
            case ast.Attribute(owner) if self.role(owner):
                return self._attribute(node)
            case ast.Subscript(owner, index):
                holder, slot = self._list(owner)
                return f"{holder}[position({holder}, {slot}, {self.number(index)})]"
            case ast.Compare() | ast.UnaryOp(ast.Not()):
                return f"(1.0 if {self.test(node)} else 0.0)"
        return self._operation(node)

    def _operation(self, node: ast.expr) -> str:
        match node:
            case ast.BinOp(left, ast.Pow(), right):
                return f"power({self.number(left)}, {self.number(right)})"
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return f"({self.number(left)} {_OPERATORS[type(operator)]} {self.number(right)})"
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return f"({'-' * isinstance(sign, ast.USub)}{self.number(operand)})"
            case ast.BoolOp(operator, parts):
                word = " and " if isinstance(operator, ast.And) else " or "
                return f"({word.join(map(self.number, parts))})"
        raise self._source.refusal(node, f"{quoted(node)} is not arithmetic on numbers")

    def _constant(self, node: ast.expr, value: Any) -> str:
        if isinstance(value, str) and value in layout.REGIME_CODES:
            return repr(layout.REGIME_CODES[Regime(value)])
        if not layout.is_number(value):
            raise self._source.refusal(node, f"{quoted(node)} is not a number")
        return f"({float(value)!r})"

    def _attribute(self, node: ast.Attribute) -> str:
        role, holder, name = self.role(node.value), f"v_{ast.unparse(node.value)}", node.attr
        if role == NODE:
            return f"{holder}[{self._slot(node, is_list=False)}]"
        if role == TOKEN:
            if name not in self._scope.token:
                raise self._source.refusal(node, f"the nested class Token gives {name} no value")
            return f"{holder}[{list(self._scope.token).index(name)}]"
        if name not in _CALL_ITEMS:
            known = ", ".join(_CALL_ITEMS) + ", `sender is None`" * (role == ARRIVAL)
            raise self._source.refusal(node, f"{quoted(node)} is not there; it has {known}")
        return f"{holder}[{_CALL_ITEMS[name]}]"

    def _list(self, node: ast.expr) -> tuple[str, int]:
        if not isinstance(node, ast.Attribute) or self.role(node.value) != NODE:
            raise self._source.refusal(
                node, f"{quoted(node)} is not a list that __init__ gave to self"
            )
        return f"v_{ast.unparse(node.value)}", self._slot(node, is_list=True)

    def _slot(self, node: ast.Attribute, *, is_list: bool) -> int:
        member = inspect.getattr_static(self._scope.policy, node.attr, None)
        if isinstance(member, property | functools.cached_property):
            raise self._source.refusal(node, f"{quoted(node)} is a property; make it a method")
        return self._scope.node.slot(node.attr, self._source.where(node), is_list=is_list)

    def _comparison(self, node: ast.Compare) -> str:
        if any(type(operator) not in _COMPARISONS for operator in node.ops):
            raise self._source.refusal(node, f"{quoted(node)} looks into a collection")
        signs = [_COMPARISONS[type(operator)] for operator in node.ops]
        match node.left, node.comparators:
            case ast.Attribute(owner, "sender"), [ast.Constant(None)] if (
                self.role(owner) == ARRIVAL
            ):
                return f"(v_{ast.unparse(owner)}[{layout.HAS_SENDER}] {signs[0]} 0.0)"
        rest = map("{} {}".format, signs, map(self.number, node.comparators))
        return f"({self.number(node.left)} {' '.join(rest)})"

    def _call(self, node: ast.Call) -> Code:
        function, given = None, node.args
        if isinstance(node.func, ast.Attribute) and self.role(node.func.value) == NODE:
            function = inspect.getattr_static(self._scope.policy, node.func.attr, None)
            if isinstance(function, staticmethod):
                function = function.__func__
            else:
                given = [node.func.value, *given]
        elif self._source.is_outer(node.func):
            function = self._source.look_up(node.func)
        if isinstance(function, FunctionType):
            return self._own_call(node, function, given)
        if not node.keywords and (text := self._built_in_call(function, given)):
            return Code(text, 1)
        known = f"your own functions and methods, and {_FUNCTIONS}"
        raise self._source.refusal(
            node, f"{quoted(node)} is not a call that compiles; those are {known}"
        )

    def _built_in_call(self, function: object, given: list[ast.expr]) -> str | None:
        if not inspect.isbuiltin(function) and not isinstance(function, type):
            return None
        if function is len and len(given) == 1:
            holder, slot = self._list(given[0])
            return f"{holder}[{slot + 1}]"
        if function in (pow, math.pow) and len(given) == 2:
            return f"power({self.number(given[0])}, {self.number(given[1])})"
        if function in arithmetic.UNARY and len(given) == 1:
            return f"{arithmetic.UNARY[function].__name__}({self.number(given[0])})"
        if function in arithmetic.FOLDING and len(given) > 1:
            pair = f"{arithmetic.FOLDING[function].__name__}({{}}, {{}})"
            return functools.reduce(pair.format, map(self.number, given))
        return None

    def _own_call(self, node: ast.Call, function: FunctionType, given: list[ast.expr]) -> Code:
        try:
            keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
            bound = inspect.signature(function).bind(*given, **keywords)
        except TypeError as error:
            raise self._source.refusal(
                node, f"{quoted(node)} has the wrong arguments: {error}"
            ) from None
        bound.apply_defaults()
        arguments = [
            one if isinstance(one, ast.expr) else ast.copy_location(ast.Constant(one), node)
            for one in bound.arguments.values()
        ]
        if (called := self._scope.translate(function, tuple(map(self.role, arguments)))) is None:
            raise self._source.refusal(node, f"{quoted(node)} is recursive")
        texts = (f"v_{ast.unparse(a)}" if self.role(a) else self.number(a) for a in arguments)
        return Code(f"{called.text}({', '.join(texts)})", called.width)
