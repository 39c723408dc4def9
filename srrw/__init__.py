"""An emulator and deployable runtime for self-regulating random walks.

The names in `__all__` are the public API. They load when first used, so that the command line and
the monitor's process start quickly.
"""

from typing import TYPE_CHECKING

from node_daemon import __version__ as __version__
from srrw.errors import InputError, RunError

if TYPE_CHECKING:
    from srrw.api import Run, certify, design, load_run, run, simulate
    from srrw.designer.search import Design
    from srrw.plan.certificate import Certificate
    from srrw.runlog.summary import Summary

__all__ = [
    "Certificate",
    "Design",
    "InputError",
    "Run",
    "RunError",
    "Summary",
    "certify",
    "design",
    "load_run",
    "run",
    "simulate",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'srrw' has no attribute {name!r}")
    import importlib

    return getattr(importlib.import_module("srrw.api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
