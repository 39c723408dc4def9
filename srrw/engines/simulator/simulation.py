"""Simulated runs: into a run folder, or just added up."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from controller_policies import Custom
from node_daemon.errors import PolicyError
from srrw.engines.executors import usable_cores
from srrw.engines.monitor.progress import Progress, no_progress
from srrw.engines.simulator import free
from srrw.engines.simulator.paths import PathCounts
from srrw.engines.simulator.reference import Reference
from srrw.engines.virtual.engine import virtual_runs
from srrw.engines.virtual.spreading import MAX_VIRTUAL_NODES
from srrw.errors import InputError
from srrw.model.faults.kinds import Drop, Duplicate, Partition, Rogue, is_silent
from srrw.model.graphs.graph import Floats
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.code.user_code import import_user_code, is_translated
from srrw.model.scenario.model import Model
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.tally import PopulationCounts, RunTotals
from srrw.results.runlog import records
from srrw.results.runlog.kept import write_payloads
from srrw.results.runlog.log import EventLog
from srrw.results.runlog.opening import open_run
from srrw.results.runlog.summarising.summary import Resting, Summary, summarise

if TYPE_CHECKING:
    from srrw.engines.simulator.kernel import Kernel

Choice = str | None
"""`kernel`, `reference`, or None for whichever is quicker."""

SMALL_JOB_TOKEN_STEPS = 400_000
"""The reference simulator does this much in about the time that the kernel takes to load."""

SMALL_JOB_CONTACTS = 100_000
"""The reference holds each of a trace's contacts as Python objects."""


def check_simulable(model: Model, choice: Choice = None) -> None:
    is_free = model.scenario.timing.mode == "free"
    model.check_faults(kills_broker=is_free)
    if is_free and choice:
        raise InputError(
            f"{model.name}: free mode has one simulator, in virtual time. Leave out --engine, or "
            "--set timing.mode=lockstep for the stepped model."
        )
    if is_free and len(model.graph.names) > MAX_VIRTUAL_NODES:
        raise InputError(
            f"{model.name}: graph: virtual time takes up to {MAX_VIRTUAL_NODES:,} nodes. "
            "Use --set timing.mode=lockstep for the stepped model."
        )
    import_user_code(model)
    if choice == "kernel" and not fits_kernel(model):
        raise InputError(
            f"{model.name}: the kernel has no payloads, silent traps or rogue nodes, and does not "
            "tell a plain class which confirmed hand-overs a fault turns back. Leave out --engine."
        )


def fits_kernel(model: Model) -> bool:
    faults = model.scenario.faults
    drops = any(isinstance(fault, Drop | Partition) for fault in faults)
    is_plain = isinstance(model.common_policy, Custom)
    if model.confirms and drops and is_plain and not is_translated(model):
        return False
    adversary = model.scenario.adversary
    if any(isinstance(fault, Rogue) for fault in faults) or (adversary and adversary.is_rogue):
        return False
    return model.scenario.payload is None and not any(map(is_silent, faults))


def simulate(
    certified: CertifiedScenario,
    out: Path | None,
    runs: int,
    stop: threading.Event,
    progress: Progress = no_progress,
    choice: Choice = None,
) -> Path:
    """Write the folder's scenario and event log, and return the folder."""
    check_simulable(certified.model, choice)
    if certified.spec.slot_ms:
        return free.simulate(certified, out, runs, stop, progress)
    engine = engine_for(certified.model, certified.spec, runs, stop, choice)
    folder = open_run(out, certified, "simulator", runs)
    end = records.End("finished", 0.0, traffic=[engine.traffic])
    started = time.perf_counter()
    with EventLog(folder) as log:
        try:
            for record in _records(engine, certified, runs, stop, progress):
                log.write(record)
        except PolicyError as error:
            end.ending, end.detail = "failed", str(error)
        if certified.model.keeps_payloads:
            write_payloads(folder, engine.payloads)
        end.handler_error = engine.first_handler_error
        end.seconds = time.perf_counter() - started
        end.ending = "interrupted" if stop.is_set() else end.ending
        log.write(end)
    return folder


