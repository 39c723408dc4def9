"""Population paths of many runs without faults, within a budget of token-steps."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from node_daemon.core.randomness import run_key
from srrw.faults.kinds import Shock
from srrw.plan.run_spec import RunSpec
from srrw.scenario.model import Model
from srrw.scenario.schema import Timing
from srrw.simulator.reference import Reference
from srrw.simulator.simulation import fits_kernel, usable_cores

if TYPE_CHECKING:
    from srrw.simulator.compiled import World

KERNEL_BUDGET, REFERENCE_BUDGET = 2e9, 1e7
"""The defaults. The reference simulator is about a thousand times slower."""

LEAST_KERNEL_COST = 10
"""With fewer tokens a compiled step is no quicker, so it is charged as this many."""


class BudgetSpentError(Exception):
    """The runs that were asked for cost more than is left."""


class Budget:
    def __init__(self, model: Model, on_spend: Callable[[float], None]) -> None:
        default = KERNEL_BUDGET if fits_kernel(without_faults(model)) else REFERENCE_BUDGET
        asked = model.scenario.corridor.budget
        self.total = default if asked is None else asked
        self.left = self.total
        self._on_spend = on_spend

    def spend(self, token_steps: float) -> None:
        self.left -= token_steps
        self._on_spend(self.total - self.left)


class Sample(NamedTuple):
    paths: NDArray[np.int32]
    """Z at steps 0 to `steps`, a row for each run. After an explosion it stays above the cap."""
    forks: int
    regenerations: int
    """These two are over the second half of each run."""
    exploded: int


def without_faults(model: Model) -> Model:
    """The stepped model alone. A payload has no effect on the population."""
    return model.changed(faults=(), payload=None, timing=Timing())


class Sampler:
    def __init__(self, model: Model, spec: RunSpec, budget: Budget) -> None:
        self.budget = budget
        self.max_population = spec.max_population
        self.has_traps = any(model.scenario.traps.values())
        self._model = without_faults(model)
        self._spec = spec
        self._world: World | None = None
        self.is_compiled = fits_kernel(self._model)

    def sample(
        self, seed: int, runs: range, steps: int, spread_tokens: int | None = None
    ) -> Sample:
        """From the scenario's start, or from `spread_tokens` at uniformly chosen nodes."""
        paths = np.full((len(runs), steps + 1), self.max_population + 1, np.int32)
        shocks = [] if spread_tokens is None else [Shock(at=0, to=spread_tokens)]
        fill = self._fill_compiled if self.is_compiled else self._fill_by_reference
        forks, regenerations = fill(paths, seed, runs, shocks)
        exploded = int((paths[:, -1] > self.max_population).sum())
        return Sample(paths, forks, regenerations, exploded)

    def _fill_by_reference(
        self, paths: NDArray[np.int32], seed: int, runs: range, shocks: list[Shock]
    ) -> tuple[int, int]:
        steps = paths.shape[1] - 1
        model = self._model.changed(seed=seed, steps=steps, faults=tuple(shocks))
        engine = Reference(model, replace(self._spec, steps=steps), threading.Event())
        forks = regenerations = 0
        for path, run in zip(paths, runs, strict=True):
            for totals in engine.steps(run):
                path[totals.step], path[totals.step + 1] = totals.population, totals.remaining
                if totals.step >= steps // 2:
                    forks += totals.forks
                    regenerations += totals.regenerations
                self.budget.spend(max(1, totals.population))
                if self.budget.left < 0:
                    raise BudgetSpentError
        return forks, regenerations

    def _fill_compiled(
        self, paths: NDArray[np.int32], seed: int, runs: range, shocks: list[Shock]
    ) -> tuple[int, int]:
        from srrw.simulator import compiled_runs  # numba is slow to load.
        from srrw.simulator.world import build_world, new_state, shock_rows

        world = self._world = self._world or build_world(self._model, self._spec)
        keys = np.array([run_key(seed, run) for run in runs], np.uint64)
        totals, allowance = np.zeros(len(runs), compiled_runs.RUN), np.array([self.budget.left])
        rows, threads = shock_rows(shocks), usable_cores()
        size = math.ceil(len(runs) / threads)

        def work(first: int) -> None:
            part = slice(first, first + size)
            compiled_runs.population_paths(
                world, new_state(world), keys[part], rows, paths[part], totals[part], allowance
            )

        with ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(work, range(0, len(runs), size)))
            finally:
                allowance[0] = -1  # After Ctrl-C, the threads must stop too.
        costs = np.maximum(totals["token_steps"], LEAST_KERNEL_COST * totals["steps"])
        is_cut_short = costs.max() > self.budget.left
        self.budget.spend(float(costs.sum()))
        if is_cut_short:
            raise BudgetSpentError
        return int(totals["forks"].sum()), int(totals["regenerations"].sum())
