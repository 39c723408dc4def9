"""The chance that the population reaches zero within some steps, without faults."""

import contextlib
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace
from scipy.special import stdtrit

from node_daemon.core.randomness import run_key
from srrw.engines.executors import usable_cores
from srrw.engines.monitor.progress import OnPart
from srrw.engines.simulator.sampler import Budget, BudgetSpentError, Sampler, without_faults
from srrw.errors import InputError
from srrw.model.graphs.graph import Floats
from srrw.model.plan.certificate import Extinction
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.studies.certification import betting
from srrw.studies.certification.evidence import standard_error
from srrw.studies.certification.guarantee import confidence_of
from srrw.studies.certification.runs import BATCH_TOKEN_STEPS, EXTINCTION_RUNS

if TYPE_CHECKING:
    from srrw.engines.simulator.compiled.state import World
    from srrw.studies.certification.splitting import SplitWeights

MIN_REPEATS, MAX_REPEATS, REPEATS_AT_ONCE = 24, 2000, 8
MIN_COPIES, MAX_COPIES = 400, 4000
MAX_RUNS = 100_000
MAX_ENSEMBLE_BYTES = 1 << 30
SPLITTING_RATIO, COUNTING_RATIO = 1.05, 1.4
"""Sampling stops when the interval's ends are this close. Splitting goes on for much longer,
because a few rare repeats can carry much of the estimate, and look like none until they come."""

NEGLIGIBLE_WEIGHT = 1e-3
UNSEEN_REPEAT = 3
"""In distances of the largest repeat from the mean."""


def extinction(certified: CertifiedScenario, steps: int, on_spend: OnPart) -> Extinction:
    """Estimate the chance of dying out within `steps`, on a budget as large as the guarantee's."""
    model, spec = certified.model, replace(certified.spec, regenerate=False)
    sampler = Sampler(model, spec, Budget(model, on_spend))
    if model.has_memory or model.is_guarded or model.graph.trace or model.graph.loses_tokens:
        return _by_counting(certified, sampler, steps)

    from srrw.engines.simulator.compiled.world import build_world  # numba is slow to load.

    world = build_world(without_faults(model), spec)
    if not ((world.traps > 0).any() or world.rules[:, 2].any()):
        return Extinction(steps, 0.0, 0.0, 0.0, "exact", 0)  # Nothing can end a token.
    # A copy has room for its cap, so start with a low one, and raise it if that matters.
    cap = 2 * max(_typical(certified), world.initial) + 32
    while True:
        capped = world._replace(max_population=min(math.ceil(cap), spec.max_population))
        estimates = _repeats(certified, capped, sampler.budget, steps, cap < spec.max_population)
        if estimates:
            return from_repeats(estimates, steps, confidence_of(model.scenario))
        cap *= 4


def _typical(certified: CertifiedScenario) -> float:
    simulated, corridor = certified.certificate.simulated, certified.certificate.corridor
    return simulated.mean + 3 * simulated.sd if simulated else (corridor or (1, 100))[1]


def _repeats(
    certified: CertifiedScenario, world: "World", budget: Budget, steps: int, can_raise_cap: bool
) -> "list[SplitWeights] | None":
    """Repeat splitting until the interval is tight or the budget is spent.

    Return None if too much weight passes a cap that can be raised.
    """
    from srrw.studies.certification import splitting

    copies, seed = _copies(world, budget, steps), certified.scenario.seed
    confidence, stop = confidence_of(certified.scenario), threading.Event()
    estimates: list[SplitWeights] = []

    def repeat(run: int) -> "SplitWeights":
        return splitting.estimate(world, run_key(seed, run), copies, steps, stop)

    with ThreadPoolExecutor(min(usable_cores(), 4)) as pool:
        try:
            while len(estimates) < MAX_REPEATS:
                for one in pool.map(repeat, EXTINCTION_RUNS[len(estimates) :][:REPEATS_AT_ONCE]):
                    estimates.append(one)
                    budget.spend(one.cost)
                if can_raise_cap and np.mean([e.escaped for e in estimates]) > NEGLIGIBLE_WEIGHT:
                    return None
                result = from_repeats(estimates, steps, confidence)
                is_tight = result.high <= SPLITTING_RATIO * result.low
                is_spent = budget.left < REPEATS_AT_ONCE * estimates[-1].cost
                if is_spent or (is_tight and len(estimates) >= MIN_REPEATS):
                    break
        finally:
            stop.set()
    return estimates


