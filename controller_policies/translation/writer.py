"""Writing the lines of one translated function.

What can fail, has an effect or reads state becomes a line at once. So all happens in the order in
which it is translated, which is Python's.
"""

import ast
import contextlib
import itertools
import re
from collections.abc import Iterator

from controller_policies.translation import layout
from controller_policies.translation.source import Source, quoted
from controller_policies.translation.values import Value

_ATOM = re.compile(r"-?[\w.]+")


class Writer:
    def __init__(self, source: Source, checks: list[str]) -> None:
        self.source = source
        self.lines: list[str] = []
        self._checks = checks
        self._numbers = itertools.count()

    def name(self) -> str:
        return f"t{next(self._numbers)}"

    def add(self, line: str) -> None:
        self.lines.append(line)

    def keep(self, text: str) -> str:
        """Evaluate `text` at this point, and return the name of the result."""
        self.add(f"{(name := self.name())} = {text}")
        return name

    def atom(self, value: Value) -> Value:
        """Return the same value with a text that is short enough to repeat."""
        return value if _ATOM.fullmatch(value.text) else value._replace(text=self.keep(value.text))

    def copy(self, value: Value) -> Value:
        """Return the value as it is here, whatever is assigned later."""
        held = self.keep(value.held) if len(value.kinds) > 1 else ""
        return Value(self.keep(value.text), value.kinds, held)

    @contextlib.contextmanager
    def aside(self) -> Iterator[list[str]]:
        """Collect the lines that are written within it, for `block`."""
        outer, self.lines = self.lines, []
        yield self.lines
        self.lines = outer

    def block(self, head: str, lines: list[str]) -> None:
        self.lines += [head, *(f"    {line}" for line in lines or ["pass"])]

    def stop_if(self, condition: str, node: ast.expr | ast.stmt, cause: str) -> None:
        stop = f"node[{layout.FAILED_CHECK}] = {len(self._checks)}.0"
        self.block(f"if {condition}:", [stop, "raise ArithmeticError"])
        where = self.source.where(node)
        self._checks.append(f"a calculation in {where} has no result: {quoted(node)} {cause}")
