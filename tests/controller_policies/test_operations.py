"""Each operation on numbers at the edges of each kind: Python's result and type, or a stop."""

import itertools
import math
import runpy
from pathlib import Path

import pytest

from controller_policies import Arrival, Idle, Regime
from controller_policies.translation.marking import CalculationError, controller_of

EXACT = 2**53
NUMBERS = [
    *(False, True, 0, 1, -1, 2, 3, -7, 34, 3**20, EXACT - 1, EXACT, -EXACT, EXACT + 2, 2**1000),
    *(0.0, 0.5, -0.5, 1.0, 1.5, 2.5, -2.75, 3.25, 709.7, 709.8, float(EXACT), math.inf, math.nan),
]
TEMPLATE = """\
import math
from controller_policies import compiled
@compiled
class Mine:
    def __init__(self, x, y):
        self.x, self.y, self.items = x, y, [4, 5, 6]
    def decide(self, arrival):
        x, y = self.x, self.y
        result = {}
        if arrival.age and math.isfinite(result):
            self.items[result - result]
        return result, result is True
    def on_idle(self, idle):
        return self.items[idle.time] + idle.age + idle.draw + 100 * (idle.regime == "low")
"""
BINARY = [
    *(f"x {sign} y" for sign in ("+", "-", "*", "/", "//", "%", "**")),
    *(f"x {sign} y" for sign in ("<", "<=", ">", ">=", "==", "!=", "and", "or")),
    *("min(x, y)", "max(x, y)", "pow(x, y)", "math.pow(x, y)", "x if x < y else y"),
    *("1 if x and 1 / y else 0", "1 if x or 1 / y else 0", "0 < x < 1 / y", "x and y or 2.5"),
]
UNARY = [
    *(f"{name}(x)" for name in ("abs", "bool", "float", "int", "round")),
    *(f"math.{name}(x)" for name in ("ceil", "exp", "floor", "isfinite", "log", "sqrt", "tanh")),
    *("-x", "+x", "not x", "x is False", "x is not True", "x + 1", "x + 0.5", "2 * x", "x ** 2"),
    *("x ** 0.5", "2 ** x", "2.0 ** x", "int(x) * 3", "float(x) // 3", "self.items[x]"),
]


def policy(expression):
    Path("mine.py").write_text(TEMPLATE.format(expression))
    return runpy.run_path("mine.py")["Mine"]


def outcome(controller, *, checks_type):
    try:
        return controller.decide(Arrival(checks_type, 0, 4, None, Regime.IN, 0.5, b""))
    except (ArithmeticError, CalculationError, IndexError, TypeError, ValueError) as error:
        return error


def may_stop(expression, x, result):
    """Say whether no float holds Python's result, or the dividend of a whole quotient is large."""
    if isinstance(result, complex):
        return True
    if not isinstance(result, int):
        return False
    is_large = ("//" in expression and abs(x) > EXACT) or (
        "%" in expression and abs(result) >= EXACT
    )
    return is_large or abs(result) >= 2**1024 or float(result) != result


def compare(expression, pairs):
    mine = policy(expression)
    for (x, y), checks_type in itertools.product(pairs, (0, 1)):
        wanted = outcome(mine(x, y), checks_type=checks_type)
        found = outcome(controller_of(mine(x, y)), checks_type=checks_type)
        if isinstance(wanted, Exception) or may_stop(expression, x, wanted[0]):
            assert isinstance(found, CalculationError), (x, y, wanted)
        else:
            assert not isinstance(found, Exception), (x, y, wanted)
            assert found == wanted or math.isnan(found[0]) is math.isnan(wanted[0]) is True, (x, y)


def is_affordable(expression, x, y):
    is_power = "**" in expression or "pow" in expression
    return not (is_power and isinstance(x, int) and isinstance(y, int) and abs(x) > 1 and y > 2000)


@pytest.mark.parametrize("expression", BINARY)
def test_two_numbers(expression):
    pairs = itertools.product(NUMBERS, NUMBERS)
    compare(expression, [pair for pair in pairs if is_affordable(expression, *pair)])


@pytest.mark.parametrize("expression", UNARY)
def test_one_number(expression):
    compare(expression, [(x, 0) for x in NUMBERS if is_affordable(expression, 2, x)])


def test_an_idle_node_is_told_its_age_time_draw_and_regime():
    controller = controller_of(policy("0")(0, 0))
    assert controller.on_idle(Idle(20, 1, Regime.LOW, 0.5)) == 125.5
    with pytest.raises(CalculationError, match=r"line 14 .* is given a float"):
        controller.on_idle(Idle(20, 1.0, Regime.LOW, 0.5))
