"""The API's functions. They block, also where an event loop is running, as in a notebook."""

import asyncio
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, Unpack

import numpy as np
from msgspec.structs import replace

from broker_config.local import KINDS
from node_daemon.config import BrokerAccess
from srrw.api.comparisons import Comparison
from srrw.api.errors import in_keywords, own_errors
from srrw.api.keys import Keys, takes_a_scenario
from srrw.api.records import Certificate, Design, Stress
from srrw.api.runs import Folder, Run, read_run
from srrw.api.sweeps import Sweep
from srrw.api.waiting import certified_for_run, told
from srrw.engines import executors
from srrw.engines.emulator.emulation import Setup, check_emulable, emulate, new_run_name
from srrw.engines.emulator.processes.foreign import foreign_of
from srrw.engines.monitor.progress import Meter, certifying_meter, design_meter
from srrw.engines.simulator import simulation
from srrw.errors import InputError
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.code.user_code import check_sendable, inline_sources
from srrw.model.scenario.from_python import as_value, plain, read_arguments, warn_of
from srrw.model.scenario.overrides import split_assignment
from srrw.results.runlog.folder import refuse_if_used
from srrw.studies.certification.certify import (
    certificate_of,
    with_default_corridor,
)
from srrw.studies.design import search as designing
from srrw.studies.design.acceptance import DesignGoal
from srrw.studies.stress import search as stressing
from srrw.studies.stress.files import check_free, write_finds
from srrw.studies.stress.runner import is_quick
from srrw.studies.stress.space import kinds_of
from srrw.studies.sweeps import sweep as sweeping

Value = TypeVar("Value")

_IN_THIS_PROCESS = "With jobs=1 it runs as it is, in this process."


@takes_a_scenario
def certify(
    source: Any = "demo",
    *,
    extinction_within: int | None = None,
    with_faults: bool = False,
    **keys: Unpack[Keys],
) -> Certificate:
    """Say whether the scenario's policy keeps its corridor, by theory and by simulation.

    extinction_within (int): Also estimate the chance of dying out within so many steps.
    with_faults (bool): Bound the share inside under the scenario's faults, which are otherwise
        left out.
    """
    steps = None if extinction_within is None else _count("extinction_within", extinction_within)
    with own_errors():
        model = read_arguments(source, keys).model()
        with told(certifying_meter()) as meter:
            result = certificate_of(model, steps, meter.of_part, with_faults=with_faults)
    reasons, warnings = (list(map(in_keywords, one)) for one in (result.reasons, result.warnings))
    return Certificate._of(result, reasons=reasons, warnings=warnings)


@takes_a_scenario
def simulate(
    source: Any = "demo", *, runs: int = 1, out: Folder | None = None, **keys: Unpack[Keys]
) -> Run:
    """Run the scenario without a network, and judge its population against the corridor.

    runs (int): How many independent runs to make.
    out (path): A new folder in which to keep the event log, the tables and the report.
    """
    runs = _count("runs", runs)
    with own_errors():
        refuse_if_used(Path(out) if out else None)
        simulation.check_simulable(model := read_arguments(source, keys).model())
        certified = certified_for_run(model)
        work = partial(simulation.simulate, certified, runs=runs)
        return _perform(work, out, certified, runs)


@takes_a_scenario
def run(
    source: Any = "demo",
    *,
    broker: str | None = None,
    processes: int | None = None,
    node_command: str | None = None,
    foreign: Iterable[str | int] | None = None,
    out: Folder | None = None,
    **keys: Unpack[Keys],
) -> Run:
    """Run the scenario once with real daemons that pass tokens over MQTT.

    broker (str): "mosquitto" or "nats" to start one, or the URL of your own.
    processes (int): How many processes share the nodes.
    node_command (str): Your own program as a node, such as "node walker.js {config}". The run is
        then in free mode.
    foreign (list): The nodes that run that program; all by default.
    out (path): A new folder in which to keep the event log, the tables and the report.
    """
    processes = None if processes is None else _count("processes", processes)
    if broker and broker not in KINDS and "://" not in broker:
        raise InputError("broker takes mosquitto, nats, or a URL such as mqtt://127.0.0.1:1883.")
    access = BrokerAccess((broker,), new_run_name()) if broker and broker not in KINDS else broker
    if isinstance(foreign, str | int):
        foreign = [foreign]
    with own_errors():
        refuse_if_used(Path(out) if out else None)
        model = read_arguments(source, keys).model()
        if node_command is not None:
            model = model.changed(timing=replace(model.scenario.timing, mode="free"))
        others = foreign_of(model, node_command, None if foreign is None else [*map(str, foreign)])
        check_emulable(model, setup := Setup(access, processes, foreign=others))
        certified = certified_for_run(model)
        work = partial(emulate, certified, setup=setup)
        return _perform(lambda folder, **rest: asyncio.run(work(folder, **rest)), out, certified)


@takes_a_scenario
def design(
    source: Any,
    *,
    share: float = 0.99,
    recover_within_steps: int | None = None,
    local_only: bool = False,
    ignore_faults: bool = False,
    **keys: Unpack[Keys],
) -> Design:
    """Search for a built-in policy that keeps `corridor` under the scenario's faults and cap.

    share (float): The share of steps that must be inside.
    recover_within_steps (int): The most steps that the way back from a shock may take on average.
    local_only (bool): Leave out policies that need the monitor.
    ignore_faults (bool): Search as if the scenario had no faults, no latency and no cap.
    """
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
        with told(design_meter()) as meter:
            result = designing.design(model, goal, meter.of_part)
    return Design._of(result, reasons=list(map(in_keywords, result.reasons)))


