"""Runs of a virtual network, for the simulator and for a certificate."""

import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from node_daemon.core.messages import EventCounts, Report, Traffic
from srrw.engines.monitor.progress import Progress, no_progress
from srrw.engines.virtual.network import VirtualNetwork
from srrw.engines.virtual.spreading import processes_for, spread
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.analysis.tally import PopulationCounts, RunTotals
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.kept import open_offers, pick_payloads
from srrw.results.runlog.records import VERSION, Header, Record


class VirtualRun(NamedTuple):
    totals: RunTotals
    by_population: PopulationCounts
    populations: NDArray[np.int64]
    known: NDArray[np.bool_]
    """These two are by step."""
    traffic: list[Traffic]
    handler_error: str | None
    handler_failures: int
    missing_payloads: int


def virtual_run(
    certified: CertifiedScenario,
    run: int = 0,
    stop: threading.Event | None = None,
    progress: Progress = no_progress,
    on_record: Callable[[Record], object] = lambda record: None,
    keep_in: Path | None = None,
) -> VirtualRun:
    """Make one run. A run folder `keep_in` gets the last payloads."""
    populations, known = list[int](), list[bool]()

    def note(step: StepTotals) -> None:
        populations.append(step.population)
        known.append(step.known)

    header = Header(VERSION, "simulator", certified.spec, {}, [])
    audit = Audit(header, note, watches_nodes=False)  # The log's own audit will.
    offers = keep_in and open_offers(keep_in)
    network = VirtualNetwork(certified, run, on_record=on_record, audit=audit, keep_folder=offers)
    slot = 0
    while not (network.is_over or (stop and stop.is_set())):
        network.run_until(slot := slot + 1)
        progress(min(slot, certified.spec.steps), network.monitor.listener.population)
    traffic = [*network.stop(), network.monitor.listener.traffic]
    names = {token: str(token) for token in audit.last_tokens()}
    return VirtualRun(
        audit.run_totals(),
        audit.tally.by_population,
        np.array(populations, np.int64),
        np.array(known, np.bool_),
        traffic,
        network.first_handler_error,
        audit.failures.total if audit.failures else 0,
        pick_payloads(keep_in, names) if keep_in else 0,
    )


def virtual_runs(certified: CertifiedScenario, runs: range) -> Iterator[VirtualRun]:
    """Yield the runs in order, from as many processes as are worth their start."""
    processes = processes_for(certified, len(runs), certified.spec.steps)
    return spread(virtual_run, certified, runs, processes)


class _Copies:
    """A token is copied if it is taken back, and visits under its old id all the same."""

    def __init__(self) -> None:
        self._reached: dict[int, int] = {}
        self._taken_back: set[tuple[int, int]] = set()

    def count(self, reports: list[Report]) -> int:
        copies = 0
        for report in reports:
            for token, number in ((one.token, one.number) for one in report.kept):
                copies += self._reached.get(token, -1) >= number
                self._taken_back.add((token, number))
            for visit in report.visits:
                copies += (visit.token, visit.number) in self._taken_back
                self._reached[visit.token] = visit.number
        return copies


def true_steps(certified: CertifiedScenario, run: int) -> Iterator[tuple[int, EventCounts, int]]:
    """Yield the population, the events and the visits of each slot of a run without faults.

    They are counted at the nodes. A monitor is there only if the policy needs its regime.
    """
    reports: list[Report] = []
    network = VirtualNetwork(certified, run, on_report=reports.append)
    if not certified.spec.switch:
        network.monitor.close()
    population, slot, copies = certified.scenario.tokens.initial, 0, _Copies()
    while True:
        network.run_until(slot := slot + 1)
        visits = tuple(visit for report in reports for visit in report.visits)
        events = EventCounts.of(visits, ())
        yield population, events, len(visits)
        population += copies.count(reports) if certified.model.confirms else 0
        reports.clear()
        population += events.forks + events.regenerations - events.deaths - events.terminations
        population -= sum(move.dropped_by is not None for visit in visits for move in visit.moves)
