"""The fast simulator: it hands runs to the compiled step, on all cores, and reads the results."""

import queue
import threading
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from node_daemon.core.messages import Traffic
from node_daemon.core.randomness import run_key
from srrw.engines.simulator.compiled import runs as compiled_runs
from srrw.engines.simulator.compiled.incidents import FaultArrays, no_faults
from srrw.engines.simulator.compiled.jit import Array
from srrw.engines.simulator.compiled.state import STEP, State
from srrw.engines.simulator.compiled.step import advance
from srrw.engines.simulator.compiled.world import build_world, new_state
from srrw.engines.simulator.hooks.attach import Hook, hook_for, runs_in_python
from srrw.engines.simulator.paths import PathCounts
from srrw.model.faults import adversary, kinds
from srrw.model.faults.kinds import Incident
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.model import Model
from srrw.results.analysis.counts import Counts, Moments
from srrw.results.analysis.recovery.episodes import Episode
from srrw.results.analysis.suspects import Suspect
from srrw.results.analysis.tally import PopulationCounts, RunTotals, warmup_of
from srrw.results.ledger.counters import RARE
from srrw.results.ledger.steps import NodeCounts, StepTotals, losses_by
from srrw.results.runlog.records import BLOCK_STEPS, COLUMNS, Totals

TOKEN_STEPS_PER_BATCH = 4_000_000

_EPISODE = ["lost", "lowest", "highest", "recovered_at", "outside_until", "settled_at"]


class _Workspace(NamedTuple):
    """What one thread works on."""

    state: State
    hook: Hook
    by_population: Array
    paths: PathCounts


class Kernel:
    def __init__(self, model: Model, spec: RunSpec, stop: threading.Event, threads: int) -> None:
        self.traffic = Traffic("simulator")
        self.first_handler_error: str | None = None
        self.node_counts = NodeCounts()
        self.stranded = 0
        self.suspects: list[Suspect] = []
        self.payloads: list[tuple[int, bytes]] = []
        """These three stay empty, since it has no silent traps and no payloads."""
        self._model = model
        self._spec = spec
        self._stop = stop
        self._threads = 1 if runs_in_python(model) else threads
        self._world = build_world(model, spec)
        self._halt = np.zeros(1, np.int8)
        self._varies = model.scenario.adversary is not None or any(
            fault.is_drawn for fault in model.scenario.faults
        )
        self._fault_arrays = FaultArrays(model.graph)
        self._first_incidents = model.incidents()
        self._spare: _Workspace | None = None
        # Compiling, or loading from the cache, is not part of any run.
        workspace = self._new_workspace(with_paths=False)
        self._run_batch(range(0), workspace)
        advance(
            self._world,
            workspace.state,
            np.uint64(0),
            no_faults(),
            1,
            np.empty(0, STEP),
        )

    def logged_run(self, run: int) -> Iterator[Totals]:
        state = new_state(self._world, is_logged=True)
        struck = self._model.incidents(run) if run else self._first_incidents
        hook, faults = hook_for(self._model, state), self._fault_arrays.of([struck])
        key = np.uint64(run_key(self._model.scenario.seed, run))
        for first in range(0, self._spec.steps, BLOCK_STEPS):
            block = np.empty(min(BLOCK_STEPS, self._spec.steps - first), STEP)
            filled, lost = 0, defaultdict[int, list[int]](list)
            while filled < len(block) and state.live[0] <= self._spec.max_population:
                filled += advance(self._world, state, key, faults, first + filled, block[filled:])
                hook.raise_if_failed()
                for step, fault in state.losses[: state.progress["logged"][0]].tolist():
                    lost[step].append(fault)
                state.progress["logged"] = 0
                if self._stop.is_set():
                    break
            yield _totals(first, block[:filled], lost)
            if state.live[0] > self._spec.max_population or self._stop.is_set():
                break
        self.traffic.duplicates += int(state.progress["duplicates"][0])
        graph = self._model.graph
        ranks = state.tokens[2, : state.live[0]].tolist()
        self.stranded = self._spec.count_stranded(graph.names[graph.by_name[at]] for at in ranks)
        for node in np.flatnonzero(state.node_counts.any(axis=1)).tolist():
            name, (visits, forks) = (
                graph.names[graph.by_name[node]],
                state.node_counts[node].tolist(),
            )
            if visits:
                self.node_counts.visits[name] = visits
            if forks:
                self.node_counts.forks[name] = forks

    def whole_runs(
        self, runs: range, by_population: PopulationCounts, paths: PathCounts
    ) -> Iterator[RunTotals]:
        """Make the runs on several threads, and yield their totals in order.

        `by_population` and `paths` are complete only once the iterator is exhausted.
        """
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
            self.traffic.duplicates += int(workspace.state.progress["duplicates"][0])

    def variant(self, model: Model, spec: RunSpec) -> RunTotals:
        """Make the first run with another seed or other faults, but the same population cap."""
        self._spare = self._spare or self._new_workspace(with_paths=False)
        key = run_key(model.scenario.seed, 0)
        return self._run_all(spec, [key], [model.incidents()], self._spare)[0]

    def _new_workspace(self, *, with_paths: bool) -> _Workspace:
        by_population = np.zeros(self._spec.max_population + 1, compiled_runs.LEVEL)
        state = new_state(self._world)
        return _Workspace(
            state,
            hook_for(self._model, state),
            by_population,
            PathCounts(self._model.scenario, self._spec, wanted=with_paths),
        )

    def _run_batch(self, runs: range, workspace: _Workspace) -> list[RunTotals]:
        struck = [
            self._model.incidents(run) if self._varies else self._first_incidents for run in runs
        ]
        keys = [run_key(self._model.scenario.seed, run) for run in runs]
        return self._run_all(self._spec, keys, struck, workspace)

    def _run_all(
        self, spec: RunSpec, keys: list[int], struck: list[list[Incident]], workspace: _Workspace
    ) -> list[RunTotals]:
        paths = workspace.paths
        faults = self._fault_arrays.of(struck)
        starts = np.cumsum([0, *map(len, struck)])
        totals = np.zeros(len(keys), compiled_runs.RUN)
        low, high = spec.corridor or (1, 0)
        has_limit = spec.recover_within_steps is not None
        window = np.zeros(spec.window, np.int64)
        compiled_runs.whole_runs(
            self._world,
            workspace.state,
            compiled_runs.Limits(spec.steps, warmup_of(spec), low, high, has_limit, window),
            np.array(keys, np.uint64),
            faults,
            starts,
            totals,
            workspace.by_population,
            compiled_runs.Paths(paths.sums, paths.bins, paths.stride, paths.bin_width),
            self._halt,
        )
        workspace.hook.raise_if_failed()
        rows = faults.incidents[_EPISODE].tolist()
        return [
            _run_totals(total, own, rows[start : start + len(own)])
            for total, own, start in zip(totals.tolist(), struck, starts.tolist(), strict=False)
        ]