@takes_a_scenario
def sweep(
    source: Any = "demo",
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    runs: int = 10,
    out: Folder | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    emulate: bool = False,
    **keys: Unpack[Keys],
) -> Sweep:
    """Make several runs for every combination of the values of some keys.

    vary (dict): The values for each dotted key, such as {"policy.fork_age": [8, 12]}. A dict in
        place of a list gives each value a label.
    runs (int): How many runs each combination gets.
    out (path): A folder for the results. An unfinished sweep in it goes on.
    jobs (int): How many processes work at once; by default, one for each core.
    scheduler (str): The address of a Dask scheduler, whose workers then do the work.
    emulate (bool): Make each run over MQTT.
    """
    runs, jobs = _count("runs", runs), None if jobs is None else _count("jobs", jobs)
    if not isinstance(vary := {} if vary is None else vary, Mapping):
        raise InputError('vary takes a dict, such as {"policy.fork_age": [8, 12]}.')
    with own_errors(), tempfile.TemporaryDirectory() as scratch:
        axes = [_axis(key, values) for key, values in vary.items()]
        varies_policy = any(axis.path in (["policy"], ["policy", "name"]) for axis in axes)
        read = read_arguments(source, keys, picks_policy=varies_policy)
        on_links = [value for axis in axes if axis.path[0] == "links" for value in axis.values]
        if read.graph and not all(isinstance(value, int | float) for value in on_links):
            raise InputError(
                "on a networkx graph, links can vary only by numbers. To vary their attributes, "
                "save the graph with networkx.write_graphml, and give that file."
            )
        grid = sweeping.Grid(read.self_contained(), axes, runs, emulate=emulate)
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
        with told(Meter("sweeping: run", len(grid.cells) * runs)) as meter:
            folder, rows = _until_done(
                lambda stop: grid.run(Path(out or scratch), workers, stop, meter)
            )
        result = Sweep(grid, rows, folder if out else None)
        if out:
            from srrw.views.report.sweeps.figure import save_sweep_figure

            save_sweep_figure(result.rows, list(vary), folder)
    return result


@takes_a_scenario
def stress(
    source: Any = "demo",
    *,
    out: Folder | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    **keys: Unpack[Keys],
) -> Stress:
    """Search for faults that break the corridor, and shrink what is found.

    out (path): A new file for a scenario that repeats the find. A robust find goes beside it.
    jobs (int): How many processes work at once; by default, one for each core.
    scheduler (str): The address of a Dask scheduler, whose workers then do the work.
    """
    jobs, path = None if jobs is None else _count("jobs", jobs), Path(out) if out else None
    with own_errors():
        if path:
            check_free(path)
        kinds_of(model := read_arguments(source, keys).model())
        simulation.check_simulable(model)
        is_here = not scheduler and (jobs == 1 or is_quick(model))
        if not is_here:
            check_sendable(model.changed(payload=None), _IN_THIS_PROCESS)
        certified, workers = certified_for_run(model), _workers(scheduler, jobs, threads=is_here)
        folder = path.parent if path else Path()
        search = partial(stressing.stress, certified, workers, folder=folder)
        with told(Meter("stressing: run")) as meter:
            search = partial(search, on_run=lambda doing, runs: meter(runs, doing))
            result = _until_done(search, keeps_on_interrupt=True)
    if path and result.scenario:
        write_finds(result, path)
        for name, text in inline_sources(model).items():
            (folder / f"{name}.py").write_text(text, encoding="utf-8")
    return Stress._of(result)


def compare(runs: Mapping[str, Run | Sequence[Run]], *, out: Folder | None = None) -> Comparison:
    """Set runs side by side.

    runs (dict): For each label a run, or a list of runs to pool.
    out (path): A file for the page. Its figures go beside it as PDF, PNG and CSV.
    """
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
    """Rebuild the results of a run folder from its event log."""
    with own_errors():
        return read_run(Path(folder))


def _axis(key: str, values: Iterable[Any]) -> sweeping.Axis:
    path, _ = split_assignment(f"{key}=0")
    if isinstance(values, Mapping) and path in (["faults"], ["policy"]) and "name" in values:
        values = []  # It is one table, and no labels.
    if isinstance(values, Mapping):
        return _axis(key, list(values.values())).labelled([*map(str, values)])
    is_list = isinstance(values, Iterable) and not isinstance(values, str)
    converted = [as_value(path, value) for value in values] if is_list else []
    if not converted or len(set(map(repr, converted))) < len(converted):
        raise InputError(f"vary: {key} needs a list of different values, such as [8, 12].")
    return sweeping.Axis(key, path, converted)


def _workers(
    scheduler: str | None, jobs: int | None, *, threads: bool
) -> executors.ExecutorContext:
    if scheduler:
        return executors.dask(scheduler)
    return (executors.threads if threads else executors.local)(jobs or executors.usable_cores())


def _perform(
    work: Callable[..., Path], out: Folder | None, certified: CertifiedScenario, runs: int = 1
) -> Run:
    """Call `work` with a folder, `stop` and `progress`, and read what it has written there."""
    with tempfile.TemporaryDirectory() as scratch:
        with told(Meter("step", runs * certified.spec.steps)) as meter:
            folder = _until_done(lambda stop: work(Path(out or scratch), stop=stop, progress=meter))
        run = read_run(folder, certified, is_kept=bool(out), finishes=bool(out))
        if out:
            from srrw.views.report.page import write_report

            write_report(folder, run._results, model=certified.model)
        return run


def _until_done(
    work: Callable[[threading.Event], Value], *, keeps_on_interrupt: bool = False
) -> Value:
    """Do the work in a thread of its own, which has no event loop whatever the caller's has."""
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
