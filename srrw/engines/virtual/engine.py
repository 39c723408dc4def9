"""Runs of a virtual network, for the simulator and for a certificate."""

import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from node_daemon.core.messages import EventCounts, Report, Traffic
from srrw.engines.monitor.progress import Progress, no_progress
from srrw.engines.virtual.network import VirtualNetwork
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.analysis.tally import PopulationCounts, RunTotals
from srrw.results.ledger.steps import StepTotals
from srrw.results.ledger.traffic import TrafficTotals
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.kept import open_offers, pick_payloads
from srrw.results.runlog.records import VERSION, Header, Record


class VirtualRuns:
    def __init__(self, certified: CertifiedScenario, stop: threading.Event) -> None:
        self.first_handler_error: str | None = None
        self.first_run_traffic: list[Traffic] = []
        """The first run's counts, node by node, because its log has some of them already."""
        self.later_failures = self.missing_payloads = 0
        self._later = TrafficTotals()
        self._certified, self._stop = certified, stop

    @property
    def traffic(self) -> list[Traffic]:
        return [*self.first_run_traffic, self._later.total]

    def run(
        self,
        run: int,
        by_population: PopulationCounts,
        on_step: Callable[[StepTotals], None],
        on_record: Callable[[Record], object] = lambda record: None,
        progress: Progress = no_progress,
        keep_in: Path | None = None,
    ) -> RunTotals:
        """Make one run, and return its totals. A run folder `keep_in` gets the last payloads."""
        offers = keep_in and open_offers(keep_in)
        header = Header(VERSION, "simulator", self._certified.spec, {}, [])
        audit = Audit(header, on_step, watches_nodes=False)  # The log's own audit will.
        network = VirtualNetwork(
            self._certified, run, on_record=on_record, audit=audit, keep_folder=offers
        )
        slot, steps = 0, self._certified.spec.steps
        while not (network.is_over or self._stop.is_set()):
            network.run_until(slot := slot + 1)
            progress(run * steps + min(slot, steps), network.monitor.listener.population)
        traffic = [*network.stop(), network.monitor.listener.traffic]
        if run == 0:
            self.first_run_traffic = traffic
        for one in traffic if run else ():
            self._later.read(one)
        self.first_handler_error = self.first_handler_error or network.first_handler_error
        network.audit.close_steps()
        if run and network.audit.failures:
            self.later_failures += network.audit.failures.total
        if keep_in:
            names = {token: str(token) for token in network.audit.last_tokens()}
            self.missing_payloads = pick_payloads(keep_in, names)
        by_population.merge(network.audit.tally.by_population)
        return network.audit.run_totals()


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
