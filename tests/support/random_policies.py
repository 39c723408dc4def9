"""The text of a module with a random policy, from a grammar of all that `@compiled` takes."""

import textwrap

from controller_policies import Arrival, Regime

WHOLE = ["0", "1", "2", "3", "7", "(-1)", "(-2)", "(-5)", "True", "False"]
FLOATS = ["0.0", "(-0.0)", "0.1", "0.5", "(-0.5)", "1.0", "1.5", "2.0", "(-2.5)", "10.0"]
EXTREME = [
    *("1103515245", "94906267", "(2**53 - 1)", "(-2**53)", "2**64", "10**18", "709.5", "1e18"),
    *("1e308", "5e-324", "0.49999999999999994", "math.inf", "(-math.inf)", "math.nan"),
]
REGIMES = ["arrival.regime", "arrival.regime", "Regime.LOW", "Regime.HIGH", "'low'", "'in'"]
FUNCTIONS = ["abs", "bool", "float", "int", "round", "math.ceil", "math.floor", "math.isfinite"]
PARTIAL_FUNCTIONS = ["math.exp", "math.log", "math.sqrt", "math.tanh"]
ORDERS = ["<", "<=", ">", ">=", "==", "!="]

MODULE = """\
import functools, math
from controller_policies import Regime

LIMIT = {limit}
{shadow}

def scaled(factor):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(x, y={limit}):
            return function(y=x, x=y) * factor
        return wrapper
    return decorate

{decorator}
def helper(x, y={default}):
{helper}

class Base:
    RATE = {rate}

    class Token:
        count, weight, mixed, seen = 1, 0.5, 0, 0

    def __init__(self):
        self.a, self.b, self.turn, self.last = {a}, {b}, 0, -1
        self.items = [{items}]
        self.view = {view}

    def advance(self):
        self.turn = (self.turn + 1) % 3
        self.a = self.a + 1
        return self.turn

    def method(self, arrival, x, *, y=LIMIT):
        return x, y

class Mine(Base):
    def {name}(self, arrival, x, *, y=LIMIT):
{method}

    def decide(self, arrival, token):
        if arrival.age > 1000:  # Shows the state.
            return self.a if arrival.age % 2 else self.b, self.items[arrival.age % 3]
        x, y = arrival.age, {y}
{decide}

Mine.method = Mine.{name}
LIMIT = {later_limit}
"""


def random_module(dice, statements=4):
    def literal():
        return _Grammar(dice, "helper").literal()

    def body(level, count, results, indent):
        grammar = _Grammar(dice, level)
        ending = "return " + ", ".join(grammar.number(2) for _ in range(results))
        return textwrap.indent(f"{grammar.block(count, 2, results)}\n{ending}", " " * indent)

    return MODULE.format(
        **{key: literal() for key in ("limit", "later_limit", "default", "rate", "a", "b", "y")},
        shadow=dice.choice(["", "", "min, max = max, min", "def round(x): return x / 2"]),
        decorator=dice.choice(["", f"@scaled({literal()})"]),
        items=", ".join(literal() for _ in range(3)),
        view=dice.choice(["self.items", "list(self.items)"]),
        name=dice.choice(["method", "replacement"]),
        helper=body("helper", 1, 1, 4),
        method=body("method", 2, 2, 8),
        decide=body("decide", dice.randint(1, statements), 2, 8),
    )


def random_arrival(dice):
    time = dice.choice([dice.randrange(100), dice.randrange(100), 100 * dice.random(), 4.0])
    age = dice.choice([1, 2, 3, 25, dice.randrange(1, 100)])
    sender, regime = dice.choice([None, "b"]), dice.choice(list(Regime))
    return Arrival(age, time, 0, sender, regime, dice.random(), b"")


