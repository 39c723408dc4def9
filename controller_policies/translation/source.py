"""A function's source, and what the names in it refer to."""

import ast
import builtins
import inspect
from pathlib import Path
from types import FunctionType
from typing import Any


class NotCompilableError(Exception):
    def __init__(self, where: str, reason: str) -> None:
        super().__init__(
            f"cannot be compiled: {where}: {reason}. Mend that, or write it as a plain class, "
            "without @compiled"
        )


class Source:
    def __init__(self, function: FunctionType) -> None:
        self._function = function
        self._file = Path(function.__code__.co_filename).name
        try:
            lines, first = inspect.getsourcelines(function)
            # The `if` makes room for any indentation.
            block = ast.parse("if 1:\n" * lines[0][0].isspace() + "".join(lines)).body[0]
        except (OSError, SyntaxError):
            raise NotCompilableError(function.__name__, "its source cannot be read") from None
        ast.increment_lineno(block, first - 1 - isinstance(block, ast.If))
        found = block.body[0] if isinstance(block, ast.If) else block
        if not isinstance(found, ast.FunctionDef):
            raise self.refusal(found, "only functions that are made with `def` compile")
        if any(ast.unparse(one) != "staticmethod" for one in found.decorator_list):
            raise self.refusal(found, f"{found.name} has a decorator")
        if found.args.vararg or found.args.kwarg:
            raise self.refusal(found, f"{found.name} takes any number of arguments")
        self.definition = found

    def where(self, node: ast.expr | ast.stmt) -> str:
        return f"{self._file}, line {node.lineno}"

    def refusal(self, node: ast.expr | ast.stmt, reason: str) -> NotCompilableError:
        return NotCompilableError(self.where(node), reason)

    def is_outer(self, node: ast.expr) -> bool:
        """Whether it is a name from outside the function, or an attribute of one."""
        if isinstance(node, ast.Attribute):
            return self.is_outer(node.value)
        return isinstance(node, ast.Name) and node.id not in self._function.__code__.co_varnames

    def look_up(self, node: ast.expr) -> Any:
        """The value of an outer name."""
        function = self._function
        try:
            if isinstance(node, ast.Attribute):
                return getattr(self.look_up(node.value), node.attr)
            cells = dict(
                zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            )
            if (name := ast.unparse(node)) in cells:
                return cells[name].cell_contents
            return (vars(builtins) | function.__globals__)[name]
        except (AttributeError, KeyError, ValueError):
            raise self.refusal(node, f"there is no {quoted(node)}") from None


def quoted(node: ast.AST) -> str:
    return f"`{ast.unparse(node).splitlines()[0][:60]}`"