def _totals(first: int, block: Array, lost: dict[int, list[int]]) -> Totals:
    offsets = np.flatnonzero(sum((block[name] for name in RARE), block["lost"]))
    rows = block[offsets][list(RARE)].tolist() if offsets.size else []
    unusual = [
        StepTotals(step, **dict(zip(RARE, row, strict=True)))
        for step, row in zip((first + offsets).tolist(), rows, strict=True)
    ]
    for totals in unusual if lost else ():
        totals.losses = losses_by(lost[totals.step])
    columns = {name: block["visits" if name == "population" else name].tolist() for name in COLUMNS}
    return Totals.of_columns(first, columns, unusual)


def _run_totals(
    total: Sequence[Any], incidents: list[Incident], rows: list[list[int]]
) -> RunTotals:
    *numbers, warmup, exploded_at = total
    counts = Counts(**dict(zip(compiled_runs.COUNTS, numbers, strict=True)))
    episodes = [
        Episode(
            one,
            one.end,
            lost,
            None if low < 0 else low,
            None if high < 0 else high,
            None if back < 0 else back,
            None if out < 0 else out,
            settled_at=None if stays < 0 else stays,
        )
        for one, (lost, low, high, back, out, stays) in zip(incidents, rows, strict=True)
        if one.fault.at < counts.steps and one.number != adversary.NUMBER
    ]
    totals = RunTotals(counts, episodes, [], None if warmup < 0 else warmup)
    totals.exploded_at = None if exploded_at < 0 else exploded_at
    if incidents and incidents[0].number == adversary.NUMBER:
        totals.placement = sorted(kinds.nodes_of(incidents[0].fault))
    return totals


def _population_counts(levels: Array) -> PopulationCounts:
    def nonzero(name: str) -> dict[int, int]:
        return {z: int(levels[name][z]) for z in np.flatnonzero(levels[name]).tolist()}

    drift = {z: Moments(*levels[["count", "total", "squares"]][z].item()) for z in nonzero("count")}
    return PopulationCounts(nonzero("warm_steps"), nonzero("all_steps"), drift)
