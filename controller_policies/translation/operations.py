"""Python's operators and built-in functions on translated values, each with its checks."""

import ast
import functools
import math
from typing import Any

from controller_policies.translation.marking import NotCompilableError
from controller_policies.translation.source import quoted
from controller_policies.translation.values import REGIMES, Kind, Value
from controller_policies.translation.writer import Writer

_INEXACT = (
    "needs a whole number beyond 2**53, which is not exact in a compiled policy. "
    "Keep it smaller, let it round with float(…), or write a plain class"
)
_OPERATORS = {
    # Each has the condition under which floats give another result than whole numbers.
    ast.Add: ("+", "abs({result}) >= EXACT and is_rounded_sum({x}, {y})"),
    ast.Sub: ("-", "abs({result}) >= EXACT and is_rounded_sum({x}, -{y})"),
    ast.Mult: (
        "*",
        "abs({result}) >= EXACT"
        " and (abs({result}) == inf or odd_part({x}) * odd_part({y}) >= EXACT)",
    ),
    ast.Div: ("/", ""),
    ast.FloorDiv: ("//", "abs({x}) > EXACT"),
    ast.Mod: ("%", "abs({result}) >= EXACT"),
}
_ORDERS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}

_NOT_FINITE = "not abs({}) < inf", "is given a number that is not finite"
_UNARY: dict[Any, tuple[str, Kind, tuple[str, str] | None]] = {
    float: ("{}", Kind.FLOAT, None),
    bool: ("(1.0 * ({} != 0.0))", Kind.BOOL, None),
    int: ("trunc({})", Kind.INT, _NOT_FINITE),
    round: ("nearest({})", Kind.INT, _NOT_FINITE),
    math.ceil: ("ceil({})", Kind.INT, _NOT_FINITE),
    math.exp: ("math.exp({})", Kind.FLOAT, ("709.782712893384 < {} < inf", "overflows")),
    math.floor: ("floor({})", Kind.INT, _NOT_FINITE),
    math.isfinite: ("(1.0 * (abs({}) < inf))", Kind.BOOL, None),
    math.log: ("math.log({})", Kind.FLOAT, ("{} <= 0.0", "is given a number that is not positive")),
    math.sqrt: ("math.sqrt({})", Kind.FLOAT, ("{} < 0.0", "is given a negative number")),
    math.tanh: ("math.tanh({})", Kind.FLOAT, None),
}
BUILT_IN = (abs, max, min, pow, math.pow, *_UNARY)


