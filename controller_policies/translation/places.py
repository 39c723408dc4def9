"""Reading and assigning variables, the attributes of a node and a token, and items of lists."""

import ast
import inspect
from collections import defaultdict
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import NamedTuple

from controller_policies.translation import layout
from controller_policies.translation.layout import NodeLayout
from controller_policies.translation.marking import NotCompilableError
from controller_policies.translation.source import Readings, Source, member_of, quoted
from controller_policies.translation.values import NUMBERS, REGIMES, Kind, Value, is_numpys, kind_of
from controller_policies.translation.writer import Writer

NODE, ARRIVAL, IDLE, TOKEN = "node", "arrival", "idle", "token"
Roles = tuple[str | None, ...]
"""For each parameter, which of those four it is, or None for a value."""

_CALL_ITEMS = {
    "age": Value.of(f"call[{layout.AGE}]", Kind.INT),
    "time": Value(
        f"call[{layout.TIME}]", frozenset({Kind.INT, Kind.FLOAT}), f"call[{layout.TIME_KIND}]"
    ),
    "draw": Value.of(f"call[{layout.DRAW}]", Kind.FLOAT),
    "regime": Value.of(f"call[{layout.REGIME}]", Kind.REGIME),
}


class Function(NamedTuple):
    name: str
    width: int
    """How many values it returns."""
    calls: int
    """How many calls of the policy's functions it holds, with those that they hold."""


class Scope:
    """What all functions of a policy share."""

    def __init__(self, policy: type) -> None:
        self.policy, self.readings, self.node = policy, Readings(), NodeLayout()
        self.token = layout.new_token(policy, self.readings)
        self.kinds: defaultdict[Hashable, frozenset[Kind]] = defaultdict(frozenset)
        """Those that are assigned to each place, as far as the translation has found them."""
        self.has_numpy = any(map(is_numpys, self.token.values()))
        """Whether a constant is one of numpy's numbers."""
        self.numpy_refusals: list[NotCompilableError] = []
        """One for each use of a bool in which numpy's differs from Python's."""
        self.checks: list[str] = []
        """What to say when each of the checks stops a run."""
        self.functions: dict[tuple[FunctionType, Roles], Function | None] = {}
        """One that is being translated has None."""
        self._sources: dict[FunctionType, Source] = {}

    def source_of(self, function: FunctionType) -> Source:
        if function not in self._sources:
            self._sources[function] = Source(function, self.readings)
        return self._sources[function]

    def member(self, name: str) -> object:
        return self.readings.take(member_of, self.policy, name)


class Place(NamedTuple):
    load: Callable[[], Value]
    store: Callable[[Value], None]