def pooled(
    model: Model,
    spec: RunSpec,
    runs: int,
    *,
    with_paths: bool = False,
    threads: int | None = None,
    on_run: Callable[[RunTotals], None] | None = None,
) -> tuple[Summary, records.Paths | None]:
    """Run the stepped model without a log, and return the summary that `simulate` would give.

    If `with_paths` is set and no run explodes, return the population's paths with it.
    """
    check_simulable(model)
    engine = engine_for(
        model, spec, runs, threading.Event(), "kernel" if fits_kernel(model) else None, threads
    )
    by_population, counts = PopulationCounts(), PathCounts(model.scenario, spec, wanted=with_paths)
    started = time.perf_counter()
    results = engine.whole_runs(range(runs), by_population, counts)
    pool = None
    for result in results:
        if pool is None:
            pool = Pool(spec, result, by_population)
        else:
            pool.add(result)
        if on_run:
            on_run(result)
    assert pool is not None, "there is at least one run"
    end = records.End(
        "finished", time.perf_counter() - started, handler_error=engine.first_handler_error
    )
    paths = (
        counts.paths(model.scenario, spec, runs)
        if with_paths and pool.exploded_at is None
        else None
    )
    header = records.Header(records.VERSION, "simulator", spec, {}, [], runs)
    band_steps = paths.band_steps if paths else {}
    return summarise(
        header,
        pool,
        end,
        engine.traffic,
        band_steps=band_steps,
        suspects=engine.suspects,
        resting=_resting(model, spec) if model.rests else None,
    ), paths


def _resting(model: Model, spec: RunSpec) -> Resting:
    """Make the first run once more, since only a logged run is counted node by node."""
    engine = engine_for(model.changed(payload=None), spec, 1, threading.Event(), None)
    deque(engine.logged_run(0), maxlen=0)
    return Resting(sum(engine.node_counts.visits.values()), engine.stranded)


def one_run(certified: CertifiedScenario) -> Summary:
    """Make one run in either mode, on one core and without a log, and return its summary."""
    if not certified.spec.slot_ms:
        return pooled(certified.model, certified.spec, 1, threads=1)[0]
    check_simulable(certified.model)
    return free.one_run(certified)


def populations(
    certified: CertifiedScenario, runs: int, on_run: Callable[[int], object] = int
) -> Floats:
    """Return the population at each step, with a row for each run.

    It is NaN where the population is unknown, and after an explosion.
    """
    model, spec, never = certified.model, certified.spec, threading.Event()
    check_simulable(model)
    paths = np.full((runs, spec.steps), np.nan)
    if spec.slot_ms:
        on_run(0)
        for run, made in enumerate(virtual_runs(certified, range(runs))):
            paths[run, : len(made.populations)] = np.where(made.known, made.populations, np.nan)
            on_run(run + 1)
        return paths
    engine = engine_for(model.changed(payload=None), spec, runs, never, None)
    for run, path in enumerate(paths):
        on_run(run)
        for block in engine.logged_run(run):
            if isinstance(block, records.Totals):
                path[block.step :][: len(block.population)] = block.population
    return paths


def engine_for(
    model: Model,
    spec: RunSpec,
    runs: int,
    stop: threading.Event,
    choice: Choice,
    threads: int | None = None,
) -> "Kernel | Reference":
    tokens = max((spec.corridor or (0, 1000))[1], model.scenario.shock_peak(spec.corridor) // 10)
    draws = 1 + sum(isinstance(fault, Drop | Duplicate) for fault in model.scenario.faults)
    is_small = runs * spec.steps * tokens * draws <= SMALL_JOB_TOKEN_STEPS
    is_small &= not model.graph.trace or len(model.graph.trace.starts) <= SMALL_JOB_CONTACTS
    is_small &= "srrw.engines.simulator.kernel" not in sys.modules
    if choice == "reference" or not fits_kernel(model) or (choice is None and is_small):
        return Reference(model, spec, stop)
    from srrw.engines.simulator.kernel import Kernel

    return Kernel(model, spec, stop, threads or usable_cores())


def _records(
    engine: "Kernel | Reference",
    certified: CertifiedScenario,
    runs: int,
    stop: threading.Event,
    progress: Progress,
) -> Iterator[records.Record]:
    spec, by_population = certified.spec, PopulationCounts()
    counts = PathCounts(certified.scenario, spec, wanted=runs > 1)
    yield from map(records.FaultLogged, certified.model.incidents())
    exploded = False
    for block in engine.logged_run(0):
        yield block
        if not isinstance(block, records.Totals):
            continue
        if runs > 1:
            counts.add(block.step, np.array(block.population))
        exploded = block.remaining[-1] > spec.max_population
        progress(block.step + len(block.population), block.population[-1])
    yield records.Nodes(engine.node_counts, engine.suspects, engine.stranded)
    if runs == 1 or exploded:
        return
    for done, result in enumerate(
        engine.whole_runs(range(1, runs), by_population, counts), start=2
    ):
        yield records.Run(result)
        exploded |= result.exploded_at is not None
        progress(done * spec.steps, result.counts.final_population)
    if not stop.is_set():
        yield records.Pooled(
            by_population, None if exploded else counts.paths(certified.scenario, spec, runs)
        )