class Operations:
    def __init__(self, writer: Writer, numpy_refusals: list[NotCompilableError]) -> None:
        self._writer, self._numpy_refusals = writer, numpy_refusals

    def signed(self, node: ast.expr, text: str, x: Value) -> Value:
        """Translate `abs` or a sign, which make an int of a bool."""
        self._note_bools(node, x)
        return self._result(text.format(x.text), x)

    def binary(self, node: ast.BinOp, x: Value, y: Value) -> Value:
        writer = self._writer
        self._note_bools(node, x, y)
        if isinstance(node.op, ast.Pow):
            return self._power(node, x, y)
        if type(node.op) not in _OPERATORS:
            raise writer.source.refusal(node, f"{quoted(node)} is not arithmetic on numbers")
        sign, is_inexact = _OPERATORS[type(node.op)]
        if sign in ("/", "//", "%"):
            y = writer.atom(y)
            writer.stop_if(f"{y.text} == 0.0", node, "is a division by zero")
        if not is_inexact or {Kind.FLOAT} in (x.kinds, y.kinds):
            return Value.of(f"({x.text} {sign} {y.text})", Kind.FLOAT)
        x, y = writer.atom(x), writer.atom(y)
        result = self._result(writer.keep(f"{x.text} {sign} {y.text}"), x, y)
        self._stop_if_whole(node, result, is_inexact.format(result=result.text, x=x.text, y=y.text))
        return result

    def call(self, node: ast.Call, function: Any, given: list[Value]) -> Value | None:
        """Translate a built-in's call. Return None if it does not compile with these arguments."""
        if function in (pow, round):
            self._note_bools(node, *given)
        match given:
            case [x] if function is abs:
                return self.signed(node, "abs({})", x)
            case [x] if function in _UNARY:
                (text, kind, check), x = _UNARY[function], self._writer.atom(x)
                if check:
                    self._writer.stop_if(check[0].format(x.text), node, check[1])
                return Value.of(text.format(x.text), kind)
            case [x, y] if function is pow:
                return self._power(node, x, y)
            case [x, y] if function is math.pow:
                return self._power(node, Value.of(x.text, Kind.FLOAT), y)
            case [_, _, *_] if function in (min, max):
                pick = functools.partial(self._pick, "<" if function is min else ">")
                return functools.reduce(pick, given)
        return None

    def comparison(self, node: ast.Compare, operator: ast.cmpop, x: Value, y: Value) -> str:
        refusal, kinds = self._writer.source.refusal, x.kinds | y.kinds
        if type(operator) in _ORDERS:
            if kinds & REGIMES:
                raise refusal(node, f"{quoted(node)} orders regimes by their spelling; use ==")
            return f"({x.text} {_ORDERS[type(operator)]} {y.text})"
        text = f"{x.text} == {y.text}"
        is_told_by_code = {Kind.REGIME} in (x.kinds, y.kinds) and Kind.TEXT not in kinds
        if isinstance(operator, ast.Is | ast.IsNot) and not is_told_by_code:
            # Only of these is there one object for each value.
            is_single = x.kinds <= {Kind.BOOL, Kind.REGIME} or y.kinds <= {Kind.BOOL, Kind.REGIME}
            if not is_single or Kind.UNSURE in kinds:
                raise refusal(node, f"{quoted(node)} compares objects and not values; use == or !=")
            self._note_bools(node, x, y)
            text += f" and {x.kind} == {y.kind}" * (len(kinds) > 1)
        return f"({text})" if isinstance(operator, ast.Eq | ast.Is) else f"(not ({text}))"

    def _note_bools(self, node: ast.expr, *operands: Value) -> None:
        if all(Kind.BOOL in one.kinds for one in operands):
            reason = (
                f"{quoted(node)} may work on numpy's bools, which differ from Python's; "
                "turn numpy's numbers into Python's with float(…) or int(…)"
            )
            self._numpy_refusals.append(self._writer.source.refusal(node, reason))

    def _result(self, text: str, *operands: Value) -> Value:
        """Return `text` as a value: a float if one of the operands is, and else an int."""
        if any(one.kinds == {Kind.FLOAT} for one in operands):
            return Value.of(text, Kind.FLOAT)
        if not (unsure := [one.kind for one in operands if Kind.FLOAT in one.kinds]):
            return Value.of(text, Kind.INT)
        held = self._writer.keep(f"1.0 * ({' * '.join(unsure)} > 0.0)")
        return Value(text, frozenset({Kind.FLOAT, Kind.INT}), held)

    def _stop_if_whole(self, node: ast.expr, result: Value, condition: str) -> None:
        if result.kinds != {Kind.FLOAT}:
            # The kind comes last, since a processor cannot predict it.
            is_whole = f" and {result.kind}" * (Kind.FLOAT in result.kinds)
            self._writer.stop_if(condition + is_whole, node, _INEXACT)

    def _power(self, node: ast.expr, x: Value, y: Value) -> Value:
        writer = self._writer
        x, y = writer.atom(x), writer.atom(y)
        text, operands = writer.keep(f"power({x.text}, {y.text})"), [x, y]
        if not y.text[0].isdigit():  # A negative exponent makes a float, as a float does.
            operands.append(Value("", frozenset({Kind.FLOAT, Kind.INT}), f"({y.text} >= 0.0)"))
        result = self._result(text, *operands)
        is_exact = f"abs({text}) < inf and power(odd_part({x.text}), {y.text}) < EXACT"
        self._stop_if_whole(node, result, f"not (abs({text}) < EXACT or {is_exact})")
        writer.stop_if(
            f"not abs({text}) < inf and abs({x.text}) < inf and abs({y.text}) < inf",
            node,
            "is an overflow, a division by zero or a root of a negative number",
        )
        return result

    def _pick(self, sign: str, x: Value, y: Value) -> Value:
        """Translate `min` or `max` of two values.

        Like those, it keeps the first at a tie or a NaN.
        """
        writer, kinds = self._writer, x.kinds | y.kinds
        x, y, text, held = writer.atom(x), writer.atom(y), writer.name(), writer.name()
        writer.add(f"{text}, {held} = ({y.pair}) if {y.text} {sign} {x.text} else ({x.pair})")
        return Value(text, kinds, held)
