"""A class gives one result with and without `@compiled`, or is refused or stopped with the line."""

import dataclasses
import sys
import threading

import pytest

import srrw
from controller_policies import compiled
from controller_policies.custom import Custom
from controller_policies.translation.marking import (
    CalculationError,
    NotCompilableError,
    controller_of,
)
from controller_policies.translation.program import program_of
from srrw.engines.simulator.kernel import Kernel
from srrw.model.plan.certified_scenario import bare_spec
from tests.cases import policies as cases
from tests.support.scenarios import model
from tests.support.translations import ARRIVALS, PLACE, answers, marked_line, module, translated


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
        {"body": "return arrival.sender is None, arrival.sender != None"},
        {"body": "return not (arrival.age < 3 or arrival.age > 9), self.items[arrival.time % 3]"},
        {"body": "x: int\ny: float = arrival.age\nx = self.x = y\nreturn x, self.x"},
        {"body": "x = y = self.items[0] = self.items[0] + 1\nreturn x, y"},
        {
            "body": "return self.half(3), 0",
            "after": "def f(x): return x / 2\nMine.half = staticmethod(f)",
        },
        {"body": "return f(self, arrival), 0", "before": "def f(node, a): return node.x + a.age"},
        {"body": "return f(1), f(2, y=3)", "before": "def f(x, *, y=5): return x - y"},
        {"body": "f(self)\nreturn self.x, 0", "before": "def f(node):\n node.x += 1\n return"},
        {"body": "return f(True), f(1)", "before": "def f(x): return x is True"},
        {"body": "x = 1\nif arrival.age > 5: x = True\nreturn x is True, 0"},
        {
            "body": "return f(arrival.age) is True, 0",
            "before": "def f(x):\n if x > 5: return True\n return 1",
        },
        {
            "body": "return self.items[1], 0",
            "start": "self.items = collections.namedtuple('P', 'a b')(1, 2)",
        },
        {"body": "return self.items[-1], 0", "start": "self.items = [1] * 9_999"},
        {"body": "return math.nan != math.nan, C.y", "before": "class C: y = 3"},
        {"after": "Mine.rate.__defaults__ = (3,)"},
        {"after": "def other(self): return 7\nother.__wrapped__ = Mine.rate\nMine.rate = other"},
    ],
)
def test_it_gives_pythons_result(parts):
    policy = module(**parts)
    assert answers(translated(policy)) == answers(policy(PLACE))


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
        ("x = 10.0**400 #", "` is an overflow, a division by zero or a root of a negative number$"),
        ("x = 1 // (self.x - 1) #", "` is a division by zero$"),
        ("x = 1 % (self.x - 1) #", "` is a division by zero$"),
        ("x = self.items[3] #", "` has an index out of range$"),
        ("for i in range(0, 3, self.x - 1): pass #", r"` has a step of 0, or goes beyond 2\*\*53$"),
        ("for i in range(10**6):\n for j in range(10**6): pass #", "turns"),
    ],
)
def test_it_stops_with_the_line(body, cause):
    controller = translated(module(f"{body}\nreturn 0, 0"))
    with pytest.raises(CalculationError, match=f"{marked_line()}.*{cause}"):
        controller.decide(dataclasses.replace(ARRIVALS[0]))


@pytest.mark.parametrize(
    ("start", "later", "stops"),
    [(1.5, 3, True), (True, 3, True), (3, 1.5, False), (1.5, 2.0**60, False)],
)
def test_a_whole_number_from_a_note_is_checked_like_an_int(start, later, stops):
    body = f"if arrival.age == 1:\n token.x = {later}\n return 0, 0\nreturn token.x + 2**53, 0"
    policy = module(body, token=f"x = {start}")
    controller, first = translated(policy), dataclasses.replace(ARRIVALS[0])
    controller.decide(first)
    second = dataclasses.replace(ARRIVALS[1], note=first.note)
    if stops:
        with pytest.raises(CalculationError, match="beyond 2"):
            controller.decide(second)
    else:
        assert controller.decide(second) == (later + 2**53, 0)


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
