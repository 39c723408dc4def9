"""The Python API. docs/python.md describes it.

Each function takes a networkx graph, a file or the name of an example, and then any of a
scenario's keys as keywords. They block, also where an event loop is running, as in a notebook.
"""

import asyncio
import os
import tempfile
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from broker_config.local import KINDS
from node_daemon.config import BrokerAccess
from node_daemon.errors import ConfigError, PolicyError
from srrw.designer import search as designing
from srrw.designer.search import Design
from srrw.emulator.emulation import Setup, emulate, new_run_name
from srrw.errors import InputError, RunError
from srrw.graphs.generators import from_networkx
from srrw.graphs.graph import Floats
from srrw.plan.certified_scenario import CertifiedScenario
from srrw.runlog.folder import examine, finish_run
from srrw.runlog.summary import Summary
from srrw.scenario.files import Source
from srrw.scenario.model import Model
from srrw.simulator import simulation
from srrw.theory import certificate
from srrw.theory.certificate import Certificate
from srrw.theory.theory import Theory

Folder = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Run:
    summary: Summary
    population: Floats
    """At each step of the first run; NaN where it is unknown."""
    mean_population: Floats | None
    """With several runs: rows of step, mean, and the 5%, 50% and 95% quantiles."""
    folder: Path | None


def certify(source: Any = "demo", **keys: Any) -> Certificate:
    model = _model(source, keys)
    if not model.is_table:
        raise InputError(
            "no certificate applies to a policy that keeps state. See a run's `summary.drift`."
        )
    return certificate.certify(Theory(model))


def simulate(source: Any = "demo", *, runs: int = 1, out: Folder | None = None, **keys: Any) -> Run:
    runs = _count("runs", runs)
    certified = CertifiedScenario(_model(source, keys))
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
    certified = CertifiedScenario(_model(source, keys))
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
    goal = designing.DesignGoal(_plain(share), _plain(recover_within_steps), local_only)
    return designing.design(_model(source, keys), goal)


def load_run(folder: Folder) -> Run:
    """A run folder's results, rebuilt from its event log."""
    cells: list[float] = []

    def collect(line: str) -> None:
        if (cell := line.partition(",")[2].strip()) != "population":
            cells.append(float(cell or "nan"))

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
            folder = pool.submit(work, Path(out or scratch), stop).result()
        except ConfigError as error:
            raise InputError(str(error)) from None
        except PolicyError as error:
            raise RunError(str(error)) from None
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


def _model(source: Any, keys: Mapping[str, Any]) -> Model:
    tables = _plain(keys)
    if isinstance(corridor := tables.get("corridor"), list) and len(corridor) == 2:
        tables["corridor"] = {"low": corridor[0], "high": corridor[1]}
    if isinstance(source, str | os.PathLike):
        read = Source.read(os.fspath(source))
        options = [(["graph", key], value) for key, value in tables.pop("graph", {}).items()]
        return read.changed([*options, *(([key], value) for key, value in tables.items())]).model()
    if not hasattr(source, "is_directed"):
        raise InputError(
            f"give a networkx graph, a file or an example's name, not a {type(source).__name__}."
        )
    table = dict(tables.get("graph", {}))
    graph = from_networkx(source, table.pop("weight", None))
    return Source(
        "the graph", {"policy": {}} | tables | {"graph": table | {"edges": []}}, Path()
    ).model(graph)


def _plain(value: Any, *, names: bool = False) -> Any:
    """As TOML would give it. networkx's nodes may be numbers or tuples, and here they are text."""
    if isinstance(value, Mapping):
        return {
            str(key): str(item)
            if key == "start"
            else _plain(item, names=key == "nodes" and not isinstance(item, Mapping))
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | range | np.ndarray):
        return [str(item) if names else _plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