class Places:
    def __init__(
        self, scope: Scope, writer: Writer, function: Hashable, roles: dict[str, str | None]
    ) -> None:
        self.assigned = {name for name, role in roles.items() if role is None}
        """The variables that have a value on every path to this point."""
        self._scope, self._writer, self._function, self._roles = scope, writer, function, roles
        self._source = writer.source

    def role(self, node: ast.expr) -> str | None:
        return self._roles.get(node.id) if isinstance(node, ast.Name) else None

    def variable(self, node: ast.Name) -> Place:
        name, kinds = node.id, self._scope.kinds

        def load() -> Value:
            if name not in self.assigned:
                raise self._source.refusal(
                    node, f"{name} may have no value here; give it one earlier"
                )
            return Value(f"v_{name}", kinds[self._function, name], f"k_{name}")

        def store(value: Value) -> None:
            self.assigned.add(name)
            kinds[self._function, name] |= value.kinds
            self._writer.add(f"v_{name} = {value.text}")
            if len(kinds[self._function, name]) > 1:
                self._writer.add(f"k_{name} = {value.kind}")

        return Place(load, store)

    def attribute(self, node: ast.Attribute) -> Place:
        if self.role(node.value) == TOKEN:
            return self._of_token(node)
        slot = self._slot(node, is_list=False, is_changed=isinstance(node.ctx, ast.Store))
        return self._in_node((NODE, slot), f"{slot}", f"{slot + 1}")

    def asked(self, node: ast.Attribute) -> Value:
        """Translate reading an attribute of `arrival` or `idle`."""
        if node.attr not in _CALL_ITEMS:
            known = ", ".join(_CALL_ITEMS) + ", `sender is None`" * (
                self.role(node.value) == ARRIVAL
            )
            raise self._source.refusal(node, f"{quoted(node)} is not there; it has {known}")
        return _CALL_ITEMS[node.attr]

    def item(self, node: ast.Subscript, index: Value) -> Place:
        writer, slot = self._writer, self.list_slot(node.value, isinstance(node.ctx, ast.Store))
        text, length = self.whole(node, index).text, f"node[{slot + 1}]"
        writer.stop_if(f"not -{length} <= {text} < {length}", node, "has an index out of range")
        at = writer.keep(
            f"int(node[{slot}]) + 2 * (int({text}) + int({length}) * ({text} <= -1.0))"
        )
        # Any two names may be those of one list, so all items count as one place.
        return self._in_node("items", at, f"{at} + 1")

    def list_slot(self, node: ast.expr, is_changed: bool = False) -> int:
        if not isinstance(node, ast.Attribute) or self.role(node.value) != NODE:
            raise self._source.refusal(
                node, f"{quoted(node)} is not a list that __init__ gave to self"
            )
        return self._slot(node, is_list=True, is_changed=is_changed)

    def whole(self, node: ast.expr, value: Value) -> Value:
        """Make the run stop at a float, which Python takes neither as an index nor for a range."""
        if Kind.FLOAT in value.kinds:
            self._writer.stop_if(f"{value.kind} == 0.0", node, "is given a float; use int(…)")
        return self._writer.atom(value)

    def _in_node(self, place: Hashable, at: str, kind_at: str) -> Place:
        writer, kinds = self._writer, self._scope.kinds
        kinds.setdefault(place, NUMBERS)

        def store(value: Value) -> None:
            kinds[place] |= value.kinds
            writer.add(f"node[{at}] = {value.text}")
            if len(kinds[place]) > 1:
                writer.add(f"node[{kind_at}] = {value.kind}")

        return Place(
            lambda: writer.copy(Value(f"node[{at}]", kinds[place], f"node[{kind_at}]")), store
        )

    def _of_token(self, node: ast.Attribute) -> Place:
        writer, kinds, place = self._writer, self._scope.kinds, (TOKEN, node.attr)
        if node.attr not in self._scope.token:
            raise self._source.refusal(node, f"the nested class Token gives {node.attr} no value")
        item = f"token[{list(self._scope.token).index(node.attr)}]"
        kinds[place] |= {kind_of(self._scope.token[node.attr])}

        def load() -> Value:
            text = writer.keep(item)
            if len(kinds[place]) == 1:
                return Value(text, kinds[place])
            if (regimes := kinds[place] & REGIMES) or Kind.FLOAT not in kinds[place]:
                return Value(text, regimes | {Kind.UNSURE}, Kind.UNSURE.text)
            held = writer.keep(f"{Kind.UNSURE.text} * is_whole({text})")
            return Value(text, frozenset({Kind.FLOAT, Kind.UNSURE}), held)

        def store(value: Value) -> None:
            kinds[place] |= value.kinds
            writer.add(f"{item} = {value.text}")

        return Place(load, store)

    def _slot(self, node: ast.Attribute, *, is_list: bool, is_changed: bool) -> int:
        member = self._scope.member(node.attr)
        if hasattr(type(member), "__get__") and not inspect.ismemberdescriptor(member):
            what = (
                "a method; call it"
                if inspect.isfunction(member)
                else "a property; make it a method"
            )
            raise self._source.refusal(node, f"{quoted(node)} is {what}")
        if is_changed and not is_list and inspect.isfunction(self._scope.member("__setattr__")):
            raise self._source.refusal(node, f"{quoted(node)} is set by the class's __setattr__")
        where = self._source.where(node)
        return self._scope.node.slot(node.attr, where, is_list=is_list, is_changed=is_changed)
