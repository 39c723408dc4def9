"""A generated class gives the same numbers plain, translated and compiled, or all three stop."""

import ast
import dataclasses
import math
import operator
import random
import runpy
import tempfile
from collections import Counter
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

from controller_policies.translation.marking import CalculationError
from controller_policies.translation.program import Translated
from controller_policies.translation.values import FIRST_REGIME, REGIME_CODES
from srrw.engines.simulator.hooks.native import machine_functions
from tests.support.random_policies import random_arrival, random_module

pytestmark = pytest.mark.filterwarnings("ignore::SyntaxWarning")

VISITS = 6


class BeyondFloatsError(Exception):
    """Python has met a complex number, or an int beyond 2**53."""


class Watched:
    """A right operand that looks at the operation. Where it raises, a translation may stop."""

    def __init__(self, value):
        self.value = value

    def apply(self, name, left):
        result = getattr(operator, name)(left, self.value)
        sizes = [abs(one) for one in (left, result) if isinstance(one, int)]
        if isinstance(result, complex) or (isinstance(result, int) and max(sizes) >= 2**53):
            raise BeyondFloatsError
        return result


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    setattr(Watched, f"__r{_name}__", lambda self, left, name=_name: self.apply(name, left))


def watched_class(text):
    tree = ast.parse(text)
    for node in list(ast.walk(tree)):
        side = {ast.BinOp: "right", ast.AugAssign: "value"}.get(type(node))
        if side and ast.unparse(node) not in ("2 ** 53", "2 ** 53 - 1", "2 ** 64", "10 ** 18"):
            setattr(
                node, side, ast.Call(ast.Name("Watched", ast.Load()), [getattr(node, side)], [])
            )
    names = {"Watched": Watched, "pow": lambda x, y: x ** Watched(y)}
    exec(compile(ast.fix_missing_locations(tree), "watched", "exec"), names)
    return names["Mine"]


def load(text):
    path = Path(tempfile.mkdtemp(dir=".")) / "mine.py"
    path.write_text(text)
    return runpy.run_path(str(path))["Mine"]


def alike(first, second):
    """Python compares an int with a float exactly."""
    return all(x == y or (x != x and y != y) for x, y in zip(first, second, strict=True))


def compare_with_python(dice):
    """Gives how the visits have ended."""
    policy = load(text := random_module(dice))
    plain, translated, token, carried = policy(), Translated(policy()), policy.Token(), b""
    for _ in range(VISITS):
        arrival = random_arrival(dice)
        visit, context = dataclasses.replace(arrival, note=carried), f"{text}\n{arrival}"
        try:
            odds = translated.decide(visit)
        except CalculationError as error:
            is_inexact = "2**53" in str(error) or "root of" in str(error)
            plain.__class__ = watched_class(text) if is_inexact else policy
            try:
                plain.decide(arrival, token)
            except (ArithmeticError, BeyondFloatsError, IndexError, TypeError, ValueError):
                return "stopped"
            pytest.fail(f"{context}\nPython goes on where {error}")
        assert alike(odds, plain.decide(arrival, token)), context
        state = [getattr(token, name) for name in translated.program.token]
        state, carried = [REGIME_CODES.get(one, one) for one in state], visit.note
        assert alike(translated.program.note.unpack(carried), state), context
        for look in (dataclasses.replace(arrival, age=age) for age in (1001, 1002, 1003)):
            assert alike(translated.decide(look), plain.decide(look, token)), context
        if not all(map(math.isfinite, state)):
            token = policy.Token()
    return "finished"


def compare_with_numba(dice, statements):
    """Gives the number of visits with a result."""
    translated = Translated(load(random_module(dice, statements))())
    program, results = translated.program, 0
    compiled = machine_functions(program.text)["decide"]
    in_numba = numba.njit(lambda node, call, token: compiled(node, call, token))
    for visit in range(200):
        if visit % VISITS == 0:
            node, token = list(translated.numbers), list(program.token.values())
        age, regime = dice.randrange(1, 60), FIRST_REGIME + visit % 3
        call = tuple(map(float, (age, visit, dice.random(), regime, 1, 0)))
        outcomes = []
        for decide, own, carried in [
            (in_numba, np.array(node), np.array(token)),
            (program.in_python["decide"], node, token),
        ]:
            try:
                outcomes.append([*decide(own, call, carried), *own, *carried])
            except ArithmeticError:
                outcomes.append([own[0]])
        assert alike(*outcomes), program.text
        results += len(outcomes[0]) > 1
    return results


def test_a_translation_gives_pythons_result_or_stops_for_a_reason():
    endings = Counter()

    @settings(max_examples=100)
    @given(st.integers(0, 2**32))
    def compare(seed):
        note(random_module(random.Random(seed)))
        endings[compare_with_python(random.Random(seed))] += 1

    compare()
    assert min(endings["finished"], endings["stopped"]) >= 10, endings


def test_numba_gives_the_translations_result():
    assert sum(compare_with_numba(random.Random(seed), 1) for seed in range(2)) >= 100
