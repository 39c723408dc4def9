"""Runs of free mode in virtual time: into a run folder, or just added up."""

import threading
import time
from pathlib import Path

import numpy as np

from node_daemon.errors import PolicyError
from srrw.engines.monitor.progress import Progress
from srrw.engines.simulator.paths import PathCounts
from srrw.engines.virtual.engine import VirtualRuns
from srrw.engines.virtual.network import VirtualNetwork
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.analysis.tally import PopulationCounts
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog import records
from srrw.results.runlog.log import EventLog
from srrw.results.runlog.opening import open_run
from srrw.results.runlog.summarising.summary import Summary


def simulate(
    certified: CertifiedScenario,
    out: Path | None,
    runs: int,
    stop: threading.Event,
    progress: Progress,
) -> Path:
    engine, folder = VirtualRuns(certified, stop), open_run(out, certified, "simulator", runs)
    end, started = records.End("finished", 0.0), time.perf_counter()
    with EventLog(folder) as log:
        try:
            _write_runs(engine, certified, runs, stop, log, progress, folder)
        except PolicyError as error:
            end.ending, end.detail = "failed", str(error)
        end.traffic, end.handler_error = engine.traffic, engine.first_handler_error
        end.later_failures, end.missing_payloads = engine.later_failures, engine.missing_payloads
        end.seconds = time.perf_counter() - started
        end.ending = "interrupted" if stop.is_set() else end.ending
        log.write(end)
    return folder


def one_run(certified: CertifiedScenario) -> Summary:
    started, network, slot = time.perf_counter(), VirtualNetwork(certified), 0
    while not network.is_over:
        network.run_until(slot := slot + 1)
    end = records.End("finished", 0.0, handler_error=network.first_handler_error)
    end.traffic, end.seconds = network.stop(), time.perf_counter() - started
    network.monitor.listener.record(end)
    return network.audit.finish()


def _write_runs(
    engine: VirtualRuns,
    certified: CertifiedScenario,
    runs: int,
    stop: threading.Event,
    log: EventLog,
    progress: Progress,
    folder: Path,
) -> None:
    scenario, spec, by_population = certified.scenario, certified.spec, PopulationCounts()
    counts = PathCounts(scenario, spec, wanted=runs > 1)

    def add_to_paths(step: StepTotals) -> None:
        counts.add(step.step, np.array([step.population]))

    keep_in = folder if certified.model.keeps_payloads else None
    first = engine.run(0, PopulationCounts(), add_to_paths, log.write, progress, keep_in)
    if runs == 1 or first.exploded_at is not None:
        return
    exploded = False
    for run in range(1, runs):
        result = engine.run(run, by_population, add_to_paths, progress=progress)
        if stop.is_set():
            return
        log.write(records.Run(result))
        exploded |= result.exploded_at is not None
    log.write(
        records.Pooled(by_population, None if exploded else counts.paths(scenario, spec, runs))
    )
