"""The unit of work of a sweep or a search. It can run in any process, on any machine.

A worker may outlive many edits, and serve several users. So a task says what the user's files
held when the job began, and a worker runs exactly that or refuses.
"""

import contextlib
import hashlib
import sys
import threading
import tomllib
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Generic, NamedTuple, Self, TypeVar

from node_daemon import __version__
from srrw.errors import RunError
from srrw.model.scenario.code import inline, user_modules
from srrw.model.scenario.code.user_code import inline_sources, references, search_path
from srrw.model.scenario.files import Source, to_toml
from srrw.model.scenario.model import Model

Item = TypeVar("Item")
Result = TypeVar("Result")
Files = dict[str, dict[str, Path]]
"""By what a message calls them, and then by a name that is the same on every machine."""

_PREPARED_IN_A_THREAD = 4
_THIS_PROCESS = uuid.uuid4().hex


class Inputs(NamedTuple):
    """What a scenario names outside itself, as it was when a job began."""

    job: str
    sender: str
    version: str
    sources: dict[str, str]
    """Of what the caller has defined in its own program, by module."""
    modules: list[str]
    """The others that are the user's own."""
    digests: dict[str, str]

    @classmethod
    def of(cls, model: Model) -> Self:
        sources = inline_sources(model)
        named = {one.partition(":")[0].partition(".")[0] for one in references(model)}
        named = {name for name in named if not inline.is_inline(name)}
        given = [text.encode() for text in sources.values()]
        modules = list(user_modules.files_behind(named, given, search_path(model)))
        digests = _digests(_files(model, modules))
        return cls(uuid.uuid4().hex, _THIS_PROCESS, __version__, sources, modules, digests)


class Parcel(NamedTuple):
    """A scenario as it is sent to a worker."""

    name: str
    scenario: str
    """TOML, with the graph inline."""
    folder: str
    inputs: Inputs

    @classmethod
    def of(cls, model: Model, inputs: Inputs) -> Self:
        return cls(
            model.name, to_toml(model.self_contained()), str(model.folder.absolute()), inputs
        )

    def model(self) -> Model:
        return Source(self.name, tomllib.loads(self.scenario), Path(self.folder)).model()


class Task(NamedTuple, Generic[Item, Result]):
    parcel: Parcel
    prepare: Callable[[Model], Callable[[Item], Result]]
    """Makes what works on the items. That is kept for the next tasks of the same parcel."""
    items: list[Item]


def perform(task: Task[Item, Result]) -> list[Result]:
    parcel = task.parcel
    if parcel.inputs.version != __version__:
        raise RunError(
            f"a worker runs srrw {__version__}, not {parcel.inputs.version}. Install the same "
            "version there, and start it again."
        )
    prepared: dict[object, Any] = vars(_thread).setdefault("prepared", {})
    key = parcel.inputs.job, parcel.scenario
    while True:
        model, work = prepared.pop(key, None) or (parcel.model(), None)
        with _turns.of(parcel.inputs, model) as is_untouched:
            work = work or task.prepare(model)
            results = list(map(work, task.items))
            # Else the runs may have imported an edit. The next turn compares the files again.
            if is_untouched():
                break
    prepared[key] = model, work
    if len(prepared) > _PREPARED_IN_A_THREAD:
        del prepared[next(iter(prepared))]
    return results


class _Turns:
    """This lets threads run one job's code at a time, as a process has one module of each name."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._job: str | None = None
        self._running = 0
        self._files: Files = {}
        self._stamps: list[object] = []
        self._known: set[str] | None = None
        """The modules that were there before the latest job."""

    @contextlib.contextmanager
    def of(self, inputs: Inputs, model: Model) -> Iterator[Callable[[], bool]]:
        """Take a job's turn.

        Yield a function that says if its files are untouched since the check.
        """
        if not (inputs.digests or references(model)):
            yield lambda: True
            return
        with self._changed:
            self._changed.wait_for(lambda: self._is_ready_for(inputs) or not self._running)
            if not (self._running or self._is_ready_for(inputs)):
                self._load(inputs, model)
                self._changed.notify_all()
            self._running += 1
        try:
            yield lambda: self._is_ready_for(inputs)
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def _is_ready_for(self, inputs: Inputs) -> bool:
        return self._job == inputs.job and self._stamps == _stamps(self._files)

    def _load(self, inputs: Inputs, model: Model) -> None:
        """Make the process as good as new for this job."""
        self._job = None
        # The sender's own threads run its program's objects as they are.
        if is_elsewhere := inputs.sender != _THIS_PROCESS:
            user_modules.forget(inputs.modules, set(sys.modules) - (self._known or {*sys.modules}))
            self._known = set(sys.modules)
        with user_modules.importing([], search_path(model)):
            self._files = _files(model, inputs.modules)
            self._stamps = _stamps(self._files)
            _refuse_others(inputs.digests, _digests(self._files))
            user_modules.drop_stale_bytecode(_paths(self._files))
            if is_elsewhere:
                _install_afresh(inputs.sources)
        self._job = inputs.job


_thread = threading.local()
_turns = _Turns()


def _install_afresh(sources: dict[str, str]) -> None:
    """Install the caller's code, and run again any module of it that is there already.

    Such a module still holds what it imported for an earlier job.
    """
    for name in filter(inline.is_inline, sources):
        exec(compile(sources[name], f"<{name}>", "exec"), vars(sys.modules[name]))
    inline.install(sources)


def _refuse_others(wanted: dict[str, str], found: dict[str, str]) -> None:
    for what in sorted(wanted.keys() | found.keys()):
        if what not in found:
            raise RunError(f"a worker cannot find {what}. Put it there too.")
        if wanted.get(what) != found[what]:
            raise RunError(
                f"{what} on a worker is not what it was here when the job began. Undo any change "
                "to it, and give every machine the same copy."
            )


def _files(model: Model, modules: Iterable[str]) -> Files:
    folders = search_path(model)
    files = {f"the module {name}": user_modules.files_named(name, folders) for name in modules}
    if (payload := model.scenario.tokens.payload_file) is not None:
        files[f"the file {payload}"] = {"": model.folder / payload}
    return files


def _paths(files: Files) -> list[Path]:
    return [path for paths in files.values() for path in paths.values()]


def _digests(files: Files) -> dict[str, str]:
    """Return a digest for each group of files. What is missing or cannot be read has none."""
    digests = {}
    for what, paths in files.items():
        if parts := [(name, digest) for name, path in paths.items() if (digest := _digest(path))]:
            digests[what] = hashlib.sha256(ascii(parts).encode()).hexdigest()
    return digests


def _digest(path: Path) -> str | None:
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():  # A device may have no end.
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _stamps(files: Files) -> list[object]:
    return list(map(_stamp, _paths(files)))


def _stamp(path: Path) -> object:
    """Return a stamp of a file that any write changes.

    That includes a write that keeps the size and restores the time of modification.
    """
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
