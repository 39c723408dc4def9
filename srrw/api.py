"""The Python API. docs/python.md describes it.

Each function takes a networkx graph, a file or the name of an example, and then any of a
scenario's keys as keywords. They block, also where an event loop is running, as in a notebook.
"""

import asyncio
import contextlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from broker_config.local import KINDS
from node_daemon.config import BrokerAccess
from node_daemon.errors import ConfigError, PolicyError
from srrw.certification.certify import certificate_of, certify_for_run, with_default_corridor
from srrw.designer import search as designing
from srrw.designer.search import Design
from srrw.emulator.emulation import Setup, emulate, new_run_name
from srrw.errors import InputError, RunError
from srrw.graphs.graph import Floats
from srrw.plan.certificate import Certificate
from srrw.plan.certified_scenario import CertifiedScenario
from srrw.runlog.folder import examine, finish_run
from srrw.runlog.summary import Summary
from srrw.scenario.from_python import plain, read_arguments
from srrw.scenario.model import Model
from srrw.simulator import simulation

Folder = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Run:
    summary: Summary
    population: Floats
    """At each step of the first run; NaN where it is unknown."""
    mean_population: Floats | None
    """With several runs: rows of step, mean, and the 5%, 50% and 95% quantiles."""
    folder: Path | None

    @property
    def notes(self) -> list[str]:
        """The summary's, with what was changed or assumed in reading the graph."""
        return self.summary.notes


def certify(
    source: Any = "demo", *, extinction_within: int | None = None, **keys: Any
) -> Certificate:
    steps = None if extinction_within is None else _count("extinction_within", extinction_within)
    model = read_arguments(source, keys).model
    with _own_errors():
        return certificate_of(model, steps)


def simulate(source: Any = "demo", *, runs: int = 1, out: Folder | None = None, **keys: Any) -> Run:
    runs = _count("runs", runs)
    model = read_arguments(source, keys).model
    simulation.check_simulable(model)
    certified = _certified(model)
    return _perform(lambda folder, stop: simulation.simulate(certified, folder, runs, stop), out)


def run(
    source: Any = "demo",
    *,
    broker: str | None = None,
    processes: int | None = None,
    out: Folder | None = None,
    **keys: Any,
) -> Run:
    """Over MQTT. `broker` is `mosquitto`, `nats` or a URL."""
    processes = None if processes is None else _count("processes", processes)
    if broker and broker not in KINDS and "://" not in broker:
        raise InputError("broker takes mosquitto, nats, or a URL such as mqtt://127.0.0.1:1883.")
    certified = _certified(read_arguments(source, keys).model)
    setup = Setup(
        BrokerAccess((broker,), new_run_name()) if broker and broker not in KINDS else broker,
        processes,
    )
    return _perform(lambda folder, stop: asyncio.run(emulate(certified, folder, setup, stop)), out)


def design(
    source: Any,
    *,
    share: float = 0.99,
    recover_within_steps: int | None = None,
    local_only: bool = False,
    **keys: Any,
) -> Design:
    """Give `corridor=(low, high)`. The result's `chosen.policy` can be passed on as `policy`."""
    goal = designing.DesignGoal(plain(share), plain(recover_within_steps), local_only)
    model, is_bare_graph = read_arguments(source, keys)
    with _own_errors():
        if model.scenario.corridor.levels is None and ("policy" in keys or not is_bare_graph):
            model = with_default_corridor(model)
        return designing.design(model, goal)


def load_run(folder: Folder) -> Run:
    """A run folder's results, rebuilt from its event log."""
    cells: list[float] = []

    def collect(lines: str) -> None:
        if not lines.startswith("step"):
            cells.extend(
                map(float, lines.replace(",\n", ",nan\n").replace(",", "\n").split()[1::2])
            )

    results, means = examine(Path(folder), collect), None
    if paths := results.audit.paths:
        means = np.array(
            [np.arange(len(paths.mean)) * paths.stride, paths.mean, *paths.quantiles], dtype=float
        ).T
    return Run(results.summary, np.array(cells), means, Path(folder))


def _perform(work: Callable[[Path, threading.Event], Path], out: Folder | None) -> Run:
    stop = threading.Event()
    # A thread of its own has no event loop, whatever the caller's has.
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(1) as pool:
        try:
            with _own_errors():
                folder = pool.submit(work, Path(out or scratch), stop).result()
        finally:
            stop.set()
        if out:
            from srrw.report.page import write_report

            write_report(folder, finish_run(folder))
        result = load_run(folder)
    return result if out else Run(result.summary, result.population, result.mean_population, None)


def _count(name: str, value: object) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number, at least 1, not {value!r}.")
    return int(value)


def _certified(model: Model) -> CertifiedScenario:
    with _own_errors():
        return certify_for_run(model)


@contextlib.contextmanager
def _own_errors() -> Iterator[None]:
    """Callers see only the two public kinds of error."""
    try:
        yield
    except ConfigError as error:
        raise InputError(str(error)) from None
    except PolicyError as error:
        raise RunError(str(error)) from None
