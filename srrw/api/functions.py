"""The API's functions.

Each takes a networkx graph, a file or the name of an example, and then any of a scenario's keys as
keywords. They block, also where an event loop is running, as in a notebook.
"""

import asyncio
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from broker_config.local import KINDS
from node_daemon.config import BrokerAccess
from srrw.api.errors import in_keywords, own_errors
from srrw.api.results import Comparison, Folder, Run, Sweep, read_run
from srrw.engines.emulator.emulation import Setup, check_emulable, emulate, new_run_name
from srrw.engines.simulator import simulation
from srrw.errors import InputError
from srrw.model.plan.certificate import Certificate
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.from_python import as_value, plain, read_arguments, warn_of
from srrw.model.scenario.overrides import split_assignment
from srrw.model.scenario.user_code import check_sendable, inline_sources
from srrw.results.runlog.folder import finish_run, refuse_if_used
from srrw.studies import executors
from srrw.studies.certification.certify import (
    certificate_of,
    certify_for_run,
    with_default_corridor,
)
from srrw.studies.design import search as designing
from srrw.studies.design.answer import Design, DesignGoal
from srrw.studies.stress import search as stressing
from srrw.studies.stress.files import check_free, write_finds
from srrw.studies.stress.runner import is_quick
from srrw.studies.stress.search import Stress
from srrw.studies.stress.space import kinds_of
from srrw.studies.sweeps import sweep as sweeping

Value = TypeVar("Value")

_IN_THIS_PROCESS = "With jobs=1 it runs as it is, in this process."


def certify(
    source: Any = "demo",
    *,
    extinction_within: int | None = None,
    with_faults: bool = False,
    **keys: Any,
) -> Certificate:
    steps = None if extinction_within is None else _count("extinction_within", extinction_within)
    with own_errors():
        model = read_arguments(source, keys).model()
        result = certificate_of(model, steps, with_faults=with_faults)
    reasons, warnings = (list(map(in_keywords, one)) for one in (result.reasons, result.warnings))
    return replace(result, reasons=reasons, warnings=warnings)


def simulate(source: Any = "demo", *, runs: int = 1, out: Folder | None = None, **keys: Any) -> Run:
    runs = _count("runs", runs)
    with own_errors():
        refuse_if_used(Path(out) if out else None)
        simulation.check_simulable(model := read_arguments(source, keys).model())
        certified = certify_for_run(model)
        work = partial(simulation.simulate, certified, runs=runs)
        return _perform(lambda folder, stop: work(folder, stop=stop), out, certified)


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
    setup = Setup(
        BrokerAccess((broker,), new_run_name()) if broker and broker not in KINDS else broker,
        processes,
    )
    with own_errors():
        refuse_if_used(Path(out) if out else None)
        check_emulable(model := read_arguments(source, keys).model(), setup)
        certified = certify_for_run(model)
        work = partial(emulate, certified, setup=setup)
        return _perform(lambda folder, stop: asyncio.run(work(folder, stop=stop)), out, certified)


def design(
    source: Any,
    *,
    share: float = 0.99,
    recover_within_steps: int | None = None,
    local_only: bool = False,
    ignore_faults: bool = False,
    **keys: Any,
) -> Design:
    """Give `corridor=(low, high)`. The result's `chosen.policy` can be passed on as `policy`."""
    goal = DesignGoal(
        plain(share),
        plain(recover_within_steps),
        local_only,
        ignores_faults=ignore_faults,
        keeps_steps="steps" in keys,
    )
    with own_errors():
        model = (arguments := read_arguments(source, keys, picks_policy=True)).model()
        has_policy = "policy" in keys or not arguments.source.is_bare_graph
        if model.scenario.corridor.levels is None and has_policy:
            model = with_default_corridor(model)
        result = designing.design(model, goal)
    return replace(result, reasons=list(map(in_keywords, result.reasons)))


