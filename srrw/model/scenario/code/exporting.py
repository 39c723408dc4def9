"""A class or a function of the running program, as the source of a module of its own.

The module has its definition, and those of the program's other classes and functions that it uses.
What is importable is imported, and plain values are written out. Nothing is pickled.
"""

import ast
import builtins
import inspect
import linecache
import math
import symtable
import sys
from abc import ABCMeta
from collections.abc import Iterator
from enum import Enum
from functools import partial, reduce
from pathlib import Path
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

MAX_VALUE_CHARACTERS = 1 << 20

_HEADER = "from __future__ import annotations"
_SCALARS = (bool, int, float, str, bytes, range, np.bool_, np.int64, np.float64)


class NotExportableError(Exception):
    pass


def import_path(value: Any) -> tuple[str, str] | None:
    """Return the module and the name by which another process finds a value, if it can."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str)) or module == "__main__":
        return None
    found: Any = sys.modules.get(module)
    if getattr(found, "__spec__", None) is None:
        return None
    for part in name.split("."):
        found = getattr(found, part, None)
    return (module, name) if found is value else None


class Export:
    def __init__(self, value: Any) -> None:
        self.modules: set[str] = set()
        """Those that it imports."""
        self._statements: list[str] = []
        self._bound: dict[str, Any] = {}
        self._bind(value.__name__, value)
        self.source = "\n\n".join([_HEADER, *dict.fromkeys(self._statements)]) + "\n"

    def _bind(self, name: str, value: Any) -> None:
        if name in self._bound:
            if self._bound[name] is not value:
                raise NotExportableError(f"it uses two things that are named {name}")
            return
        self._bound[name] = value
        if isinstance(value, ModuleType):
            self._import(value.__name__, f"import {value.__name__} as {name}")
        elif (path := import_path(value)) and "." not in path[1]:
            self._import(path[0], f"from {path[0]} import {path[1]} as {name}")
        elif isinstance(value, type) or isinstance(inspect.unwrap(value), FunctionType):
            self._define(name, value)
        elif isinstance(value, Path):
            self._statements += [
                "import pathlib",
                f"{name} = pathlib.Path({str(value.absolute())!r})",
            ]
        else:
            self._statements.append(f"{name} = {_literal(name, value)}")

    def _import(self, module: str, statement: str) -> None:
        self.modules.add(module)
        self._statements.append(statement)

    def _define(self, name: str, value: Any) -> None:
        tree, scope = _definition(value), _scope(value)
        if _wrappers(value) > len(tree.decorator_list):
            raise NotExportableError(f"{name} wraps {tree.name}, but not as a decorator of its def")
        _update_values(tree, value, scope)
        if isinstance(tree, ast.FunctionDef) and name != tree.name:
            _detach(tree, name, value, scope)
        source = ast.unparse(tree)
        try:
            table = symtable.symtable(f"{_HEADER}\n{source}", name, "exec")
        except SyntaxError:
            raise NotExportableError(
                f"{name} changes a variable of the function around it"
            ) from None
        for used in sorted(set(_outer_names(table)) - {tree.name, "annotations"}):
            if used in scope:
                self._bind(used, scope[used])
            elif not hasattr(builtins, used):
                raise NotExportableError(f"{name} uses {used}, which cannot be found")
        self._import_submodules(tree, scope)
        self._statements.append(source if name == tree.name else f"{source}\n{name} = {tree.name}")
        for key, item in vars(value).items() if isinstance(value, FunctionType) else ():
            if not key.startswith("_"):
                self._statements.append(f"{name}.{key} = {_literal(f'{name}.{key}', item)}")

    def _import_submodules(self, tree: ast.AST, scope: dict[str, Any]) -> None:
        """Import the submodules that the definition names.

        `import a.b` binds only `a`, whose own import need not bring `b`.
        """
        for node in ast.walk(tree):
            dotted = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
            first, _, rest = dotted.partition(".")
            if isinstance(module := scope.get(first), ModuleType) and (
                (inner := f"{module.__name__}.{rest}") in sys.modules
            ):
                self._import(inner, f"__import__({inner!r})")


def _functions(value: Any) -> Iterator[FunctionType]:
    """Yield the function itself, or the functions that a class defines."""
    for member in vars(value).values() if isinstance(value, type) else [value]:
        if isinstance(member, type) and member.__qualname__.startswith(f"{value.__qualname__}."):
            yield from _functions(member)
        elif isinstance(function := inspect.unwrap(getattr(member, "fget", member)), FunctionType):
            yield function


def _wrappers(value: Any) -> int:
    """Count the wrappers around the function whose name and source `value` claims."""
    inner = getattr(value, "__wrapped__", None)
    return 0 if inner is None else isinstance(value, FunctionType) + _wrappers(inner)


def _detach(tree: ast.FunctionDef, name: str, value: Any, scope: dict[str, Any]) -> None:
    """Adjust a def that is used under another name, so that it still defines `value`.

    The def's own name may stand for a decorator's result, or for a later function.
    """
    if scope.get(tree.name) is not value and not hasattr(value, "__wrapped__"):
        tree.decorator_list = []
    if scope.get(tree.name, value) is not value:
        tree.name += f"_as_{name}"


def _definition(value: Any) -> ast.ClassDef | ast.FunctionDef:
    """Return the syntax tree of the definition of a class or a function.

    `inspect` finds no class in a notebook, but a method knows its cell and its line.
    """
    places = [(one.__code__.co_filename, one.__code__.co_firstlineno) for one in _functions(value)]
    own_file = getattr(sys.modules.get(value.__module__), "__file__", None)
    others = [own_file] if own_file else _cells()
    for file, line in [*places, *((name, None) for name in others if isinstance(value, type))]:
        try:
            tree = ast.parse("".join(linecache.getlines(file)))
        except SyntaxError:
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == value.__name__:
                first = min(one.lineno for one in (node, *node.decorator_list))
                if line is None or first <= line <= (node.end_lineno or first):
                    return node
    if value.__name__ == "<lambda>":
        raise NotExportableError("it is or uses a lambda, where a def is needed")
    raise NotExportableError(f"the source of {value.__name__} cannot be read")


def _cells() -> list[str]:
    """Return the names of a notebook's cells, the latest first.

    IPython enters them in `linecache` with no time of modification.
    """
    entries = reversed(list(linecache.cache.items()))
    return [name for name, entry in entries if len(entry) == 4 and entry[1] is None]


def _scope(value: Any) -> dict[str, Any]:
    """Return what the names in the value's definition stand for."""
    scope = dict(getattr(sys.modules.get(value.__module__), "__dict__", {}))
    for function in _functions(value):
        if function.__module__ == value.__module__:
            scope |= function.__globals__
    scope |= {base.__name__: base for base in getattr(value, "__bases__", ()) if base is not object}
    for function in _functions(value):
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        scope |= {name: cell.cell_contents for name, cell in cells if _is_filled(cell)}
    return scope


