"""A function's source, and what the names in it refer to."""

import __future__

import ast
import enum
import functools
import inspect
import linecache
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from controller_policies.translation.marking import NotCompilableError

MISSING: Any = object()


class Readings:
    """This notes what a translation takes from the running program, which may change it later."""

    def __init__(self) -> None:
        self._taken: dict[Hashable, tuple[Callable[..., Any], tuple[Any, ...], Any]] = {}

    def take(self, read: Callable[..., Any], *arguments: Any) -> Any:
        key = read, *(one if isinstance(one, str) else id(one) for one in arguments)
        return self._taken.setdefault(key, (read, arguments, read(*arguments)))[2]

    def are_current(self) -> bool:
        """Say whether all that was read is unchanged.

        An equal number counts as unchanged, since `__init__` may work one out again for each node.
        """
        return all(
            (now := read(*arguments)) is then
            or (type(now) is type(then) and isinstance(now, int | float) and now == then)
            for read, arguments, then in self._taken.values()
        )


class Source:
    def __init__(self, function: FunctionType, readings: Readings) -> None:
        self._function, self._readings = function, readings
        self._code: CodeType = readings.take(getattr, function, "__code__")
        self._file = Path(self._code.co_filename).name
        self.definition = found = self._definition()
        if found.args.vararg or found.args.kwarg:
            raise self.refusal(found, f"{found.name} takes any number of arguments; name each")
        # A wrapper may claim the signature of what it wraps, so this is made from the code.
        defaults = readings.take(getattr, function, "__defaults__")
        bare = FunctionType(self._code, {}, None, defaults, function.__closure__)
        named = readings.take(getattr, function, "__kwdefaults__")
        bare.__kwdefaults__ = {name: readings.take(dict.get, named, name) for name in named or ()}
        self.signature = inspect.signature(bare)

    def where(self, node: ast.expr | ast.stmt) -> str:
        return f"{self._file}, line {node.lineno}"

    def refusal(self, node: ast.expr | ast.stmt, reason: str) -> NotCompilableError:
        return NotCompilableError(self.where(node), reason)

    def is_outer(self, node: ast.expr) -> bool:
        """Say whether this is a name from outside the function, or an attribute of one."""
        if isinstance(node, ast.Attribute):
            return self.is_outer(node.value)
        own = self._code.co_varnames + self._code.co_cellvars
        return isinstance(node, ast.Name) and node.id not in own

    def look_up(self, node: ast.expr) -> Any:
        """Return the value of a name from outside the function."""
        if not isinstance(node, ast.Attribute):
            value = self._readings.take(_outer, self._function, ast.unparse(node))
        elif _is_computed(owner := self.look_up(node.value), node.attr):
            raise self.refusal(
                node, f"{quoted(node)} is worked out at each use; read it in __init__"
            )
        else:
            value = self._readings.take(getattr, owner, node.attr, MISSING)
        if value is MISSING:
            raise self.refusal(node, f"there is no {quoted(node)}")
        return value

    def _definition(self) -> ast.FunctionDef:
        """Find the function's text by its code, which is what runs, whatever its name is now."""
        code = self._code
        where = f"{self._file}, line {code.co_firstlineno}"
        linecache.checkcache(code.co_filename)
        if not (text := "".join(linecache.getlines(code.co_filename, self._function.__globals__))):
            raise NotCompilableError(where, f"the source of {code.co_name} cannot be read")
        flags = (
            ast.PyCF_ALLOW_TOP_LEVEL_AWAIT | code.co_flags & __future__.annotations.compiler_flag
        )
        found, compiled = _defined_at(text, code.co_firstlineno, code.co_name, flags)
        if code.co_name == "<lambda>" or isinstance(found, ast.AsyncFunctionDef):
            raise NotCompilableError(where, "only functions that are made with `def` compile")
        if found is None or _instructions(code) not in compiled:
            raise NotCompilableError(
                where, f"the source of {code.co_name} has changed since it ran; load it again"
            )
        return found


def member_of(policy: type, name: str) -> Any:
    """Return what a class or its bases hold under a name, without running any of it."""
    for base in policy.__mro__:
        if name in base.__dict__:
            return base.__dict__[name]
    return MISSING


def quoted(node: ast.AST) -> str:
    return f"`{ast.unparse(node).splitlines()[0][:60]}`"


def _outer(function: FunctionType, name: str) -> Any:
    if function.__closure__ and name in (free := function.__code__.co_freevars):
        try:
            return function.__closure__[free.index(name)].cell_contents
        except ValueError:
            return MISSING
    built_in = function.__builtins__.get(name, MISSING)
    return function.__globals__.get(name, built_in)


def _is_computed(owner: Any, name: str) -> bool:
    """Say whether reading the attribute runs code that may give another value each time."""
    if isinstance(owner, ModuleType | enum.Enum | enum.EnumType):
        return False
    if (held := inspect.getattr_static(owner, name, MISSING)) is MISSING:
        return hasattr(owner, name)
    hooks = member_of(type(held), "__get__"), member_of(type(owner), "__getattribute__")
    return isinstance(held, property) or any(map(inspect.isfunction, hooks))


@functools.lru_cache(maxsize=64)
def _defined_at(
    text: str, line: int, name: str, flags: int
) -> tuple[ast.FunctionDef | ast.AsyncFunctionDef | None, list[str]]:
    """Return the function that starts in this line, and the instructions that it may compile to."""
    try:
        tree = ast.parse(text)
        for statement, node in ((top, one) for top in tree.body for one in ast.walk(top)):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and (
                min(one.lineno for one in (node, *node.decorator_list)) == line
            ):
                # A notebook compiles each statement alone, which gives other instructions.
                units = tree, ast.Module([statement], [])
                codes = [one for unit in units for one in _codes(compile(unit, "", "exec", flags))]
                place = line, name
                own = (one for one in codes if (one.co_firstlineno, one.co_name) == place)
                return node, [*map(_instructions, own)]
    except (SyntaxError, ValueError):
        pass
    return None, []


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _codes(inner)


def _instructions(code: CodeType) -> str:
    # Inner functions and sets do not compile, and their text is not the same each time.
    constants = [one for one in code.co_consts if not isinstance(one, CodeType | frozenset)]
    return repr((code.co_code, constants, code.co_names, code.co_varnames, code.co_freevars))
