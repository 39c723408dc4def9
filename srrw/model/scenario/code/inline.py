"""Policies and handlers that a program hands to the API as objects.

A scenario names code as `module:name`. An object that no other process could import gets a module
of its own: here that holds the object itself, and elsewhere its source.
"""

import hashlib
import linecache
import re
import site
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from node_daemon.digest import OUR_PACKAGES
from srrw.errors import InputError
from srrw.model.scenario.code.exporting import (
    Export,
    NotExportableError,
    definition_text,
    import_path,
)

_PREFIX = re.compile(r"^inline_[0-9a-f]{10}:")


class _Inline(NamedTuple):
    source: str | None
    problem: str = ""


_modules: dict[str, _Inline] = {}
_folders: dict[str, list[str]] = {}
"""By a module's name: where it, or what it imports, is found if that is not installed."""
_unsendable: dict[str, list[Any]] = {}
"""By the text of their definition."""


def reference_to(value: Any) -> str:
    if path := import_path(value):
        _folders[path[0].partition(".")[0]] = _uninstalled_folders([path[0]])
        return ":".join(path)
    name = getattr(value, "__name__", "")
    try:
        if not name:
            raise NotExportableError(f"it is a {type(value).__name__}, not a class or a function")
        export = Export(value)
        inline, identity, imported = _Inline(export.source), export.source, export.modules
    except NotExportableError as error:
        inline, identity, imported = _Inline(None, str(error)), _identity(value), set()
    module = ModuleType(f"inline_{hashlib.sha256(identity.encode()).hexdigest()[:10]}")
    setattr(module, name := re.sub(r"\W", "", name) or "given", value)
    sys.modules[module.__name__], _modules[module.__name__] = module, inline
    _folders[module.__name__] = _uninstalled_folders(imported)
    return f"{module.__name__}:{name}"


def is_inline(module: str) -> bool:
    return module in _modules


def folders_of(modules: Iterable[str]) -> list[str]:
    return [folder for module in sorted(modules) for folder in _folders.get(module, ())]


def sources_of(modules: Iterable[str]) -> dict[str, str]:
    """Return the source of each of these modules that is inline and has one."""
    found = {name: _modules[name].source for name in modules if name in _modules}
    return {name: source for name, source in found.items() if source}


def is_sendable(reference: str) -> bool:
    inline = _modules.get(reference.partition(":")[0])
    return inline is None or inline.source is not None


def check_sendable(reference: str, otherwise: str) -> None:
    """Raise if the code cannot be sent to other processes. `otherwise` says how to do without."""
    if not is_sendable(reference):
        problem = _modules[reference.partition(":")[0]].problem
        raise InputError(
            f"{shown(reference)} has to run in other processes, and cannot be sent as source: "
            f"{problem}. Load such data inside it, or move it to a .py file and import it. "
            f"{otherwise}"
        )


def install(sources: Mapping[str, str]) -> None:
    """Create the inline modules in a worker, from the sources that the starting program sent."""
    for name, source in sources.items():
        if name not in _modules:
            module, file = ModuleType(name), f"<{name}>"
            linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
            sys.modules[name] = module
            try:
                exec(compile(source, file, "exec"), vars(module))
            except ImportError as error:
                raise InputError(
                    f"a worker cannot import what your code uses: {error}. Install it there."
                ) from None
            _modules[name] = _Inline(source)


def shown(reference: str) -> str:
    """Return a reference for people, without the made-up name of an inline module."""
    return _PREFIX.sub("", reference)


def _identity(value: Any) -> str:
    """Return a text that identifies a value which cannot be exported.

    It is the same each time that the program runs, since a sweep's seeds depend on it.
    """
    alike = _unsendable.setdefault(text := definition_text(value), [])
    if not any(one is value for one in alike):
        alike.append(value)
    return f"{[one is value for one in alike].index(True)} {text}"


def _uninstalled_folders(modules: Iterable[str]) -> list[str]:
    libraries = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    folders = set()
    for name in {module for module in modules if module.partition(".")[0] not in OUR_PACKAGES}:
        if file := getattr(sys.modules[name], "__file__", None):
            path = Path(file).resolve()
            root = path.parents[name.count(".") + (path.stem == "__init__")]
            if not any(root.is_relative_to(Path(one).resolve()) for one in libraries):
                folders.add(str(root))
    return sorted(folders)
