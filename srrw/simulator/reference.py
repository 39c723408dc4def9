"""The reference simulator: the monitor's conductor and the nodes' own rules, joined directly."""

import threading
from collections.abc import Iterator
from itertools import islice

import numpy as np

from node_daemon.core.lockstep import SteppedNode
from node_daemon.core.messages import Traffic
from node_daemon.core.node import Visit, Walker
from node_daemon.runtime.payloads import Handler
from srrw.analysis.tally import PopulationCounts, RunTotals, Tally
from srrw.ledger.steps import NodeCounts, StepTotals
from srrw.monitor.conductor import Conductor
from srrw.plan.run_spec import RunSpec
from srrw.runlog.records import BLOCK_STEPS, Totals
from srrw.scenario.model import Model
from srrw.simulator.paths import PathCounts


class Reference:
    """Runs any scenario. `Kernel` has the same methods, and gives the same results."""

    def __init__(self, model: Model, spec: RunSpec, stop: threading.Event) -> None:
        self.traffic = Traffic("simulator")
        """Counts the duplicates that real nodes would discard, and failures of a handler."""
        self.first_handler_error: str | None = None
        self.node_counts = NodeCounts()
        self._model = model
        self._spec = spec
        self._stop = stop

    def first_run(self) -> Iterator[Totals]:
        steps = self.steps(0, self.node_counts)
        while block := list(islice(steps, BLOCK_STEPS)):
            yield Totals.of(block)

    def whole_runs(
        self, runs: range, by_population: PopulationCounts, paths: PathCounts
    ) -> Iterator[RunTotals]:
        for run in runs:
            tally = Tally.start(self._spec, by_population)
            for incident in self._model.incidents(run):
                tally.episodes.add(incident)
            steps = self.steps(run)
            while block := list(islice(steps, BLOCK_STEPS)):
                for totals in block:
                    tally.add(totals)
                paths.add(block[0].step, np.array([totals.population for totals in block]))
            if self._stop.is_set():
                return
            yield tally.result()

    def steps(self, run: int, node_counts: NodeCounts | None = None) -> Iterator[StepTotals]:
        conductor = Conductor(self._model, self._spec, run)
        nodes: dict[
            str, SteppedNode
        ] = {}  # Made when first visited: a large graph has many others.
        walkers: dict[int, Walker] = {}
        while not conductor.finished and not self._stop.is_set():
            orders = conductor.open()
            visits: list[Visit] = []
            arrived, walkers = walkers, {}
            for name, order in sorted(orders.by_node.items()):
                node = nodes.get(name) or nodes.setdefault(name, self._node(name, run))
                for visit, leaving in node.obey(orders.step, orders.regime, order, arrived):
                    visits.append(visit)
                    for move, walker in zip(visit.moves, leaving, strict=True):
                        walkers[move.token] = walker
                        if move.duplicates and move.dropped_by is None:
                            self.traffic.duplicates += move.duplicates
            if node_counts is not None:
                node_counts.add(visits)
            yield conductor.close(visits)[1]

    def _node(self, name: str, run: int) -> SteppedNode:
        handler = None
        if payload := self._model.scenario.payload:
            handler = Handler(name, payload, self.traffic)
            handler.on_error = self._note_error
        return SteppedNode(self._model.rules(name), run, handler)

    def _note_error(self, error: str) -> None:
        self.first_handler_error = self.first_handler_error or error
