"""A class gives one result with and without `@compiled`, or is refused or stopped with the line."""

import dataclasses
import linecache
import runpy
import sys
import textwrap
import threading
from pathlib import Path

import pytest

import srrw
from controller_policies import Arrival, Place, Regime, compiled
from controller_policies.custom import Custom
from controller_policies.translation.program import CalculationError, controller_of, program_of
from controller_policies.translation.source import NotCompilableError
from srrw.engines.simulator.kernel import Kernel
from srrw.model.plan.certified_scenario import bare_spec
from tests.cases import policies as cases
from tests.support.scenarios import model

PLACE = Place("a", ("b",), 0.1)
ARRIVALS = [Arrival(age, 2 * age, 4, "b", [*Regime][age % 3], 0.25, b"") for age in range(1, 80)]
TEMPLATE = """\
import enum, fractions, math, numpy, random, sys
from controller_policies import Regime
{before}
class Mine:
    def __init__(self, place):
        self.x, self.items = 1, [4, 5, 6]
        {start}
    def rate(self, x=2):
        return x
    def decide(self, arrival):
{body}
{after}
"""


def module(body="return self.rate(), 0", before="", start="", after=""):
    parts = {"before": before, "start": start, "after": after}
    Path("mine.py").write_text(TEMPLATE.format(body=textwrap.indent(body, " " * 8), **parts))
    linecache.clearcache()
    return runpy.run_path("mine.py")["Mine"]


def marked_line():
    """The line that ends in an empty comment."""
    lines = Path("mine.py").read_text().splitlines()
    return f"mine.py, line {1 + [line.endswith('#') for line in lines].index(True)}\\b"


def answers(controller):
    return [tuple(controller.decide(dataclasses.replace(one))) for one in ARRIVALS]


def translated(policy):
    return controller_of(compiled(type("Marked", (policy,), {}))(PLACE))


@pytest.mark.parametrize("policy", [one for one in vars(cases).values() if isinstance(one, type)])
def test_a_case_gives_one_result_or_stops_at_its_line(policy):
    if policy is cases.LargeIntegers:
        line = policy.decide.__code__.co_firstlineno + 1
        with pytest.raises(CalculationError, match=rf"policies.py, line {line} .*2\*\*53"):
            answers(translated(policy))
    else:
        assert answers(translated(policy)) == answers(policy(PLACE))


@pytest.mark.parametrize(
    "parts",
    [
        {"body": "return 1 / 2**arrival.age, min(arrival.age, 10**18) + 2**60 % 7"},
        {"body": "self.x *= 3\nreturn self.x + 1, math.exp(709.5)", "start": "self.x = 1.0"},
        {"body": "self.x = self.x * 3 + 0.5\nreturn self.x * 3, 0"},
        {"body": "old, self.x = self.x, arrival.regime\nreturn old != self.x, self.x == 0"},
        {"body": "return self.x is True, (arrival.age > 2) is False"},
        {"body": "return arrival.regime is NAME, arrival.regime == NAME", "before": "NAME = 'low'"},
        {"body": "for i in range(10**9):\n if i > arrival.age: return i, 0\nreturn 0, 0"},
        {"body": "return self.x + Mode.B, 0", "before": "Mode = enum.IntEnum('Mode', 'A B')"},
        {"body": "return self.x + self.x, 2 * (self.x > 1)", "start": "self.x = numpy.sqrt(2)"},
        {"body": "return (arrival.age >= 3) + 2 * (arrival.age > 5), 4 <= arrival.age < 7"},
        {"after": "Mine.rate.__defaults__ = (3,)"},
        {"after": "def other(self): return 7\nother.__wrapped__ = Mine.rate\nMine.rate = other"},
    ],
)
def test_it_gives_pythons_result(parts):
    policy = module(**parts)
    assert answers(translated(policy)) == answers(policy(PLACE))


