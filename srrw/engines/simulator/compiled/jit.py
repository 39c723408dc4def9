"""Compiling with numba, into a cache that notices a change to any of the compiled files."""

import contextlib
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from controller_policies import census, conserve
from node_daemon.core.moves import guard
from srrw.engines.simulator.cache import SealedCache
from srrw.engines.simulator.linking import ForLinking
from srrw.results.analysis import counting

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

_SOURCES = [
    *(Path(str(module.__file__)) for module in (counting, census, conserve, guard)),
    *sorted(Path(__file__).parent.rglob("*.py")),
]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]
_ENTRIES: set[str] = set()


class _CompilingNotice(event.Listener):
    """This tells the user once that numba compiles an entry. A load from the cache is silent."""

    _is_given = False

    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        if dispatcher.__qualname__ in _ENTRIES and not self._is_given:
            self._is_given, is_kept = True, isinstance(dispatcher._cache, SealedCache)
            outlook = "later ones will skip this" if is_kept else "set NUMBA_CACHE_DIR to keep it"
            log.warning("compiling the simulator for this kind of job; %s", outlook)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompilingNotice())


def jit(
    *, inline: bool = False, entry: bool = False, quick: bool = False
) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function with numba.

    Python can call only an `entry`, because unpacking arguments from Python is slow to compile.
    The user is told when one is compiled, unless that is `quick`.
    """

    def wrap(function: Function) -> Function:
        # numba names a cache file after the function, and by itself checks only that function's
        # file. It also fails on an older version's cache that names a class which is gone.
        named = FunctionType(function.__code__, function.__globals__, function.__name__)
        named.__qualname__ = f"{function.__name__}_{_DIGEST}"
        # Without numba's runtime nothing can be allocated, and no reference count is kept.
        options: dict[str, Any] = {
            "nogil": True,
            "error_model": "numpy",
            "forceinline": inline,
            "_nrt": False,
            "no_cpython_wrapper": not entry,
            "no_cfunc_wrapper": True,
        }
        if not entry:
            options["pipeline_class"] = ForLinking
        compiled = numba.njit(**options)(named)
        if entry and not quick:
            _ENTRIES.add(named.__qualname__)
        if entry:
            with contextlib.suppress(RuntimeError):  # There is no writable place for the cache.
                compiled._cache = SealedCache(named)
        return cast(Function, compiled)

    return wrap


def intrinsic(function: Callable[..., Any]) -> Any:
    """Define an operation that numba lacks. `function` gives a signature and emits LLVM code."""
    return numba.extending.intrinsic(function)


def record(*fields: str) -> np.dtype[np.void]:
    """Return a numpy record type of whole numbers. In compiled code its fields are attributes."""
    return np.dtype([(field, np.int64) for field in fields], align=True)
