"""The fast simulator: it hands runs to the compiled step, on all cores, and reads the results."""

import queue
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from node_daemon.core.messages import Traffic
from node_daemon.core.randomness import run_key
from srrw.analysis.recoveries import Episode
from srrw.analysis.tally import Counts, Moments, PopulationCounts, RunTotals, warmup_of
from srrw.faults import kinds
from srrw.faults.kinds import Incident
from srrw.ledger.steps import NodeCounts, StepTotals
from srrw.plan.run_spec import RunSpec
from srrw.runlog.records import BLOCK_STEPS, Totals
from srrw.scenario.model import Model
from srrw.simulator.compiled import runs as compiled_runs
from srrw.simulator.compiled.jit import Array
from srrw.simulator.compiled.state import STEP, State
from srrw.simulator.compiled.step import advance
from srrw.simulator.compiled.world import build_world, new_state, shock_rows
from srrw.simulator.paths import PathCounts

TOKEN_STEPS_PER_BATCH = 4_000_000


class _Workspace(NamedTuple):
    """What one thread works on."""

    state: State
    by_population: Array
    paths: PathCounts


class Kernel:
    def __init__(self, model: Model, spec: RunSpec, stop: threading.Event, threads: int) -> None:
        self.traffic = Traffic("simulator")
        self.first_handler_error: str | None = None
        self.node_counts = NodeCounts()
        self._model = model
        self._spec = spec
        self._stop = stop
        self._threads = threads
        self._world = build_world(model, spec)
        self._halt = np.zeros(1, np.int8)
        self._varies = any(isinstance(fault, kinds.Shocks) for fault in model.scenario.faults)
        self._first_incidents = model.incidents()
        # Compiling, or loading from the cache, is not part of any run.
        workspace = self._new_workspace(with_paths=False)
        self._run_batch(range(0), workspace)
        advance(
            self._world,
            workspace.state,
            np.uint64(0),
            shock_rows([]),
            1,
            np.empty(0, STEP),
        )

    def first_run(self) -> Iterator[Totals]:
        state, shocks = (
            new_state(self._world, counts_nodes=True),
            shock_rows(incident.fault for incident in self._first_incidents),
        )
        key = np.uint64(run_key(self._model.scenario.seed, 0))
        for first in range(0, self._spec.steps, BLOCK_STEPS):
            block = np.empty(min(BLOCK_STEPS, self._spec.steps - first), STEP)
            yield _totals(first, block[: advance(self._world, state, key, shocks, first, block)])
            if state.live[0] > self._spec.max_population or self._stop.is_set():
                break
        graph = self._model.graph
        for node in np.flatnonzero(state.node_counts[:, 0]).tolist():
            name, (visits, forks) = (
                graph.names[graph.by_name[node]],
                state.node_counts[node].tolist(),
            )
            self.node_counts.visits[name] = visits
            if forks:
                self.node_counts.forks[name] = forks

    def whole_runs(
        self, runs: range, by_population: PopulationCounts, paths: PathCounts
    ) -> Iterator[RunTotals]:
        """In order. `by_population` and `paths` are complete when the iterator is."""
        typical = (self._spec.corridor or (0, self._spec.max_population))[1] + 5
        size = (
            min(
                TOKEN_STEPS_PER_BATCH // (typical * self._spec.steps),
                len(runs) // self._threads,
                1000,
            )
            or 1
        )
        workspaces = [
            self._new_workspace(with_paths=bool(paths.sums.size))
            for _ in range(min(self._threads, len(runs)))
        ]
        free: queue.SimpleQueue[_Workspace] = queue.SimpleQueue()
        for workspace in workspaces:
            free.put(workspace)

        def work(batch: range) -> list[RunTotals]:
            workspace = free.get()
            try:
                return self._run_batch(batch, workspace)
            finally:
                free.put(workspace)

        self._halt[0] = 0
        with ThreadPoolExecutor(self._threads) as pool:
            pending: deque[Future[list[RunTotals]]] = deque()
            try:
                for start in range(0, len(runs), size):
                    pending.append(pool.submit(work, runs[start : start + size]))
                    while pending and (
                        len(pending) > 4 * self._threads or start + size >= len(runs)
                    ):
                        while not wait([pending[0]], timeout=0.1).done and not self._stop.is_set():
                            pass
                        if self._stop.is_set():
                            return
                        yield from pending.popleft().result()
            finally:
                self._halt[0] = 1
        for workspace in workspaces:
            by_population.merge(_population_counts(workspace.by_population))
            paths.merge(workspace.paths)

    def _new_workspace(self, *, with_paths: bool) -> _Workspace:
        by_population = np.zeros(self._spec.max_population + 1, compiled_runs.LEVEL)
        return _Workspace(
            new_state(self._world),
            by_population,
            PathCounts(self._model.scenario, self._spec, wanted=with_paths),
        )

    def _run_batch(self, runs: range, workspace: _Workspace) -> list[RunTotals]:
        scenario, spec, paths = self._model.scenario, self._spec, workspace.paths
        struck = [
            self._model.incidents(run) if self._varies else self._first_incidents for run in runs
        ]
        shocks = shock_rows(incident.fault for own in struck for incident in own)
        starts = np.cumsum([0, *map(len, struck)])
        totals = np.zeros(len(runs), compiled_runs.RUN)
        low, high = spec.corridor or (1, 0)
        has_limit = spec.recover_within_steps is not None
        compiled_runs.whole_runs(
            self._world,
            workspace.state,
            compiled_runs.Limits(spec.steps, warmup_of(spec), low, high, has_limit),
            np.array([run_key(scenario.seed, run) for run in runs], np.uint64),
            shocks,
            starts,
            totals,
            workspace.by_population,
            compiled_runs.Paths(paths.sums, paths.bins, paths.stride, paths.bin_width),
            self._halt,
        )
        rows = shocks.tolist()
        return [
            _run_totals(total, own, rows[start : start + len(own)])
            for total, own, start in zip(totals.tolist(), struck, starts.tolist(), strict=False)
        ]