@pytest.mark.parametrize(
    ("body", "parts", "reason"),
    [
        ("if arrival.regime: pass", {}, "always true"),
        ("x = arrival.regime < Regime.IN", {}, "orders regimes"),
        ("x = 'high' + 1", {}, "may be a regime"),
        ("self.x += 1; self.x = arrival.regime", {}, "may be a regime"),
        ("x = arrival.age is self.x", {}, "use =="),
        ("x = sys.maxsize", {}, "make it a float"),
        ("x = self.x", {"start": "self.x = 2**53 + 1"}, "make it a float"),
        ("x = self.x", {"start": "self.x = fractions.Fraction(1, 3)"}, "give a float"),
        ("x = (self.x > 0) + (self.x > 1)", {"start": "self.x = numpy.sqrt(9)"}, "numpy's bools"),
        ("y = N > 1; x = y is True", {"before": "N = numpy.int64(2)"}, "numpy's bools"),
        ("x = -(self.items[0] > 1)", {"start": "self.items[0] = numpy.sqrt(9)"}, "numpy's bools"),
        ("x, = 1", {}, "cannot be assigned to"),
        ("self.items[0] = 1", {"start": "self.items = 1, 2"}, "a tuple"),
        ("self.all[0] = 1", {"after": "Mine.all = [0]"}, "nodes share"),
        ("x = self.items[0]", {"start": "self.items = type('L', (list,), {})()"}, "not a list"),
        ("self.rate()", {"start": "self.rate = lambda: 1"}, "replaces the method"),
        ("x = self.y", {"after": "Mine.y = property(Mine.rate)"}, "a property"),
        ("x = self.y", {"after": "Mine.__getattr__ = lambda *_: None"}, "no value"),
        ("self.x = 2", {"after": "Mine.__setattr__ = lambda *_: None"}, "__setattr__"),
        ("x = D.y", {"after": "D = type('D', (), {'y': property(id)})()"}, "at each use"),
        ("for i in range(2): pass", {"before": "def range(n): return [5]"}, "Python's range"),
    ],
)
def test_it_is_refused_with_the_line(body, parts, reason):
    policy = module(f"{body} #\nreturn 0, 0", **parts)
    with pytest.raises(NotCompilableError, match=f"{marked_line()}.*{reason}"):
        translated(policy)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("x = 2**53 + self.x #", "beyond 2"),
        ("x = -2**53 - self.x #", "beyond 2"),
        ("x = 3 ** (33 + self.x) #", "beyond 2"),
        ("x = -self.x % 2**64 #", "beyond 2"),
        ("x = 2**64 // 3 #", "beyond 2"),
        ("x = self.items[self.x / 1] #", "a float"),
        ("x = round(math.inf) #", "not finite"),
        ("x = 10.0**400 #", "overflow"),
        ("for i in range(0, 3, self.x - 1): pass #", "step of 0"),
        ("for i in range(10**6):\n for j in range(10**6): pass #", "turns"),
    ],
)
def test_it_stops_with_the_line(body, cause):
    controller = translated(module(f"{body}\nreturn 0, 0"))
    with pytest.raises(CalculationError, match=f"{marked_line()}.*{cause}"):
        controller.decide(dataclasses.replace(ARRIVALS[0]))


def test_calls_that_multiply_are_refused():
    levels = [f"def f{level + 1}(x): return f{level}(f{level}(x))" for level in range(12)]
    policy = module("return f12(1), 0", before="\n".join(["def f0(x): return x", *levels]))
    with pytest.raises(NotCompilableError, match="over 1,000 calls"):
        translated(policy)


@pytest.mark.parametrize(
    "body",
    [
        *(f"return {' + '.join(['arrival.draw'] * terms)}, 0" for terms in (210, 400)),
        "if self.x: pass\n" + "elif self.x: pass\n" * 110 + "return 0, 0",
    ],
    ids=["sum", "longer sum", "elif"],
)
def test_what_nests_too_deeply_is_refused(body):
    with pytest.raises(NotCompilableError, match="Marked: its calls, sums or `elif`s nest too"):
        translated(module(body))


def test_a_source_that_was_edited_since_it_ran_is_refused():
    policy = module("return 0.25, 0")
    module("return 0.75, 0")
    with pytest.raises(NotCompilableError, match="has changed since it ran"):
        translated(policy)


