"""The reference simulator: it makes its runs in plain Python, one after the other."""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np
from msgspec import UNSET

from node_daemon.core.messages import Traffic
from node_daemon.core.randomness import run_key
from node_daemon.runtime.payloads import Handler
from srrw.engines.simulator.interpreted import InterpretedRun
from srrw.engines.simulator.paths import PathCounts
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.model import Model
from srrw.results.analysis.counts import Counts
from srrw.results.analysis.measurements import Curves
from srrw.results.analysis.suspects import Suspect
from srrw.results.analysis.tally import PopulationCounts, RunTotals, Tally
from srrw.results.ledger.steps import NodeCounts, StepTotals
from srrw.results.runlog.records import BLOCK_STEPS, Payloads, Totals


class Reference:
    """This runs any stepped scenario. `Kernel` gives the same results for those that it takes."""

    def __init__(self, model: Model, spec: RunSpec, stop: threading.Event) -> None:
        self.traffic = Traffic("simulator")
        """Counts the duplicates that real nodes would discard, and failures of a handler."""
        self.first_handler_error: str | None = None
        self.node_counts = NodeCounts()
        self.stranded = 0
        self.suspects: list[Suspect] = []
        self.payloads: list[tuple[int, bytes]] = []
        """These four are of the first run."""
        self._model = model
        self._spec = spec
        self._stop = stop

    def logged_run(self, run: int) -> Iterator[Totals | Payloads]:
        payloads: list[Payloads] = []
        steps = self.steps(run, payloads.append)
        while block := list(islice(steps, BLOCK_STEPS)):
            yield Totals.of(block)
            yield from payloads
            payloads.clear()

    def whole_runs(
        self, runs: range, by_population: PopulationCounts, paths: PathCounts
    ) -> Iterator[RunTotals]:
        for run in runs:
            tally = Tally.start(self._spec, by_population)
            for incident in self._model.incidents(run):
                tally.note_fault(incident)
            curves = Curves()
            steps = self.steps(run, partial(_count_payloads, tally.totals.counts, curves))
            while block := list(islice(steps, BLOCK_STEPS)):
                for totals in block:
                    tally.add(totals)
                paths.add(block[0].step, np.array([totals.population for totals in block]))
            if self._stop.is_set():
                return
            tally.totals.measurements = curves.last or UNSET
            yield tally.result()

    def steps(
        self, run: int, on_payloads: Callable[[Payloads], None] = lambda record: None
    ) -> Iterator[StepTotals]:
        model, key = self._model, run_key(self._model.scenario.seed, run)
        work_at = partial(self._handler, {}) if model.scenario.payload else None
        interpreted = InterpretedRun(model, self._spec, key, model.incidents(run), work_at)
        for totals in interpreted.steps(self._spec.steps):
            if interpreted.carried:
                on_payloads(Payloads(totals.step, interpreted.carried))
            yield totals
            if self._stop.is_set():
                break
        self.traffic.duplicates += interpreted.duplicates
        if run == 0:
            self.node_counts = interpreted.node_counts()
            self.stranded = self._spec.count_stranded(interpreted.positions())
            self.payloads = interpreted.payloads() if model.keeps_payloads else []
            self.suspects = interpreted.suspicion.suspects(len(model.graph.names))

    def _handler(self, disks: dict[str, bytes], node: str) -> Handler:
        """Start a node's handler. With no clock, a durable node saves at every visit."""
        assert self._model.handling is not None
        handler = Handler(node, self._model.handling, self.traffic, self._model.first_payload)
        handler.on_error = self._note_error
        if self._model.is_durable:
            handler.last, handler.on_last = disks.get(node), partial(disks.__setitem__, node)
        return handler

    def _note_error(self, error: str) -> None:
        self.first_handler_error = self.first_handler_error or error


def _count_payloads(counts: Counts, curves: Curves, record: Payloads) -> None:
    curves.add(record.step, record.carried)
    counts.bytes_moved += sum(one.sent_bytes for one in record.carried)