def sweep(
    source: Any = "demo",
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    runs: int = 10,
    out: Folder | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    emulate: bool = False,
    **keys: Any,
) -> Sweep:
    """`vary` has the values of each dotted key. With `out`, an unfinished sweep goes on."""
    runs, jobs = _count("runs", runs), None if jobs is None else _count("jobs", jobs)
    if not isinstance(vary := {} if vary is None else vary, Mapping):
        raise InputError('vary takes a dict, such as {"policy.fork_age": [8, 12]}.')
    with own_errors(), tempfile.TemporaryDirectory() as scratch:
        axes = [_axis(key, values) for key, values in vary.items()]
        varies_policy = any(axis.path in (["policy"], ["policy", "name"]) for axis in axes)
        read = read_arguments(source, keys, picks_policy=varies_policy).self_contained()
        grid = sweeping.Sweep(read, axes, runs, emulate=emulate)
        warn_of(next(grid.models()).graph.notes)
        is_here = jobs == 1 and not scheduler
        for model in grid.models() if emulate or not is_here else ():
            check_sendable(
                model,
                "Without emulate and with jobs=1 it runs as it is."
                if emulate
                else _IN_THIS_PROCESS,
            )
        workers = _workers(scheduler, jobs or (1 if emulate else None), threads=is_here)
        folder, rows = _until_done(
            lambda stop: grid.run(Path(out or scratch), workers, stop, lambda done: None)
        )
        result = Sweep(grid, rows, folder if out else None)
        if out:
            from srrw.views.report.sweeps.figure import save_sweep_figure

            save_sweep_figure(result.rows, list(vary), folder)
    return result


def stress(
    source: Any = "demo",
    *,
    out: Folder | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    **keys: Any,
) -> Stress:
    """The budget is the keyword `stress`. A find is written to the file `out`, if that is given."""
    jobs, path = None if jobs is None else _count("jobs", jobs), Path(out) if out else None
    with own_errors():
        if path:
            check_free(path)
        kinds_of(model := read_arguments(source, keys).model())
        simulation.check_simulable(model)
        is_here = not scheduler and (jobs == 1 or is_quick(model))
        if not is_here:
            check_sendable(model.changed(payload=None), _IN_THIS_PROCESS)
        certified, workers = certify_for_run(model), _workers(scheduler, jobs, threads=is_here)
        folder = path.parent if path else Path()
        search = partial(stressing.stress, certified, workers, folder=folder)
        result = _until_done(search, keeps_on_interrupt=True)
    if path and result.scenario:
        write_finds(result, path)
        for name, text in inline_sources(model).items():
            (folder / f"{name}.py").write_text(text, encoding="utf-8")
    return result


def compare(runs: Mapping[str, Run | Sequence[Run]], *, out: Folder | None = None) -> Comparison:
    """By label: a run, or several to pool. `out` is a file for the page, with PDFs beside it."""
    given = runs.items() if isinstance(runs, Mapping) else [("", runs)]
    groups = {str(label): [own] if isinstance(own, Run) else own for label, own in given}
    if "" in groups or not all(
        isinstance(own, Sequence) and all(isinstance(one, Run) for one in own)
        for own in groups.values()
    ):
        raise InputError('compare takes runs by label, as in {"mine": run, "credit": [a, b]}.')
    if any(len(set(own)) < len(own) for own in groups.values()):
        raise InputError(
            "a run is given twice under one label, and would count twice. Give it once."
        )
    with own_errors():
        return Comparison(groups, Path(out) if out else None)


def load_run(folder: Folder) -> Run:
    """A run folder's results, rebuilt from its event log."""
    with own_errors():
        return read_run(Path(folder))


def _axis(key: str, values: Iterable[Any]) -> sweeping.Axis:
    path, _ = split_assignment(f"{key}=0")
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    converted = [as_value(path, value) for value in values] if is_list else []
    if not converted or len(set(map(repr, converted))) < len(converted):
        raise InputError(f"vary: {key} needs a list of different values, such as [8, 12].")
    return sweeping.Axis(key, path, converted)


def _workers(
    scheduler: str | None, jobs: int | None, *, threads: bool
) -> executors.ExecutorContext:
    if scheduler:
        return executors.dask(scheduler)
    return (executors.threads if threads else executors.local)(jobs or simulation.usable_cores())


def _perform(
    work: Callable[[Path, threading.Event], Path], out: Folder | None, certified: CertifiedScenario
) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        folder = _until_done(partial(work, Path(out or scratch)))
        if out:
            from srrw.views.report.page import write_report

            write_report(folder, finish_run(folder))
        return read_run(folder, certified, is_kept=bool(out))


def _until_done(
    work: Callable[[threading.Event], Value], *, keeps_on_interrupt: bool = False
) -> Value:
    """A thread of its own has no event loop, whatever the caller's has."""
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work, stop)
        try:
            return future.result()
        except KeyboardInterrupt:
            if not keeps_on_interrupt:
                raise
        finally:
            stop.set()
    return future.result()


def _count(name: str, value: object) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number, at least 1, not {value!r}.")
    return int(value)