def test_a_class_that_makes_another_is_refused(monkeypatch):
    policy = compiled(module())
    policy.__new__ = lambda cls, place: object.__new__(type("Other", (policy,), {}))
    monkeypatch.setattr(cases, "Mine", policy, raising=False)
    with pytest.raises(NotCompilableError, match="another class"):
        Custom(f"{cases.__name__}:Mine", {}).start(PLACE)


@pytest.mark.parametrize(
    "change",
    [
        "SCALE = 5",
        "Mine.LEVEL = 5",
        "Mine.rate = other",
        "Mine.rate.__code__ = other.__code__",
        "Mine.rate.__defaults__ = (5,)",
        "abs = float",
    ],
)
def test_a_later_change_reaches_the_next_start(change):
    after = "SCALE = Mine.LEVEL = 1\ndef other(self, x=1): return 9"
    policy = compiled(module("return SCALE * Mine.LEVEL * abs(-self.rate()), 0", after=after))
    before = answers(controller_of(policy(PLACE)))
    exec(change, policy.decide.__globals__)
    assert answers(controller_of(policy(PLACE))) == answers(policy(PLACE)) != before


def test_a_constant_that_every_node_works_out_alike_is_translated_once():
    policy = compiled(module("return Mine.level, 0", start="Mine.level = place.stationary / 2"))
    assert controller_of(policy(PLACE)).program is controller_of(policy(PLACE)).program


def test_the_kernel_translates_what_was_loaded_although_the_file_has_changed():
    program = program_of(module("return 0.25, 0"))
    module("return 0.75, 0")
    assert program.narrowed({}).text == program.text


@pytest.mark.parametrize(
    ("body", "start", "reason"),
    [
        ("self.items[0] += 1\nreturn 0, 0", "self.items = ALL", "line 11: .*nodes share"),
        ("self.items[0] += 1\nreturn 0, 0", "self.items = BY[place.name == '1']", "nodes share"),
        ("return Mine.count / 1e9, 0", "Mine.count += 1", "changes a constant"),
    ],
)
def test_what_nodes_share_is_refused_beforehand(body, start, reason):
    policy = compiled(module(body, "ALL, BY = [0], ([0], [0])", start, "Mine.count = 0"))
    with pytest.raises(srrw.InputError, match=reason):
        srrw.certify("modular52", policy=policy, corridor=(10, 30), budget=0)


def test_the_kernel_follows_a_constant_and_checks_the_kinds_of_every_node(srrw):
    """Only node 7 has an int. Its power leaves the exact range at an age above 1."""
    body = "self.x ** (POWER * (arrival.age > 1))\nreturn 0.1 * (POWER < 5), 0"
    start = "self.x = 3 if place.name == '7' else 3.0"
    module(body, "from controller_policies import compiled\nPOWER = 2\n@compiled", start)
    command = "simulate", "--set=policy.name=mine:Mine", "--corridor", 10, 30, "--steps=300"
    try:
        assert srrw(*command, "--engine=kernel", "--json").json["forks"]
        sys.modules["mine"].POWER = 40
        reasons = [
            srrw(*command, "--set=tokens.start='7'", f"--engine={engine}", "--json").json["reasons"]
            for engine in ("kernel", "reference")
        ]
    finally:
        sys.modules.pop("mine", None)
    assert reasons[0] == reasons[1]
    assert "at node '7'" in reasons[0][0]
    assert "beyond 2**53" in reasons[0][0]


@compiled
class Ponderous:
    def __init__(self, place):
        self.total = 0.0

    def decide(self, arrival):
        for _ in range(300):
            for _ in range(300):
                self.total += arrival.draw
        return 0.05, 0.05


def test_long_loops_hand_back_control_within_a_few_steps_and_change_no_result():
    policy = {"name": f"{__name__}:Ponderous"}
    one = model(steps=60, tokens={"initial": 30}, policy=policy, corridor={"low": 1, "high": 99})

    def path(stop):
        return next(Kernel(one, bare_spec(one), stop, 1).logged_run(0)).population

    stopped = threading.Event()
    stopped.set()
    start, whole = path(stopped), path(threading.Event())
    assert 0 < len(start) < len(whole) == 60
    assert start == whole[: len(start)]
