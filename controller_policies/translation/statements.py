"""Translating the statements of one function."""

import ast
from types import FunctionType

from controller_policies.translation import layout
from controller_policies.translation.expressions import Expressions, Translate
from controller_policies.translation.places import Function, Places, Roles, Scope
from controller_policies.translation.source import quoted
from controller_policies.translation.values import Kind, Value
from controller_policies.translation.writer import Writer

MAX_TURNS = 2_000_000
"""Of all loops in one call of the policy together, since nothing can interrupt compiled code."""


class Statements:
    def __init__(
        self, scope: Scope, function: FunctionType, roles: Roles, translate: Translate
    ) -> None:
        self._scope, self._source, self._key = scope, scope.source_of(function), (function, roles)
        self._roles = dict(zip(self._source.signature.parameters, roles, strict=True))
        self._writer = Writer(self._source, scope.checks)
        self._places = Places(scope, self._writer, self._key, self._roles)
        self._expressions = Expressions(scope, self._writer, self._places, translate)
        self._width: int | None = None
        self._is_reachable = True

    def function(self, name: str) -> tuple[Function, list[str]]:
        definition = self._source.definition
        pairs = "".join(f", v_{one}, k_{one}" for one, role in self._roles.items() if not role)
        self._writer.block(f"def {name}(node, call, token{pairs}):", self._block(definition.body))
        if self._is_reachable and self._width:
            raise self._source.refusal(definition, f"{definition.name} can end without a `return`")
        return Function(name, self._width or 0, 1 + self._expressions.calls), self._writer.lines

    def _block(self, statements: list[ast.stmt]) -> list[str]:
        with self._writer.aside() as lines:
            for statement in statements:
                self._statement(statement)
        return lines

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Pass() | ast.Expr(ast.Constant()):
                pass
            case ast.AnnAssign(ast.Name() | ast.Attribute(ast.Name()), value=None):
                pass
            case ast.Expr(value):
                self._expressions.values(value)
            case ast.Assign(targets, value):
                self._assignment(targets, value)
            case ast.AnnAssign(target, _, ast.expr() as value):
                self._assignment([target], value)
            case ast.AugAssign():
                self._expressions.augment(node)
            case ast.If():
                self._branches(node)
            case ast.For():
                self._loop(node)
            case ast.Return() | ast.Break() | ast.Continue():
                line = self._return(node) if isinstance(node, ast.Return) else ast.unparse(node)
                self._writer.add(line)
                self._is_reachable = False
            case _:
                known = "assignments, `if`, `for` over a range, `break`, `continue` and `return`"
                raise self._source.refusal(node, f"{quoted(node)} is none of {known}")

    def _assignment(self, targets: list[ast.expr], value: ast.expr) -> None:
        values = self._expressions.values(value)
        if len(values) * len(targets) > 1:
            values = [*map(self._writer.copy, values)]
        for target in targets:
            names = target.elts if isinstance(target, ast.Tuple) and target.elts[1:] else [target]
            if len(names) != len(values):
                raise self._source.refusal(
                    target, f"{quoted(target)} is given {len(values)} numbers"
                )
            for name, one in zip(names, values, strict=True):
                self._expressions.place(name).store(one)

    def _branches(self, node: ast.If) -> None:
        places, going_on = self._places, []
        before, was_reachable = places.assigned, self._is_reachable
        heads = f"if {self._expressions.test(node.test)}:", "else:"
        for head, body in zip(heads, (node.body, node.orelse), strict=True):
            places.assigned, self._is_reachable = set(before), was_reachable
            self._writer.block(head, self._block(body))
            going_on += [places.assigned] * self._is_reachable
        places.assigned = set.intersection(*going_on or [places.assigned])
        self._is_reachable = bool(going_on)

    def _loop(self, node: ast.For) -> None:
        writer, places, source = self._writer, self._places, self._source
        match node:
            case ast.For(ast.Name(), ast.Call(called, given, []), orelse=[]) if (
                1 <= len(given) <= 3 and source.is_outer(called) and source.look_up(called) is range
            ):
                ends = [
                    places.whole(node.iter, self._expressions.number(end)).text for end in given
                ]
            case _:
                raise source.refusal(
                    node, "a loop must be `for name in range(…)`, with Python's range and no `else`"
                )
        is_wrong = [f"not abs({end}) <= EXACT" for end in ends]
        is_wrong += [f"int({step}) == 0" for step in ends[2:]]
        writer.stop_if(" or ".join(is_wrong), node.iter, "has a step of 0, or goes beyond 2**53")
        before, was_reachable, index = set(places.assigned), self._is_reachable, writer.name()
        with writer.aside() as lines:
            writer.add(f"node[{layout.TURNS}] += 1.0")
            cause = f"takes the loops of one call beyond {MAX_TURNS:,} turns. Do less in a call"
            writer.stop_if(f"node[{layout.TURNS}] > {MAX_TURNS}.0", node.iter, cause)
            self._expressions.place(node.target).store(Value.of(f"float({index})", Kind.INT))
        bounds = ", ".join(f"int({end})" for end in ends)
        writer.block(f"for {index} in range({bounds}):", lines + self._block(node.body))
        places.assigned, self._is_reachable = before, was_reachable

    def _return(self, node: ast.Return) -> str:
        values = self._expressions.values(node.value) if node.value else []
        if self._width not in (None, len(values)):
            raise self._source.refusal(
                node, f"this returns {len(values)} numbers, and another {self._width}"
            )
        self._width = len(values)
        for position, value in enumerate(values):
            self._scope.kinds[self._key, position] |= value.kinds
        return f"return {', '.join(value.pair for value in values)}"