def _copies(world: "World", budget: Budget, steps: int) -> int:
    from srrw.engines.simulator.compiled.ensemble import bytes_per_copy
    from srrw.studies.certification.splitting import LEAST_STEP_COST

    fitting = MAX_ENSEMBLE_BYTES // bytes_per_copy(world)
    if fitting < MIN_COPIES:
        raise InputError(
            f"splitting keeps {MIN_COPIES} copies of every node and token, which here is over "
            f"{MAX_ENSEMBLE_BYTES >> 30} GB. Count extinctions with `srrw simulate --runs` instead."
        )
    cost = MIN_REPEATS * steps * max((world.max_population - 32) / 3, LEAST_STEP_COST)
    if MIN_COPIES * cost > budget.left:
        raise InputError(
            f"the chance of dying out within {steps:,} steps takes more than the budget of "
            f"{budget.total:.3g} token-steps. Ask for fewer steps, or give "
            f"--budget {2 * (MIN_COPIES * cost + budget.total - budget.left):.0e}."
        )
    return min(max(int(budget.left / 2 / cost), MIN_COPIES), MAX_COPIES, fitting)


def from_repeats(estimates: "list[SplitWeights]", steps: int, confidence: float) -> Extinction:
    values = np.array([one.extinct for one in estimates])
    low, high = _interval(values, confidence)
    if values.sum() <= 2 * values.max():
        # One repeat outweighs all others, so their spread says little. But a run that dies out
        # spends a step at or below every population. So the time at or below one that most repeats
        # reached is an upper bound.
        below = np.cumsum([one.time_at for one in estimates], axis=1)
        level = int(np.argmax(np.count_nonzero(below, axis=0) >= len(values) / 2))
        by_time = _interval(below[:, level], confidence)[1]
        low, high = 0.0, min(max(high, by_time), 1.0)
    return Extinction(steps, min(1.0, float(values.mean())), low, high, "splitting", len(values))


def _interval(values: Floats, confidence: float) -> tuple[float, float]:
    """Return a confidence interval for the mean of the repeats.

    Rare large repeats carry much of the chance, and a sample without them looks too precise. So the
    upper end allows for one more repeat, further above the mean than any so far.
    """
    mean = float(values.mean())
    with_unseen = np.append(values, mean + UNSEEN_REPEAT * (values.max() - mean))
    return _student_interval(values, confidence)[0], _student_interval(with_unseen, confidence)[1]


def _student_interval(values: Floats, confidence: float) -> tuple[float, float]:
    """Return Student's interval on a logarithmic scale, as the estimates skew to the right."""
    if not (mean := float(values.mean())):
        return 0.0, 0.0
    error = stdtrit(len(values) - 1, (1 + confidence) / 2) * standard_error(values / mean)
    return mean * math.exp(-error), min(1.0, mean * math.exp(error))


def _by_counting(certified: CertifiedScenario, sampler: Sampler, steps: int) -> Extinction:
    """Estimate the chance of dying out by counting the whole runs that ever reach zero.

    This serves on a trace, with lossy links, and for a policy with state, which cannot be cloned.
    """
    confidence, died_out = confidence_of(certified.scenario), list[float]()
    seed = certified.scenario.seed
    # A batch is lost if the budget ends in it, so it takes a small part of the budget.
    size = max(
        1, int(min(sampler.budget.left / 100, BATCH_TOKEN_STEPS) / steps / sampler.max_population)
    )
    if steps * MIN_REPEATS <= sampler.budget.left:
        with contextlib.suppress(BudgetSpentError):
            while len(died_out) < MAX_RUNS and not _is_tight(np.array(died_out), confidence):
                more = EXTINCTION_RUNS[len(died_out) :][: MIN_REPEATS + len(died_out) // 4]
                for first in range(0, len(more), size):
                    sample = sampler.sample(seed, more[first : first + size], steps)
                    died_out += (sample.paths == 0).any(axis=1).astype(float).tolist()
    if not died_out:
        raise InputError(
            f"the budget of {sampler.budget.total:.3g} token-steps pays for too few runs of "
            f"{steps:,} steps. Ask for fewer steps, or raise --budget."
        )
    low, high = betting.interval(np.array(died_out), confidence)
    return Extinction(steps, float(np.mean(died_out)), low, high, "counting", len(died_out))


def _is_tight(died_out: Floats, confidence: float) -> bool:
    low, high = betting.interval(died_out, confidence) if died_out.size else (0, 1)
    return high <= COUNTING_RATIO * low
