"""A `@compiled` class computes what it says."""

import math
import runpy
import struct
import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest

from controller_policies import Arrival, Regime
from controller_policies.translation.marking import CalculationError, controller_of

FIRST_LINE = 13
TEMPLATE = """\
import math, random
from controller_policies import Regime, compiled
def both(x, y=2): return x + y, x - y
@compiled
class Mine:
    class Token:
        hops = 3
    def __init__(self):
        self.level, self.ages, self.name = 0.5, [4, 5, 6], "a"
    def twice(self, x):
        return 2 * x * self.level
    def decide(self, arrival, token):
{}
"""


def policy(body):
    Path("mine.py").write_text(TEMPLATE.format(textwrap.indent(body, " " * 8)))
    return runpy.run_path("mine.py")["Mine"]


def arrival(age=7, note=b""):
    return Arrival(age, 9, 4, "b", Regime.LOW, 0.25, note)


@pytest.mark.parametrize(
    "body",
    [
        "return -arrival.age // 2, -arrival.age % 3",
        "return arrival.age**3, pow(arrival.age, -1.5)",
        "return round(arrival.age / 2), round(-arrival.age / 2 + 1)",
        "return int(-arrival.age / 2), math.ceil(arrival.draw) + math.floor(-arrival.draw)",
        "return min(arrival.age, 3, 9), max(abs(-arrival.time), math.inf * (0 < 1))",
        "return math.exp(1) * math.log(arrival.age), math.sqrt(arrival.age) + math.tanh(0.3)",
        "return 1 < arrival.age <= 7, not arrival.age or arrival.draw and 5",
        "return arrival.regime is Regime.LOW, arrival.sender is None",
        "return both(arrival.age, y=token.hops) if arrival.age > 2 else both(1)",
        "return self.twice(self.ages[-1]), len(self.ages)",
        "a, b = both(arrival.age)\na, b = b, a\nself.level += a\nreturn self.level, b",
        "n = 0\nfor i in range(9, 0, -2):\n if i == 7: continue\n n += i\n if i < 4: break\n"
        "return n, bool(n)",
    ],
)
def test_the_translation_computes_what_python_does(body):
    mine = policy(body)
    for age in (1, 2, 7):
        expected = [*map(float, mine().decide(arrival(age), SimpleNamespace(hops=3)))]
        assert controller_of(mine()).decide(arrival(age)) == tuple(expected)


@pytest.mark.parametrize(
    "value", ["1 / 0", "math.log(0)", "(-1) ** 0.5", "math.exp(1e3)", "self.ages[3]"]
)
def test_a_calculation_without_a_result_names_its_line(value):
    controller = controller_of(policy(f"x = 1 / 2\nreturn {value}, 0")())
    with pytest.raises(CalculationError, match=f"line {FIRST_LINE + 1} "):
        controller.decide(arrival())


def test_a_token_remembers_a_regime():
    body = "old, token.hops = token.hops, arrival.regime\nreturn old is arrival.regime, old == 3"
    controller, visit = controller_of(policy(body)()), arrival()
    assert [controller.decide(visit) for _ in range(2)] == [(0, 1), (1, 0)]


@pytest.mark.parametrize(
    ("note", "hops"),
    [(struct.pack("<d", 8), 9), (b"", 4), (b"odd", 4), (struct.pack("<d", math.nan), 4)],
)
def test_the_tokens_state_travels_in_its_note(note, hops):
    visit = arrival(note=note)
    controller_of(policy("token.hops += 1\nreturn 0, 0")()).decide(visit)
    assert struct.unpack("<d", visit.note) == (hops,)
