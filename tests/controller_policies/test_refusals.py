"""A class that cannot be compiled is refused with the place, the reason and the way out."""

import re

import pytest

from controller_policies.translation.marking import NotCompilableError
from tests.support.translations import marked_line, module, translated

REGIME = "may be a regime, which is no number and is always true; compare it with =="
NO_NUMBER = "not a number of Python's own; give a float, int or bool"
NO_ARITHMETIC = "is not arithmetic on numbers"
NO_PLACE = (
    "cannot be assigned to; state belongs in attributes of self, and of the token that `decide` is "
    "given"
)
INEXACT = "a whole number that no float holds exactly; make it a float"
BOOLS = (
    "may work on numpy's bools, which differ from Python's; turn numpy's numbers into Python's "
    "with float(…) or int(…)"
)
OWN_LIST = "give each node its own in __init__, with list(…)"
LOOP = "a loop must be `for name in range(…)`, with Python's range and no `else`"
EACH_USE = "`D.y` is worked out at each use; read it in __init__"
NO_LIST = "is not a list that __init__ gave to self"

STATEMENTS = {
    "while True: pass": "`while True:` is none of assignments, `if`, `for` over a range, `break`, "
    "`continue` and `return`",
    "x = random.random()": "`random.random()` is not a call that compiles; those are your own "
    "functions and methods, and abs, bool, ceil, exp, float, floor, int, isfinite, len, log, max, "
    "min, pow, round, sqrt, tanh",
    "x = [1, 2]": f"`[1, 2]` {NO_ARITHMETIC}",
    "x = 1,": f"`(1,)` {NO_ARITHMETIC}",
    "x = 1 << 2": f"`1 << 2` {NO_ARITHMETIC}",
    "x = self": f"`self` {NO_ARITHMETIC}",
    "x = 'text'": f"`'text'` is 'text', {NO_NUMBER}",
    "x = 1 + (2, 3)": "`(2, 3)` is not one number",
    "x = (1, 2) if self.x else 3": "the two sides of `(1, 2) if self.x else 3` differ in length",
    "x = 1, 2": "`x` is given 2 numbers",
    "x = arrival.token": "`arrival.token` is not there; it has age, time, draw, regime, "
    "`sender is None`",
    "x = self.missing": "__init__ gives self.missing no value",
    "x = self.rate": "`self.rate` is a method; call it",
    "x = self.x[0]": "self.x is 1, not a list of numbers",
    "x = self.x + self.x[0]": "self.x is used as a list and as a number",
    "x = 1; y = x[0]": f"`x` {NO_LIST}",
    "x = arrival.age[0]": f"`arrival.age` {NO_LIST}",
    "x = unknown": "there is no `unknown`",
    "x = math.unknown": "there is no `math.unknown`",
    "x = x + 1": "x may have no value here; give it one earlier",
    "x = self.rate(1, 2)": "`self.rate(1, 2)` has the wrong arguments: too many positional "
    "arguments",
    "x = 1 in self.items": "`1 in self.items` looks into a collection",
    "arrival.note = 1": f"`arrival.note` {NO_PLACE}",
    "self = 1": f"`self` {NO_PLACE}",
    "x, = 1": f"`(x,)` {NO_PLACE}",
    "for x in self.items: pass": LOOP,
    "for x in range(1, 2, 3, 4): pass": LOOP,
    "if arrival.regime: pass": f"`arrival.regime` {REGIME}",
    "x = 'high' + 1": f"`'high'` {REGIME}",
    "self.x += 1; self.x = arrival.regime": f"`self.x` {REGIME}",
    "x = arrival.regime < Regime.IN": "`arrival.regime < Regime.IN` orders regimes by their "
    "spelling; use ==",
    "x = arrival.age is self.x": "`arrival.age is self.x` compares objects and not values; use == "
    "or !=",
    "x = sys.maxsize": f"`sys.maxsize` is {INEXACT}",
    "if self.x: pass\nelse: y = 1\nx = y": "y may have no value here; give it one earlier",
    "if self.x: return 1\nreturn 1, 2": "this returns 2 numbers, and another 1",
}

WITH_STARTS = [
    ("x = self.x", "self.x = 'a'", f"self.x is 'a', {NO_NUMBER}"),
    ("x = self.x", "self.x = 2**53 + 1", f"self.x is {INEXACT}"),
    ("x = self.x", "self.x = fractions.Fraction(1, 3)", f"self.x is Fraction(1, 3), {NO_NUMBER}"),
    ("x = self.items[0]", "self.items = [None]", f"self.items holds None, {NO_NUMBER}"),
    ("x = self.items[0]", "self.items = [0] * 10_001", "a node has over 10,000 numbers"),
    (
        "x = self.items[0]",
        "self.items = type('T', (tuple,), {})()",
        "self.items is (), not a list of numbers",
    ),
    (
        "self.items[0] = 1",
        "self.items = 1, 2",
        f"self.items is a tuple, which cannot change; {OWN_LIST}",
    ),
    ("self.rate()", "self.rate = lambda: 1", "__init__ replaces the method rate; use an `if`"),
    ("x = (self.x > 0) + True", "self.x = numpy.sqrt(9)", f"`(self.x > 0) + True` {BOOLS}"),
    ("x = round(self.x > 0)", "self.x = numpy.sqrt(9)", f"`round(self.x > 0)` {BOOLS}"),
    (
        "x = -(self.items[0] > 1)",
        "self.items[0] = numpy.sqrt(9)",
        f"`-(self.items[0] > 1)` {BOOLS}",
    ),
]

