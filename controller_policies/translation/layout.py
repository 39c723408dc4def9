"""Where a translated policy finds each number, in the lists `node`, `call` and `token`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass
from inspect import isfunction
from typing import Any

from controller_policies.controller import MAX_NOTE_BYTES
from controller_policies.translation.marking import NotCompilableError
from controller_policies.translation.source import MISSING, Readings
from controller_policies.translation.values import is_numpys, kind_of

AGE, TIME, DRAW, REGIME, TIME_KIND, HAS_SENDER = range(6)
"""The items of `call`."""

FAILED_CHECK, TURNS = range(2)
"""The first items of `node`: which check has failed, and how often this call's loops have turned.
Each of the others is a pair: a number and its kind, or the start and the length of a list."""

MAX_TOKEN_NUMBERS = MAX_NOTE_BYTES // 8
MAX_NODE_NUMBERS = 10_000


@dataclass
class Attribute:
    slot: int
    is_list: bool
    where: str
    """Its first use."""
    changed_at: str = ""


class NodeLayout:
    """This places the attributes of `self` that the methods use. Others may hold anything."""

    def __init__(self) -> None:
        self.methods: dict[str, str] = {}
        """Those that are taken from the class, each with its first use."""
        self._attributes: dict[str, Attribute] = {}
        self._latest: tuple[object, list[object]] = None, []
        """The instance that was read last, and the lists that it changes."""

    def slot(self, name: str, where: str, *, is_list: bool, is_changed: bool) -> int:
        new = Attribute(2 + 2 * len(self._attributes), is_list, where)
        attribute = self._attributes.setdefault(name, new)
        if attribute.is_list != is_list:
            raise NotCompilableError(where, f"self.{name} is used as a list and as a number")
        attribute.changed_at = attribute.changed_at or where * is_changed
        return attribute.slot

    def slots_of_numbers(self) -> list[int]:
        return [one.slot for one in self._attributes.values() if not one.is_list]

    def holds_numpy(self, instance: object) -> bool:
        """Say whether an attribute that `numbers_of` has read is or holds a number of numpy's."""
        values = ((getattr(instance, name), one) for name, one in self._attributes.items())
        return any(
            any(map(is_numpys, value if attribute.is_list else [value]))
            for value, attribute in values
        )

    def numbers_of(self, instance: object) -> list[float]:
        own = getattr(instance, "__dict__", {})
        for name, where in self.methods.items():
            if name in own:
                raise NotCompilableError(where, f"__init__ replaces the method {name}; use an `if`")
        numbers, changed = [0.0] * (2 + 2 * len(self._attributes)), list[object]()
        lists: dict[int, Sequence[float]] = {}  # By identity, since one list may have two names.
        for name, attribute in self._attributes.items():
            try:
                value = object.__getattribute__(instance, name)
            except AttributeError:
                reason = f"__init__ gives self.{name} no value"
                raise NotCompilableError(attribute.where, reason) from None
            if not attribute.is_list:
                pair = _pair(value, attribute.where, f"self.{name} is")
            elif not (pair := lists.get(id(value), ())):
                items = _items(value, attribute.where, f"self.{name}")
                pair = lists[id(value)] = float(len(numbers)), float(len(value))
                numbers += items
            if attribute.is_list and attribute.changed_at:
                self._check_is_own(instance, name, value)
                changed.append(value)
            numbers[attribute.slot : attribute.slot + 2] = pair
            if len(numbers) // 2 - 1 - len(lists) > MAX_NODE_NUMBERS:
                reason = f"a node has over {MAX_NODE_NUMBERS:,} numbers"
                raise NotCompilableError(attribute.where, reason)
        self._latest = instance, changed
        return numbers

    def _check_is_own(self, instance: object, name: str, items: object) -> None:
        """Refuse a list that the policy changes, if it is a tuple or if nodes share it.

        Each node gets a copy of a list, so no other node would see a change to it.
        """
        where, (other, theirs) = self._attributes[name].changed_at, self._latest
        fix = "give each node its own in __init__, with list(…)"
        if isinstance(items, tuple):
            raise NotCompilableError(where, f"self.{name} is a tuple, which cannot change; {fix}")
        shared = [getattr(type(instance), name, None), *(theirs if other is not instance else ())]
        if any(items is one for one in shared):
            raise NotCompilableError(where, f"self.{name} is a list that nodes share; {fix}")


def new_token(policy: type, readings: Readings) -> dict[str, Any]:
    """Return the attributes of the policy's nested class `Token`, in their order."""
    where, values = f"{policy.__name__}.Token", {}
    for base in reversed(getattr(readings.take(getattr, policy, "Token", None), "__mro__", ())):
        if isfunction(
            vars(base).get(start := "__post_init__" if is_dataclass(base) else "__init__")
        ):
            raise NotCompilableError(where, f"{start} is never run; give the values in the class")
        for name in (name for name in vars(base) if not name.startswith("__")):
            values[name] = readings.take(getattr, base, name, MISSING)
    for name, value in values.items():
        if not math.isfinite(_pair(value, where, f"{name} is")[0]):
            raise NotCompilableError(where, f"{name} is {value}, not a finite number")
    if len(values) > MAX_TOKEN_NUMBERS:
        raise NotCompilableError(where, f"a token has over {MAX_TOKEN_NUMBERS} numbers")
    return values


def _pair(value: Any, where: str, subject: str) -> Sequence[float]:
    try:
        kind = kind_of(value)
    except ValueError as error:
        raise NotCompilableError(where, f"{subject} {error}") from None
    return float(value), float(kind)


def _items(value: Any, where: str, name: str) -> list[float]:
    # A subclass may index in its own way.
    is_named_tuple = isinstance(value, tuple) and hasattr(value, "_fields")
    if type(value) not in (list, tuple) and not is_named_tuple:
        raise NotCompilableError(where, f"{name} is {value!r:.60}, not a list of numbers")
    subject = f"{name} holds"
    return [number for item in value for number in _pair(item, where, subject)]
