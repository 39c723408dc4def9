"""Importing the modules beside a scenario, in a process that may have run other scenarios.

Python keeps a module by its name alone, so a second `mine.py` would silently be the first. Node
processes always start afresh, and the simulator has to run the same code as they do.
"""

import ast
import contextlib
import importlib
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path

from node_daemon.digest import OUR_PACKAGES, files_of, python_files
from srrw.errors import InputError


@dataclass
class _Imported:
    """What the latest scenario brought into this process."""

    folders: list[str] = field(default_factory=list)
    added_to_path: list[str] = field(default_factory=list)
    sources: dict[str, tuple[Path, bytes | None]] = field(default_factory=dict)
    """By the module's name: its file, and what that held."""


_imported = _Imported()


@contextlib.contextmanager
def importing(names: Iterable[str], folders: list[str]) -> Iterator[None]:
    """Within it, imports find installed modules first, and then those in `folders`, in order."""
    importlib.invalidate_caches()
    own_path = [entry for entry in sys.path if entry not in _imported.added_to_path]
    libraries = [entry for entry in own_path if str(Path(entry).resolve()) not in folders]
    _forget_if_outdated(folders)
    for name in names:
        _make_way_for(name, libraries, folders)
    before, writes_no_bytecode = set(sys.modules), sys.dont_write_bytecode
    # Bytecode goes by a file's size and second, so it can miss a quick edit.
    sys.path[:], sys.dont_write_bytecode = [*libraries, *folders], True
    try:
        yield
    finally:
        # A module may have added to the path, and may import more of its neighbours later.
        extended = [entry for entry in sys.path if entry not in (*libraries, *folders)]
        _imported.added_to_path = [one for one in (*extended, *folders) if one not in own_path]
        sys.path[:] = [*own_path, *_imported.added_to_path]
        sys.dont_write_bytecode = writes_no_bytecode
        _imported.folders = folders
        _note_sources(sys.modules.keys() - before)


def sources_behind(names: Iterable[str], given: list[bytes], folders: list[str]) -> list[bytes]:
    """The `given` sources, those of the named modules, and of all in `folders` that they import."""
    named = {name for name in names if not _is_ours(name)}
    sources, seen, wanted = list(given), set[str](), named.union(*map(_imports_of, given))
    while wanted:
        seen.add(name := min(wanted))
        if spec := PathFinder.find_spec(name, folders):
            files = files_of(spec)
        else:
            files = python_files(name) if name in named else {}
        sources += (own := [_content(path) or b"" for path in files.values()])
        wanted = wanted.union(*map(_imports_of, own)) - seen
    return sources


def _imports_of(source: bytes) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return set()
    names = [alias.name for one in nodes if isinstance(one, ast.Import) for alias in one.names]
    froms = (one for one in nodes if isinstance(one, ast.ImportFrom))
    names += [one.module for one in froms if one.module and not one.level]
    return {name.partition(".")[0] for name in names if not _is_ours(name)}


def _forget_if_outdated(folders: list[str]) -> None:
    edited = any(_content(file) != content for file, content in _imported.sources.values())
    if edited or folders != _imported.folders:
        # Also what those modules imported later, from a folder that only we put on the path.
        _note_sources(list(sys.modules), _imported.added_to_path)
        for name in _imported.sources:
            sys.modules.pop(name, None)
        _imported.sources = {}


def _make_way_for(name: str, libraries: list[str], folders: list[str]) -> None:
    wanted = _origin(name, folders)
    if wanted is None or _is_ours(name):
        return
    if (installed := _origin(name, libraries)) is not None:
        if _content(installed) != _content(wanted):
            raise InputError(f"{installed} has the same name as {wanted}. Rename your module.")
    elif name in sys.modules and _file_of(name) != wanted:
        for loaded in [one for one in sys.modules if one.partition(".")[0] == name]:
            del sys.modules[loaded]


def _note_sources(names: Iterable[str], folders: list[str] | None = None) -> None:
    for name in names:
        if file := _file_of(name):
            levels = name.count(".") + (file.stem == "__init__")
            root = str(file.parents[min(levels, len(file.parents) - 1)])
            if root in (_imported.folders if folders is None else folders) and not _is_ours(name):
                _imported.sources[name] = file, _content(file)


def _is_ours(name: str) -> bool:
    """In a clone of srrw, the working folder also holds srrw's own packages."""
    return name.partition(".")[0] in (*OUR_PACKAGES, "__main__")


def _origin(name: str, path: list[str]) -> Path | None:
    spec = PathFinder.find_spec(name, path)
    return Path(spec.origin).absolute() if spec and spec.origin else None


def _file_of(name: str) -> Path | None:
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    return Path(file).absolute() if isinstance(file, str) else None


def _content(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except OSError:
        return None