WITH_MODULES = [
    ("y = N > 1; x = y is True", "N = numpy.int64(2)", f"`y is True` {BOOLS}"),
    ("self.all[0] = 1", "Mine.all = [0]", f"self.all is a list that nodes share; {OWN_LIST}"),
    ("x = self.y", "Mine.y = property(Mine.rate)", "`self.y` is a property; make it a method"),
    ("x = self.y", "Mine.__getattr__ = lambda *_: None", "__init__ gives self.y no value"),
    (
        "self.x = 2",
        "Mine.__setattr__ = lambda *_: None",
        "`self.x` is set by the class's __setattr__",
    ),
    ("x = D.y", "D = type('D', (), {'y': property(id)})()", EACH_USE),
    ("x = D.y", "D = type('D', (), {'__getattr__': lambda *_: 1})()", EACH_USE),
    ("x = D.y", "D = type('D', (), {'y': 1, '__getattribute__': lambda *_: int})()", EACH_USE),
    ("x = D.y", "class G: __get__ = lambda *_: 1\nclass D: y = G()", EACH_USE),
    ("x = D.y", "class D: pass", "there is no `D.y`"),
    ("for i in range(2): pass", "def range(n): return [5]", LOOP),
    ("f()", "def f(x=None): pass", f"`x` is None, {NO_NUMBER}"),
]

FUNCTIONS = {
    "def f(x): return f(x) #": "`f(x)` is recursive",
    "def f(*x): return 1 #": "f takes any number of arguments; name each",
    "def f(x): #\n if x: return 1": "f can end without a `return`",
    "f = lambda x: 1 #": "only functions that are made with `def` compile",
    "async def f(x): return 1 #": "only functions that are made with `def` compile",
    "def f(x): return 1\ndef g(self, arrival): return 1 #\nMine.decide = g": "decide must return "
    "two probabilities",
    "def f(x): return 1\ndef g(self, arrival): return 1, arrival.regime #\nMine.decide = g": (
        "decide must return two probabilities"
    ),
    "def f(x): return 1\ndef g(self, idle): return 1, 1 #\nMine.on_idle = g": "on_idle must return "
    "one probability",
    "def g(self): return 1, 1 #\nMine.decide = g": "decide must take self, arrival, token",
    "def g(self, *, a): return 1, 1 #\nMine.decide = g": "decide must take self, arrival, token",
}


def assert_refused(policy, place, reason):
    with pytest.raises(NotCompilableError) as refusal:
        translated(policy)
    way_out = "Mend that, or write it as a plain class, without @compiled"
    said = re.fullmatch(f"cannot be compiled: {place}: (.*)\\. {way_out}", str(refusal.value))
    assert said, refusal.value
    assert said[1] == reason


@pytest.mark.parametrize(
    ("body", "start", "after", "reason"),
    [
        *((body, "", "", reason) for body, reason in STATEMENTS.items()),
        *((body, start, "", reason) for body, start, reason in WITH_STARTS),
        *((body, "", after, reason) for body, after, reason in WITH_MODULES),
    ],
)
def test_a_statement(body, start, after, reason):
    policy = module(f"{body} #\nreturn 0, 0", start=start, after=after)
    assert_refused(policy, marked_line(), reason)


@pytest.mark.parametrize(("after", "reason"), FUNCTIONS.items())
def test_a_function(after, reason):
    assert_refused(module("return f(1), 0", after=after), marked_line(), reason)


@pytest.mark.parametrize(
    ("after", "place", "reason"),
    [
        ("Mine.decide = None", "Marked", "it has no method `decide`"),
        ("Mine.sent = print", "Marked", "only a plain class can have `sent`"),
        (
            "exec('def f(s, a): pass'); Mine.decide = f",
            "<string>, line 1",
            "the source of f cannot be read",
        ),
        (
            "Mine.__getattribute__ = lambda *given: object.__getattribute__(*given)",
            "mine.py, line 10",
            "decide is found by the class's __getattribute__",
        ),
    ],
)
def test_a_class(after, place, reason):
    assert_refused(module(after=after), place, reason)


@pytest.mark.parametrize(
    ("token", "after", "reason"),
    [
        ("x = 'a'", "", f"x is 'a', {NO_NUMBER}"),
        ("x = math.inf", "", "x is inf, not a finite number"),
        ("; ".join(f"x{n} = 0" for n in range(33)), "", "a token has over 32 numbers"),
        ("__init__ = lambda self: None", "", "__init__ is never run; give the values in the class"),
        (
            "__post_init__ = lambda self: None",
            "@dataclasses.dataclass",
            "__post_init__ is never run; give the values in the class",
        ),
    ],
)
def test_a_token(token, after, reason):
    assert_refused(module(after=after, token=token), r"Marked\.Token", reason)


def test_a_token_has_only_the_attributes_of_its_class():
    policy = module("return token.colour, 0 #", token="; ".join(f"x{n} = 0" for n in range(32)))
    assert_refused(policy, marked_line(), "the nested class Token gives colour no value")
