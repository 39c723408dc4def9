"""An emulator and deployable runtime for self-regulating random walks.

The names in `__all__` are the public API. They load when first used, so that the command line and
the monitor's process start quickly.
"""

from typing import TYPE_CHECKING

from node_daemon import __version__ as __version__
from srrw.errors import InputError, RunError

if TYPE_CHECKING:
    from srrw.api.comparisons import Comparison
    from srrw.api.functions import certify, compare, design, load_run, run, simulate, stress, sweep
    from srrw.api.records import Certificate, Design, Stress, Summary
    from srrw.api.runs import Run
    from srrw.api.sweeps import Sweep

__all__ = [
    "Certificate",
    "Comparison",
    "Design",
    "InputError",
    "Run",
    "RunError",
    "Stress",
    "Summary",
    "Sweep",
    "certify",
    "compare",
    "design",
    "load_run",
    "run",
    "simulate",
    "stress",
    "sweep",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'srrw' has no attribute {name!r}")
    from srrw.api import functions, records

    return getattr(records if name == "Summary" else functions, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