def _totals(first: int, block: Array) -> Totals:
    rare = ["initial", "inserted", "removed", "regenerations"]
    offsets = np.flatnonzero(
        block["initial"] | block["inserted"] | block["removed"] | block["regenerations"]
    )
    unusual = [
        StepTotals(first + offset, **{name: block[offset][name].item() for name in rare})
        for offset in offsets.tolist()
    ]
    population, forks, deaths, terminations, remaining = (
        block[name].tolist() for name in ("visits", "forks", "deaths", "terminations", "remaining")
    )
    return Totals(first, population, forks, deaths, terminations, remaining, unusual)


def _run_totals(total: Sequence[Any], shocks: list[Incident], rows: list[list[int]]) -> RunTotals:
    def known(value: int) -> int | None:
        return None if value < 0 else value

    *numbers, warmup, exploded_at = total
    counts = Counts(**dict(zip(compiled_runs.COUNTS, numbers, strict=True)))
    episodes = [
        Episode(shock, at, 0, lowest, highest, known(recovered_at), known(outside_until))
        for shock, (at, _, lowest, highest, recovered_at, outside_until) in zip(
            shocks, rows, strict=True
        )
        if at < counts.steps
    ]
    return RunTotals(counts, episodes, [], known(warmup), known(exploded_at))


def _population_counts(levels: Array) -> PopulationCounts:
    def nonzero(name: str) -> dict[int, int]:
        return {z: int(levels[name][z]) for z in np.flatnonzero(levels[name]).tolist()}

    drift = {z: Moments(*levels[["count", "total", "squares"]][z].item()) for z in nonzero("count")}
    return PopulationCounts(nonzero("warm_steps"), nonzero("all_steps"), drift)