def _is_filled(cell: CellType) -> bool:
    try:
        _ = cell.cell_contents
    except ValueError:
        return False
    return True


def _outer_names(table: symtable.SymbolTable) -> Iterator[str]:
    is_top = table.get_type() == "module"
    for symbol in table.get_symbols():
        if symbol.is_referenced() and (is_top or symbol.is_global()):
            yield symbol.get_name()
    for child in table.get_children():
        yield from _outer_names(child)


def _update_values(tree: ast.ClassDef | ast.FunctionDef, value: Any, scope: dict[str, Any]) -> None:
    """Write the current values of defaults and class attributes into the tree.

    They were worked out once, from names that may since have changed.
    """
    current = partial(_current, tree.name, scope)
    if isinstance(tree, ast.FunctionDef):
        function, given = next(_functions(value), None), tree.args
        if function and len(defaults := function.__defaults__ or ()) == len(given.defaults):
            given.defaults = list(map(current, given.defaults, defaults))
            named = function.__kwdefaults__ or {}
            given.kw_defaults = [
                current(written, named[one.arg]) if written and one.arg in named else written
                for one, written in zip(given.kwonlyargs, given.kw_defaults, strict=True)
            ]
        return
    members = dict(vars(value))
    for node in reversed(tree.body):  # Of two with one name, the class has the later.
        match node:
            case ast.FunctionDef(name=name) if name in members and not _is_plain(members[name]):
                _check_method(tree.name, node, members[name])
                _update_values(node, members.pop(name), scope)
            case ast.ClassDef(name=name) if isinstance(members.get(name), type):
                _update_values(node, members.pop(name), scope)
            case (
                ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name))
            ) if node.value and name in members and not _is_field(node.value):
                if not isinstance(actual := members.pop(name), Enum) and not hasattr(
                    type(actual), "__set__"
                ):
                    node.value = current(node.value, actual)
    bound, annotated = _bound_names(tree), _annotated(tree)
    for name, actual in members.items():
        was_added = name not in bound and type(value) in (type, ABCMeta)
        if not name.startswith("_") and (was_added or _is_plain(actual)) and name not in annotated:
            tree.body += ast.parse(f"{name} = {_literal(f'{tree.name}.{name}', actual)}").body


