"""Runs of free mode in virtual time: into a run folder, or just added up."""

import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from node_daemon.errors import PolicyError
from srrw.engines.monitor.progress import Progress
from srrw.engines.simulator.paths import PathCounts
from srrw.engines.virtual.engine import VirtualRun, virtual_run
from srrw.engines.virtual.network import VirtualNetwork
from srrw.engines.virtual.spreading import processes_for, spread
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.analysis.tally import PopulationCounts
from srrw.results.ledger.traffic import TrafficTotals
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
    folder = open_run(out, certified, "simulator", runs)
    end, started = records.End("finished", 0.0), time.perf_counter()
    with EventLog(folder) as log:
        try:
            with closing(_runs(certified, runs, stop, progress, log, folder)) as made:
                _write_runs(made, certified, runs, stop, log, end)
        except PolicyError as error:
            end.ending, end.detail = "failed", str(error)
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


def _runs(
    certified: CertifiedScenario,
    runs: int,
    stop: threading.Event,
    progress: Progress,
    log: EventLog,
    folder: Path,
) -> Generator[VirtualRun, None, None]:
    """Yield the runs. Only the first writes its log and its payloads."""
    steps = certified.spec.steps
    processes = processes_for(certified, runs, steps)

    def here(run: int) -> VirtualRun:
        at_once = 1 if run % processes else min(processes, runs - run)

        def of_all(done: int, population: int) -> None:
            progress(run * steps + at_once * done, population)

        if run:
            return virtual_run(certified, run, stop, of_all)
        keep_in = folder if certified.model.keeps_payloads else None
        return virtual_run(certified, run, stop, of_all, log.write, keep_in)

    return spread(virtual_run, certified, range(runs), processes, here, stop)


def _write_runs(
    made: Iterator[VirtualRun],
    certified: CertifiedScenario,
    runs: int,
    stop: threading.Event,
    log: EventLog,
    end: records.End,
) -> None:
    scenario, spec, by_population = certified.scenario, certified.spec, PopulationCounts()
    counts = PathCounts(scenario, spec, wanted=runs > 1)
    first, later_traffic, exploded = next(made), TrafficTotals(), False
    counts.add(0, first.populations)
    # The first run's counts stay apart, node by node, because its log has some of them already.
    end.traffic = [*first.traffic, later_traffic.total]
    end.handler_error, end.missing_payloads = first.handler_error, first.missing_payloads
    if runs == 1 or first.totals.exploded_at is not None:
        return
    for run in made:
        if stop.is_set():
            break
        log.write(records.Run(run.totals))
        counts.add(0, run.populations)
        by_population.merge(run.by_population)
        for reading in run.traffic:
            later_traffic.read(reading)
        end.handler_error = end.handler_error or run.handler_error
        end.later_failures += run.handler_failures
        exploded |= run.totals.exploded_at is not None
    if not stop.is_set():
        paths = None if exploded else counts.paths(scenario, spec, runs)
        log.write(records.Pooled(by_population, paths))