class _Grammar:
    """A helper has only its parameters, a method also the node, and `decide` also the token."""

    def __init__(self, dice, level):
        self._dice, self._has_node, self._has_token = dice, level != "helper", level == "decide"

    def literal(self):
        return self._dice.choice(self._dice.choices([WHOLE, FLOATS, EXTREME], [5, 4, 1])[0])

    def number(self, depth):
        if depth <= 0:
            return self._fill(self._leaves(), 0)
        forms = ["({n} + {n})", "({n} - {n})", "({n} * {n})", "(-{n})", "(+{n})", "{leaf}"]
        forms += ["({n} {division} ({n} or 3))", "{function}({n})", "({test})", "{leaf}"]
        forms += ["min({n}, {n})", "max({n}, {n}, {n})", "({n} and {n})", "({n} or {n} or {n})"]
        forms += ["({n} if {test} else {n})", "(abs({n}) or 2) ** {small}"]
        risky = ["({n} {division} {n})", "{partial}({n})", "{partial}(abs({n}) + 1)"]
        risky += ["({n}) ** ({leaf} % 70)", "pow({n}, {small})", "math.pow({n}, {n})"]
        if self._has_node:
            forms += ["helper({n})", "helper(y={n}, x={n})", "self.advance()", "{item}"]
        return self._fill([*forms, self._dice.choice(risky), self._dice.choice(risky)], depth)

    def block(self, count, depth, results, jumps=()):
        return "\n".join(self._statement(depth, results, jumps) for _ in range(count))

    def _statement(self, depth, results, jumps):
        def inner(jumps):
            lines = self.block(self._dice.randint(1, 2), depth - 1, results, jumps)
            leaving = ["return " + ", ".join(self.number(1) for _ in range(results)), *jumps]
            ending = self._dice.choice([*leaving, "pass", "pass", "pass"])
            return textwrap.indent(f"{lines}\n{ending}", "    ")

        forms = ["{target} = {n}", "{target} {operator}= {n}", "{target} = {target} = {n}"]
        forms += ["{target}, {target} = {n}, {n}", "{target} {operator}= {n}"]
        if self._has_node:
            forms += ["self.last = {regime}"]
        if self._has_token:
            forms += ["{target}, {target} = self.method(arrival, y={n}, x={n})"]
            forms += ["x, y = self.method(arrival, {n}) if {test} else (y, x)"]
            forms += ["token.count += int({n})", "token.weight *= {n}", "token.mixed = {n}"]
            forms += ["x, token.seen = token.seen == {regime}, {regime}"]
        match self._dice.randrange(6) if depth else None:
            case 0:
                return f"{self._fill(['if {test}:'], 2)}\n{inner(jumps)}\nelse:\n{inner(jumps)}"
            case 1:
                ends = ["{index}", "{index}, 4", "3, {index}, -2", "0, 3, {index} or 1"]
                head = f"for {self._dice.choice('xy')} in range({self._fill(ends, 1)}):"
                return f"{head}\n{inner(('break', 'continue'))}"
        return self._fill(forms, 3)

    def _leaves(self):
        leaves = ["x", "y", "LIMIT", "{literal}", "{literal}"]
        if self._has_node:
            leaves += ["self.a", "self.b", "self.RATE", "self.view[-1]", "len(self.items)"]
            leaves += ["arrival.age", "arrival.time", "arrival.draw", "self.advance()"]
        # A note does not keep whether a whole number is an int or a float.
        return leaves + ["token.count", "token.weight", "float(token.mixed)"] * self._has_token

    def _fill(self, forms, depth):
        """Replaces each name in braces in one of the forms."""
        first, *rest = self._dice.choice(forms).split("{")
        parts = (part.partition("}") for part in rest)
        return first + "".join(self._part(name, depth) + after for name, _, after in parts)

    def _part(self, name, depth):
        if name == "n":
            return self.number(self._dice.randint(0, max(depth - 1, 0)))
        if name == "literal":
            return self.literal()
        tests = ["{n} {order} {n}", "{n} {order} {n} {order} {n}", "not {n}", "bool({n})"]
        tests += ["{n} {order} {n} and {n} or not {n}", "({n}) is True", "({n}) is not False"]
        node_tests = ["{regime} == {regime}", "self.last != {regime}", "self.last == {n}"]
        node_tests += ["self.last is Regime.LOW", "arrival.sender is None"]
        forms = {
            "leaf": self._leaves(),
            "test": tests + node_tests * self._has_node,
            "target": ["x", "y", *["self.a", "self.b", "{item}", "{item}"] * self._has_node],
            "item": ["self.items[{index}]", "self.view[{index}]", "self.items[self.advance()]"],
            "index": [*["int({n}) % 6 - 3"] * 6, "{n} % 3", "round({n}) % 8 - 4"],
            "small": ["2", "3", "0.5", "(-1)", "(-2)", "1.5", "0", "2.0"],
            "division": ["/", "//", "%"],
            "operator": ["+", "+", "-", "-", "*", "*", "/", "//", "%"],
            "function": FUNCTIONS,
            "partial": PARTIAL_FUNCTIONS,
            "order": ORDERS,
            "regime": REGIMES,
        }
        return self._fill(forms[name], depth)
