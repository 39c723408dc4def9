"""The functions that a translated policy calls. They behave alike in Python and in numba.

None of them raises, because the translation checks the arguments first.
"""

import math
from collections.abc import Callable
from typing import Any

EXACT = 2.0**53
"""A float holds every whole number up to this."""


def floor(x: float) -> float:
    return x // 1.0


def ceil(x: float) -> float:
    return 0.0 - (-x // 1.0)


def trunc(x: float) -> float:
    return x // 1.0 if x >= 0 else 0.0 - (-x // 1.0)


def nearest(x: float) -> float:
    """Round to the nearest whole number. A tie goes to the even one, as with `round`."""
    below = x // 1.0
    is_up = x - below > 0.5 or (x - below == 0.5 and below % 2.0 == 1.0)
    return below + 1.0 if is_up else below


def is_whole(x: float) -> bool:
    return x == int(x) if abs(x) < EXACT else abs(x) < math.inf


def is_rounded_sum(x: float, y: float) -> bool:
    # Taking the larger part from the sum never rounds.
    return (x + y) - x != y or (x + y) - y != x


def odd_part(x: float) -> float:
    """Divide out the factors of 2, which cost a float no digits. `x` is whole, and not 0."""
    digits = int(math.frexp(abs(x))[0] * EXACT)
    return digits / (digits & -digits)


def power(base: float, exponent: float) -> float:
    """Return the power, or NaN where the C `pow` that the kernel calls has no finite result."""
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.nan


_FUNCTIONS: list[Callable[..., Any]]
_FUNCTIONS = [floor, ceil, trunc, nearest, is_whole, is_rounded_sum, odd_part]


def load(text: str, wrap: Callable[[Any], Any], own_power: Any = power) -> dict[str, Any]:
    """Load a translation, and return its functions and ours by name, each passed through `wrap`."""
    functions = {one.__name__: wrap(one) for one in _FUNCTIONS}
    functions |= {"wrap": wrap, "power": own_power, "math": math, "EXACT": EXACT}
    functions |= {"inf": math.inf, "nan": math.nan}
    # The text is ours: it holds only numbers, operators and the identifiers of imported code.
    exec(compile(text, "<translated policy>", "exec"), functions)
    return functions
