"""Population paths of many runs without faults, within a budget of token-steps."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from node_daemon.core.randomness import run_key
from srrw.engines.executors import usable_cores
from srrw.engines.monitor.progress import OnPart, no_progress
from srrw.engines.simulator.interpreted import InterpretedRun
from srrw.engines.simulator.simulation import fits_kernel
from srrw.model.faults.adversary import Placement
from srrw.model.faults.kinds import Incident, Rogue, Shock
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.code.user_code import is_translated
from srrw.model.scenario.model import Model
from srrw.model.scenario.schema import Timing

if TYPE_CHECKING:
    from srrw.engines.simulator.compiled.incidents import FaultArrays
    from srrw.engines.simulator.compiled.state import World

DEFAULT_BUDGETS = {
    "table": 2e9,
    "compiled": 6e8,
    "conserve": 4e8,
    "trace": 4e8,
    "census": 1e8,
    "python": 3e7,
    "virtual": 3e6,
}
"""In token-steps, by how quickly each kind of policy, a trace, or free mode, is simulated."""

LEAST_KERNEL_COST = 10
"""With fewer tokens a compiled step is no quicker, so it is charged as this many."""

FAULT_COST, REFERENCE_COST = 1000, 50
"""Preparing a fault takes as long as so many token-steps, and so does one of them in Python."""


class BudgetSpentError(Exception):
    """The runs that were asked for cost more than is left."""


class Budget:
    def __init__(
        self, model: Model, on_spend: OnPart = no_progress, *, virtual: bool = False
    ) -> None:
        asked = model.scenario.corridor.budget
        default = DEFAULT_BUDGETS["virtual"] if virtual else _default_budget(model)
        self.total = default if asked is None else asked
        self.left = self.total
        self._spent = 0.0
        self._on_spend = on_spend

    def lift(self) -> None:
        """Remove the limit, for work that plans its own cost and must not be cut short."""
        self.left = math.inf

    def spend(self, token_steps: float) -> None:
        self.left -= token_steps
        self._spent += token_steps
        self._on_spend(self._spent, self.total if self.left < math.inf else math.inf)


def run_cost(model: Model, spec: RunSpec, token_steps: float | None = None) -> float:
    """Return what a budget is charged for a whole run, which by default keeps its corridor."""
    if token_steps is None:
        token_steps = spec.steps * sum(spec.corridor or ()) / 2 / model.latency_pace
    if spec.slot_ms:
        return max(token_steps, spec.steps)
    cost = max(token_steps, LEAST_KERNEL_COST * spec.steps) + FAULT_COST * len(model.incidents())
    return cost if fits_kernel(model.changed(payload=None)) else REFERENCE_COST * cost


def _default_budget(model: Model) -> float:
    by_policy = _budget_by_policy(model)
    return min(by_policy, DEFAULT_BUDGETS["trace"]) if model.graph.trace else by_policy


def _budget_by_policy(model: Model) -> float:
    if not model.has_memory:
        return DEFAULT_BUDGETS["table"]
    if is_translated(model):
        return DEFAULT_BUDGETS["compiled"]
    from srrw.engines.simulator.hooks.attach import runs_in_python  # numba is slow to load.

    return DEFAULT_BUDGETS["python" if runs_in_python(model) else model.common_policy.title]


class Sample(NamedTuple):
    paths: NDArray[np.int32]
    """Z at steps 0 to `steps`, a row for each run. After an explosion it stays above the cap."""
    forks: int
    regenerations: int
    """These two are over the second half of each run."""
    exploded: int


def without_faults(model: Model) -> Model:
    """Return the stepped model alone, without faults, adversary, timing or payload.

    A payload has no effect on the population.
    """
    return model.changed(faults=(), payload=None, timing=Timing(), adversary=None)


class Sampler:
    def __init__(self, model: Model, spec: RunSpec, budget: Budget) -> None:
        self.budget = budget
        self.max_population = spec.max_population
        self.has_deaths = any(model.scenario.traps.values()) or model.graph.loses_tokens
        self.has_memory = model.has_memory
        self._model, self._adversary = without_faults(model), model.scenario.adversary
        self._spec = spec
        self._world: World | None = None
        self._fault_arrays: FaultArrays | None = None

    def sample(
        self,
        seed: int,
        runs: range,
        steps: int,
        spread_tokens: int | None = None,
        placement: Placement = Placement(),  # noqa: B008
    ) -> Sample:
        """Make the runs, and return their population paths.

        They begin at the scenario's start, or with `spread_tokens` at uniformly chosen nodes.
        """
        shock = [] if spread_tokens is None else [Incident(0, Shock(at=0, to=spread_tokens), 0)]
        paths = np.full((len(runs), steps + 1), self.max_population + 1, np.int32)
        keys = [run_key(seed, run) for run in runs]
        placed = self._adversary.incidents(placement) if self._adversary else []
        initial = self._model.scenario.tokens.initial
        spread = initial if spread_tokens is None else spread_tokens
        if any(isinstance(one.fault, Rogue) for one in placed):
            forks, regenerations = self._interpret(paths, keys, placed + shock)
        else:
            only_adds = None if placed or spread < initial else spread
            forks, regenerations = self._fill(paths, keys, placed + shock, only_adds)
        exploded = int((paths[:, -1] > self.max_population).sum())
        return Sample(paths, forks, regenerations, exploded)

    def samples(self, seed: int, batches: Sequence[range], steps: int) -> Iterator[Sample]:
        return (self.sample(seed, runs, steps) for runs in batches)

    def _interpret(
        self, paths: NDArray[np.int32], keys: list[int], incidents: list[Incident]
    ) -> tuple[int, int]:
        forks = regenerations = 0
        for path, key in zip(paths, keys, strict=True):
            steps = [*InterpretedRun(self._model, self._spec, key, incidents).steps(len(path))]
            path[: len(steps)] = [step.population for step in steps]
            forks += sum(step.forks for step in steps[len(path) // 2 :])
            regenerations += sum(step.regenerations for step in steps[len(path) // 2 :])
            self.budget.spend(REFERENCE_COST * float(path[: len(steps)].sum()))
        return forks, regenerations

    def _fill(
        self,
        paths: NDArray[np.int32],
        keys: list[int],
        incidents: list[Incident],
        spread: int | None,
    ) -> tuple[int, int]:
        """Run the kernel. `spread` is given if the incidents only add tokens, up to so many."""
        from srrw.engines.simulator.compiled import plain  # numba is slow to load.
        from srrw.engines.simulator.compiled import runs as compiled_runs
        from srrw.engines.simulator.compiled.incidents import FaultArrays
        from srrw.engines.simulator.compiled.world import build_world, new_state
        from srrw.engines.simulator.hooks.attach import hook_for, runs_in_python

        world = self._world = self._world or build_world(self._model, self._spec)
        totals, allowance = np.zeros(len(keys), compiled_runs.RUN), np.array([self.budget.left])
        self._fault_arrays = self._fault_arrays or FaultArrays(self._model.graph)
        faults = self._fault_arrays.of([incidents])
        threads = 1 if runs_in_python(self._model) else usable_cores()
        size = math.ceil(len(keys) / threads)

        def work(first: int) -> None:
            part = slice(first, first + size)
            own_keys = np.array(keys[part], np.uint64)
            state = new_state(world)
            results = paths[part], totals[part], allowance
            if spread is not None and plain.is_plain(world):
                plain.population_paths(world, state, own_keys, spread, *results)
            else:
                hook = hook_for(self._model, state)
                compiled_runs.population_paths(world, state, own_keys, faults, *results)
                hook.raise_if_failed()

        with ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(work, range(0, len(keys), size)))
            finally:
                allowance[0] = -1  # After Ctrl-C, the threads must stop too.
        least = 1 if runs_in_python(self._model) else LEAST_KERNEL_COST
        costs = np.maximum(totals["token_steps"], least * totals["steps"])
        is_cut_short = costs.max() > self.budget.left
        self.budget.spend(float(costs.sum()))
        if is_cut_short:
            raise BudgetSpentError
        return int(totals["forks"].sum()), int(totals["regenerations"].sum())
