"""Translating the statements of one function."""

import ast
import re
from collections.abc import Iterator
from itertools import chain

from controller_policies.translation import layout
from controller_policies.translation.expressions import NODE, Expressions, Scope
from controller_policies.translation.source import Source, quoted

_CAN_FAIL = re.compile(r"[/%]|\b(?!least|greatest)\w+\(")
"""A division or a call, in a translated line."""


class Statements:
    def __init__(self, scope: Scope, source: Source, roles: dict[str, str | None]) -> None:
        self.width: int | None = None
        """How many numbers the function returns."""
        self._source = source
        self._expressions = Expressions(scope, source, roles)
        self._node = next((name for name, role in roles.items() if role == NODE), None)
        self._is_reachable = True

    def function(self) -> list[str]:
        definition = self._source.definition
        lines = self._block(definition.body)
        if self._is_reachable and self.width:
            raise self._source.refusal(definition, f"{definition.name} can end without a `return`")
        return lines

    def _block(self, statements: list[ast.stmt]) -> list[str]:
        lines = list(chain.from_iterable(map(self._statement, statements)))
        return [f"    {line}" for line in lines or ["pass"]]

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        lines = list(self._translated(node))
        if self._node and lines and _CAN_FAIL.search(lines[0]):
            yield f"v_{self._node}[{layout.LINE}] = {node.lineno}.0"
        yield from lines

    def _translated(self, node: ast.stmt) -> Iterator[str]:
        match node:
            case ast.Pass() | ast.Expr(ast.Constant()) | ast.AnnAssign(value=None):
                pass
            case ast.Expr(value):
                yield self._expressions.values(value).text
            case ast.Assign(targets, value):
                yield self._assignment(targets, value)
            case ast.AnnAssign(target, _, ast.expr() as value):
                yield self._assignment([target], value)
            case ast.AugAssign(target, operator, value):
                result = ast.copy_location(ast.BinOp(target, operator, value), node)
                yield self._assignment([target], result)
            case ast.If():
                yield from self._branches(node)
            case ast.For():
                yield from self._loop(node)
            case ast.Return() | ast.Break() | ast.Continue():
                yield self._return(node) if isinstance(node, ast.Return) else ast.unparse(node)
                self._is_reachable = False
            case _:
                known = "assignments, `if`, `for` over a range, `break`, `continue` and `return`"
                raise self._source.refusal(node, f"{quoted(node)} is none of {known}")

    def _assignment(self, targets: list[ast.expr], value: ast.expr) -> str:
        code, sides = self._expressions.values(value), []
        for target in targets:
            names = target.elts if isinstance(target, ast.Tuple) else [target]
            if len(names) != code.width:
                raise self._source.refusal(
                    target, f"{quoted(target)} is given {code.width} numbers"
                )
            sides.append(", ".join(map(self._expressions.target, names)))
        return " = ".join([*sides, code.text])

    def _branches(self, node: ast.If) -> Iterator[str]:
        expressions, going_on = self._expressions, []
        before, was_reachable = expressions.assigned, self._is_reachable
        heads = f"if {expressions.test(node.test)}:", "else:"
        for head, body in zip(heads, (node.body, node.orelse), strict=True):
            expressions.assigned, self._is_reachable = set(before), was_reachable
            yield from (head, *self._block(body))
            going_on += [expressions.assigned] * self._is_reachable
        expressions.assigned = set.intersection(*going_on or [expressions.assigned])
        self._is_reachable = bool(going_on)

    def _loop(self, node: ast.For) -> Iterator[str]:
        expressions = self._expressions
        match node:
            case ast.For(ast.Name(), ast.Call(ast.Name("range"), ends, []), orelse=[]) if (
                1 <= len(ends) <= 3
            ):
                bounds = ", ".join(f"bound({expressions.number(end)})" for end in ends)
            case _:
                raise self._source.refusal(
                    node, "a loop must be `for name in range(…)`, with no `else`"
                )
        before, was_reachable = set(expressions.assigned), self._is_reachable
        yield f"for index in range({bounds}):"
        yield f"    {expressions.target(node.target)} = float(index)"
        yield from self._block(node.body)
        expressions.assigned, self._is_reachable = before, was_reachable

    def _return(self, node: ast.Return) -> str:
        text, width = self._expressions.values(node.value) if node.value else ("", 0)
        if self.width not in (None, width):
            raise self._source.refusal(
                node, f"this returns {width} numbers, and another {self.width}"
            )
        self.width = width
        return f"return {text}"