def _current(owner: str, scope: dict[str, Any], written: ast.expr, actual: Any) -> ast.expr:
    name = written.id if isinstance(written, ast.Name) and written.id in scope else None
    if name and scope[name] is actual:
        return written
    if not _is_plain(actual) and _still_gives(written, actual, scope):
        return written
    if isinstance(actual, Path):
        text = f"__import__('pathlib').Path({str(actual.absolute())!r})"
    else:
        text = _literal(f"a default or an attribute of {owner}", actual)
    return ast.parse(text, mode="eval").body


def _still_gives(written: ast.expr, actual: Any, scope: dict[str, Any]) -> bool:
    """Say whether the written expression still gives the actual value.

    That can be told only of code. Data, such as an array, may have changed in place.
    """
    if isinstance(written, ast.Name | ast.Attribute):
        first, *rest = ast.unparse(written).split(".")
        if first not in scope:  # It is built in, or a member of the same class.
            return callable(actual)
        found = reduce(lambda holder, name: getattr(holder, name, None), rest, scope[first])
        return found is actual and (callable(actual) or isinstance(actual, Enum | ModuleType))
    if isinstance(written, ast.Lambda):
        return getattr(actual, "__name__", None) == "<lambda>"
    return isinstance(actual, staticmethod | classmethod | property)


def _check_method(owner: str, written: ast.FunctionDef, actual: Any) -> None:
    name = f"{owner}.{written.name}"
    code = getattr(getattr(actual, "__func__", actual), "__code__", None)
    if not (written.decorator_list or (code and code.co_qualname.endswith(name))):
        raise NotExportableError(f"{name} was replaced after the class was defined")


def _bound_names(tree: ast.ClassDef) -> set[str]:
    nodes = list(ast.walk(tree))
    assigned = (
        one for one in nodes if isinstance(one, ast.Name) and isinstance(one.ctx, ast.Store)
    )
    defined = (getattr(one, "asname", None) or getattr(one, "name", "") for one in nodes)
    return {*(one.id for one in assigned), *defined}


def _is_field(written: ast.expr) -> bool:
    """Say whether this is a dataclass's `field(…)`, which says more than the default it leaves."""
    return isinstance(written, ast.Call) and ast.unparse(written.func).endswith("field")


def _annotated(tree: ast.ClassDef) -> set[str]:
    return {
        ast.unparse(node.target)
        for node in tree.body
        if isinstance(node, ast.AnnAssign) and node.value
    }


def _literal(name: str, value: Any) -> str:
    if not _is_plain(value):
        raise NotExportableError(f"it uses {name}, of the type {type(value).__name__}")
    if len(text := _written(value)) > MAX_VALUE_CHARACTERS:
        raise NotExportableError(f"it uses {name}, which has over {MAX_VALUE_CHARACTERS >> 20} MB")
    return text


def _written(value: Any) -> str:
    """Return a plain value as source that is alike in every process, whatever its sets' order."""
    match value:
        case np.generic():
            return _written(value.item())
        case float() if not math.isfinite(value):
            return {"inf": "1e999", "-inf": "-1e999", "nan": "1e999 - 1e999"}[repr(value)]
        case dict():
            items = (f"{_written(key)}: {_written(item)}" for key, item in value.items())
            return f"{{{', '.join(items)}}}"
        case list():
            return f"[{', '.join(map(_written, value))}]"
        case tuple():
            return f"({''.join(f'{_written(item)}, ' for item in value)})"
        case set() | frozenset():
            return f"{type(value).__name__}([{', '.join(sorted(map(_written, value)))}])"
    return repr(value)


def _is_plain(value: Any, depth: int = 20) -> bool:
    if type(value) in (list, tuple, set, frozenset, dict):
        items = value.items() if isinstance(value, dict) else value
        return depth > 0 and all(_is_plain(item, depth - 1) for item in items)
    return value is None or type(value) in _SCALARS


def definition_text(value: Any) -> str:
    """Return the source of a definition without what it uses, or "" if it cannot be read."""
    try:
        return ast.unparse(_definition(value)) if hasattr(value, "__name__") else ""
    except NotExportableError:
        return ""
