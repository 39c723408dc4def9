"""Importing the modules beside a scenario, in a process that may have run other scenarios.

Python keeps a module by its name alone, so a second `mine.py` would silently be the first. Node
processes always start afresh, and the simulator has to run the same code as they do.
"""

import ast
import contextlib
import importlib.util
import linecache
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from importlib.machinery import PathFinder, SourceFileLoader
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
_changing_imports = threading.RLock()


@contextlib.contextmanager
def importing(names: Iterable[str], folders: list[str]) -> Iterator[None]:
    """Make imports within the block find installed modules first, then those in `folders`.

    The folders are searched in order.
    """
    with _changing_imports:
        importlib.invalidate_caches()
        own_path, libraries = _own_path(), _own_path(without=folders)
        _forget_if_outdated(folders)
        for name in (names := list(names)):
            _make_way_for(name, libraries, folders)
        behind = files_behind([name for name in names if name not in sys.modules], [], folders)
        drop_stale_bytecode(path for files in behind.values() for path in files.values())
        before, writes_no_bytecode = set(sys.modules), sys.dont_write_bytecode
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
            for name in behind.keys() - before:
                _note_later_imports(behind[name])


def forget(names: Iterable[str], loaded: Iterable[str]) -> None:
    """Unload the named packages, and those of the `loaded` modules that are not installed."""
    with _changing_imports:
        own = filter(_is_users, loaded)
        packages = {name.partition(".")[0] for name in (*names, *own) if not _is_ours(name)}
        packages -= sys.stdlib_module_names
        _forget_if_outdated(None)
        _unload([name for name in list(sys.modules) if name.partition(".")[0] in packages])
        sys.path[:], _imported.added_to_path = _own_path(), []


def drop_stale_bytecode(paths: Iterable[Path]) -> None:
    """Delete the cached bytecode of these files where it no longer matches the source.

    Python trusts bytecode by its source's size and second, so it can miss a quick edit.
    """
    for path in paths:
        linecache.cache.pop(str(path), None)
        cached = Path(importlib.util.cache_from_source(str(path)))
        if path.suffix == ".py" and cached.is_file() and _is_stale(path):
            try:
                cached.unlink(missing_ok=True)
            except OSError:
                raise InputError(f"{cached} is damaged or older than {path}. Remove it.") from None


def files_behind(
    names: Iterable[str], given: list[bytes], folders: list[str]
) -> dict[str, dict[str, Path]]:
    """Find the named modules, and the user's own that they or the `given` sources import."""
    named = {name for name in names if not _is_ours(name)}
    found, seen, wanted = {}, set[str](), named.union(*map(_imports_of, given))
    while wanted:
        seen.add(name := min(wanted))
        if (files := files_named(name, folders, installed_too=name in named)) or name in named:
            found[name] = files
        sources = (_content(path) or b"" for path in files.values())
        wanted = wanted.union(*map(_imports_of, sources)) - seen
    return found


def files_named(name: str, folders: list[str], *, installed_too: bool = True) -> dict[str, Path]:
    """Find the files that `importing` would take for a top-level module, by their import path."""
    with _changing_imports, contextlib.suppress(ImportError, ValueError):
        spec = PathFinder.find_spec(name, [*_own_path(without=folders), *folders])
        spec = spec or importlib.util.find_spec(name)  # An editable install has its own finder.
        if spec and (spec.has_location or spec.submodule_search_locations):
            place = next(iter(spec.submodule_search_locations or []), spec.origin or "")
            if str(root := Path(place).absolute().parent) in folders:
                return files_of(spec)
            is_left_over = str(root) in _imported.added_to_path
            if not is_left_over and (installed_too or not _is_library(root)):
                return files_of(spec)
    return {}


def sources_behind(names: Iterable[str], given: list[bytes], folders: list[str]) -> list[bytes]:
    """Return the `given` sources, the named modules', and those in `folders` that they import."""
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


def _own_path(without: Iterable[str] = ()) -> list[str]:
    own = [entry for entry in sys.path if entry not in _imported.added_to_path]
    return [entry for entry in own if str(Path(entry).resolve()) not in without]


def _is_users(name: str) -> bool:
    """Say whether a loaded module is the user's own, and not a library's.

    Libraries also enter modules under other names, from which no root can be told.
    """
    is_alias = getattr(sys.modules.get(name), "__dict__", {}).get("__name__") != name
    return not is_alias and (root := _root_of(name)) is not None and not _is_library(root)


def _is_library(root: Path) -> bool:
    """Tell whether a folder of modules is Python's, or one that packages are installed into."""
    return (
        root.is_relative_to(sysconfig.get_path("stdlib"))
        or not {"site-packages", "dist-packages"}.isdisjoint(root.parts)
        or any(root.glob("*.dist-info"))
    )


def _is_stale(path: Path) -> bool:
    loader = SourceFileLoader(path.stem, str(path))
    try:
        return loader.get_code(path.stem) != loader.source_to_code(path.read_bytes(), str(path))
    except Exception:  # Damaged bytecode fails in many ways.
        return True


def _forget_if_outdated(folders: list[str] | None) -> None:
    edited = any(_content(file) != content for file, content in _imported.sources.values())
    if edited or folders != _imported.folders:
        # Also what those modules imported later, from a folder that only we put on the path.
        _note_sources(list(sys.modules), _imported.added_to_path)
        names, _imported.sources = list(_imported.sources), {}
        _unload(names)


def _unload(names: list[str]) -> None:
    files = list(filter(None, map(_file_of, names)))
    for name in names:
        sys.modules.pop(name, None)
    with contextlib.suppress(InputError):  # It is raised again if a scenario needs that file.
        drop_stale_bytecode(files)


def _make_way_for(name: str, libraries: list[str], folders: list[str]) -> None:
    wanted = _origin(name, folders)
    if wanted is None or _is_ours(name):
        return
    if (installed := _origin(name, libraries)) is not None:
        if _content(installed) != _content(wanted):
            raise InputError(f"{installed} has the same name as {wanted}. Rename your module.")
    elif name in sys.modules and _file_of(name) != wanted:
        _unload([one for one in sys.modules if one.partition(".")[0] == name])


def _note_sources(names: Iterable[str], folders: list[str] | None = None) -> None:
    folders = _imported.folders if folders is None else folders
    for name in names if folders else ():
        if (file := _file_of(name)) and str(_root_of(name)) in folders and not _is_ours(name):
            _imported.sources[name] = file, _content(file)


def _note_later_imports(files: dict[str, Path]) -> None:
    """Watch these files for edits too, since a function may import one of them during a run."""
    for inner, file in files.items():
        parts = Path(inner).with_suffix("").parts
        if str(file.parents[len(parts) - 1]) in _imported.folders:
            name = ".".join(parts).removesuffix(".__init__")
            _imported.sources.setdefault(name, (file, _content(file)))


def _root_of(name: str) -> Path | None:
    if (file := _file_of(name)) is None:
        return None
    levels = name.count(".") + (file.stem == "__init__")
    return file.parents[min(levels, len(file.parents) - 1)]


def _is_ours(name: str) -> bool:
    """Say whether a module is `__main__` or srrw's own, which a clone has in its working folder."""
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
