"""Where a translated policy finds each number, in the lists `node`, `call` and `token`."""

import math
from numbers import Real
from typing import Any, NamedTuple

from controller_policies.controller import MAX_NOTE_BYTES
from controller_policies.odds import Regime
from controller_policies.translation.source import NotCompilableError

AGE, TIME, DRAW, REGIME, HAS_SENDER = range(5)
"""The items of `call`."""

LINE = 0
"""The item of `node` that holds the line being run, for the message if it fails."""

REGIME_CODES = {regime: float(code) for code, regime in enumerate(Regime)}
MAX_TOKEN_NUMBERS = MAX_NOTE_BYTES // 8
MAX_NODE_NUMBERS = 10_000


class Attribute(NamedTuple):
    slot: int
    is_list: bool
    """A list takes two slots, for the start of its items and their number."""
    where: str
    """Its first use."""


class NodeLayout:
    """The attributes of `self` that the methods use. Others may hold anything."""

    def __init__(self) -> None:
        self._attributes: dict[str, Attribute] = {}
        self._slots = LINE + 1

    def slot(self, name: str, where: str, *, is_list: bool) -> int:
        if name not in self._attributes:
            self._attributes[name] = Attribute(self._slots, is_list, where)
            self._slots += 1 + is_list
        if self._attributes[name].is_list != is_list:
            raise NotCompilableError(where, f"self.{name} is used as a list and as a number")
        return self._attributes[name].slot

    def numbers_of(self, instance: object) -> list[float]:
        numbers = [0.0] * self._slots
        for name, (slot, is_list, where) in self._attributes.items():
            if not hasattr(instance, name):
                raise NotCompilableError(where, f"__init__ gives self.{name} no value")
            value = getattr(instance, name)
            items = value if is_list else [value]
            if not isinstance(items, list | tuple) or not all(map(is_number, items)):
                wanted = "a list of numbers" if is_list else "a number"
                raise NotCompilableError(where, f"self.{name} is {value!r:.60}, not {wanted}")
            if len(numbers) + len(items) > MAX_NODE_NUMBERS:
                raise NotCompilableError(where, f"a node has over {MAX_NODE_NUMBERS:,} numbers")
            if is_list:
                numbers[slot : slot + 2] = float(len(numbers)), float(len(items))
                numbers += map(float, items)
            else:
                numbers[slot] = float(value)
        return numbers


def is_number(value: Any) -> bool:
    """Whether a float can stand for it."""
    return abs(value) < 2**1023 if isinstance(value, int) else isinstance(value, float | Real)


def new_token(policy: type) -> dict[str, float]:
    """The attributes of the policy's nested class `Token`, in their order."""
    where = f"{policy.__name__}.Token"
    bases = reversed(getattr(getattr(policy, "Token", None), "__mro__", ()))
    members = (member for base in bases for member in vars(base).items())
    values = {name: value for name, value in members if not name.startswith("__")}
    for name, value in values.items():
        if not is_number(value) or not math.isfinite(value):
            raise NotCompilableError(where, f"{name} is {value!r:.60}, not a finite number")
    if len(values) > MAX_TOKEN_NUMBERS:
        raise NotCompilableError(where, f"a token has over {MAX_TOKEN_NUMBERS} numbers")
    return {name: float(value) for name, value in values.items()}
