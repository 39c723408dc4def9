"""The functions that a translated policy can call.

Python's own raise where numba's return NaN, and they round powers differently. These behave alike
in both, because each uses only operators and checks its domain itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

MAX_LOOP = 1_000_000


def absolute(x: float) -> float:
    return abs(x)


def least(x: float, y: float) -> float:
    return y if y < x else x


def greatest(x: float, y: float) -> float:
    return y if y > x else x


def floor(x: float) -> float:
    return x // 1.0


def ceil(x: float) -> float:
    return 0.0 - (-x // 1.0)


def trunc(x: float) -> float:
    return x // 1.0 if x >= 0 else 0.0 - (-x // 1.0)


def nearest(x: float) -> float:
    """A tie goes to the even number, as with `round`."""
    below = x // 1.0
    is_up = x - below > 0.5 or (x - below == 0.5 and below % 2.0 == 1.0)
    return below + 1.0 if is_up else below


def same(x: float) -> float:
    return x


def truth(x: float) -> float:
    return 1.0 if x != 0 else 0.0


def is_finite(x: float) -> float:
    return 1.0 if abs(x) < math.inf else 0.0


def sqrt(x: float) -> float:
    if x < 0:
        raise ArithmeticError
    return math.sqrt(x)


def exp(x: float) -> float:
    if x > 709:
        raise ArithmeticError
    return math.exp(x)


def log(x: float) -> float:
    if x <= 0:
        raise ArithmeticError
    return math.log(x)


def tanh(x: float) -> float:
    return math.tanh(x)


def power(base: float, exponent: float) -> float:
    if exponent % 1.0 == 0 and abs(exponent) < 2.0**53:
        result, left = 1.0, int(abs(exponent))
        while left:
            if left & 1:
                result *= base
            base *= base
            left >>= 1
        return result if exponent >= 0 else 1.0 / result
    if base == 0 and exponent > 0:
        return 0.0
    if base <= 0 or exponent * math.log(base) > 709:
        raise ArithmeticError
    return math.exp(exponent * math.log(base))


def bound(x: float) -> int:
    """An argument of `range`. A compiled loop cannot be interrupted, so it has a limit."""
    if x % 1.0 != 0 or abs(x) > MAX_LOOP:
        raise ArithmeticError
    return int(x)


def position(node: Sequence[float], slot: int, index: float) -> int:
    """Where an item of a node's list is. The list's start and length are at `slot`."""
    length = node[slot + 1]
    if index % 1.0 != 0 or not -length <= index < length:
        raise ArithmeticError
    return int(node[slot] + index % length)


UNARY: dict[Any, Callable[[float], float]] = {
    abs: absolute,
    bool: truth,
    float: same,
    int: trunc,
    round: nearest,
    math.ceil: ceil,
    math.exp: exp,
    math.floor: floor,
    math.isfinite: is_finite,
    math.log: log,
    math.sqrt: sqrt,
    math.tanh: tanh,
}
FOLDING: dict[Any, Callable[[float, float], float]] = {min: least, max: greatest}
ALL: list[Callable[..., Any]] = [*UNARY.values(), *FOLDING.values(), power, bound, position]
