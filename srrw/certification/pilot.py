"""Pilot runs, which find the warm-up and the corridor. No bound rests on them.

Half of them start as the scenario does, and half from twice the corridor's top, spread over the
graph. Their length doubles until, in their second quarter, the two groups agree with each other and
with their own second half. The first half of that length is the warm-up.

Their draws do not depend on the scenario's seed, so every seed has the same corridor.
"""

import contextlib
import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from controller_policies import Conserve, LocalRegime, TablePolicy
from srrw.certification.evidence import DriftSums, Evidence, standard_error
from srrw.certification.runs import PILOT_RUNS, batches
from srrw.fields import MAX_POPULATION
from srrw.graphs.graph import Floats
from srrw.plan.run_spec import RunSpec
from srrw.scenario.model import Model
from srrw.scenario.policies import Levels
from srrw.simulator.sampler import BudgetSpentError, Sampler

MIN_STEPS, MAX_STEPS = 200, 1 << 22
MIN_GROUP, MAX_GROUP = 8, 64

TOLERANCE, LEARNING_TOLERANCE = 0.005, 0.02
"""Means this close, as a share, agree. A policy that learns goes on changing a little for long."""

LEARNING_CROSSINGS = 200
"""In each direction of an edge. `conserve` has found its traps well before that."""

_SEED = 0


class Pilot(NamedTuple):
    settled: bool
    steps: int
    evidence: Evidence
    """Of the second half of the longest runs."""
    drift: DriftSums
    """Of all their steps, so it reaches far to both sides of the corridor."""
    run_cost: float


def least_steps(model: Model) -> int:
    """A shorter run has not seen the whole policy at work, and may only seem to have settled."""
    policies = {id(one): one for one in (model.common_policy, *model.own_policies.values())}
    rules = [one.table if isinstance(one, LocalRegime) else one for one in policies.values()]
    warmup = model.scenario.warmup if isinstance(model.scenario.warmup, int) else 0
    steps = [MIN_STEPS]
    for policy in rules:
        if isinstance(policy, TablePolicy):
            steps += [4 * age for age in policy.thresholds()]  # All ages start at 1.
            continue
        steps.append(2 * warmup)  # A policy with state may learn, and only its user knows when.
        if isinstance(policy, Conserve) and policy.learn:
            moves_per_step = policy.target * (1 - model.scenario.graph.laziness)
            steps.append(math.ceil(LEARNING_CROSSINGS * model.graph.adjacency.nnz / moves_per_step))
    # The quarters of a run are compared, so each must cover the same steps of a trace.
    quarters = 4 * model.graph.trace.period if model.graph.trace else 1
    return quarters * math.ceil(max(steps) / quarters)


def room_to_overshoot(model: Model, spec: RunSpec) -> int:
    """From a cold start all nodes get old at once, and each may fork before it is visited again."""
    return min(max(spec.max_population, 2 * len(model.graph.names)), MAX_POPULATION)


def run_pilot(sampler: Sampler, top: int, steps: int) -> Pilot | None:
    """None if the budget does not pay for even the shortest runs. `top` is a first guess."""
    pilot, runs, run_cost = None, PILOT_RUNS, 0.0
    with contextlib.suppress(BudgetSpentError):
        while steps <= MAX_STEPS and 2 * MIN_GROUP * max(run_cost, steps) <= sampler.budget.left:
            pilot = _round(sampler, runs, steps, min(2 * top, sampler.max_population // 2 + 1))
            if pilot.settled or pilot.evidence.exploded:
                break
            top = max(top, math.ceil(pilot.evidence.means.min()))
            steps, run_cost, runs = 2 * steps, 2 * pilot.run_cost, runs[2 * MAX_GROUP :]
    return pilot


def extend(pilot: Pilot, sampler: Sampler, reserved_runs: int) -> None:
    """A corridor's edges are rare values, so choosing them takes more runs than a warm-up does."""
    affordable = int((sampler.budget.left / pilot.run_cost - reserved_runs) / 3)
    more = min(2 * MAX_GROUP - pilot.evidence.runs, affordable)
    for runs in batches(PILOT_RUNS[len(PILOT_RUNS) // 2 :][: max(0, more)], pilot.run_cost):
        try:
            pilot.evidence.add(sampler.sample(_SEED, runs, pilot.steps))
        except BudgetSpentError:
            return


def confirms(evidence: Evidence, corridor: Levels, coverage: float) -> bool:
    """A 99% interval is kept if it holds for 97.5% of steps, by two standard errors."""
    missed, allowed = 1 - evidence.shares(corridor), 1 - coverage
    return bool(missed.mean() + 2 * standard_error(missed) <= allowed + min(1.5 * allowed, 0.05))


def central_interval(evidence: Evidence, coverage: float) -> Levels:
    """On each side it leaves out at most half of the rest, by one standard error."""
    highest = len(evidence.drift.steps) - 1

    def leaves_out_too_much(beyond: Levels) -> bool:
        shares = evidence.shares(beyond)
        return bool(shares.mean() + standard_error(shares) > (1 - coverage) / 2)

    levels = range(1, highest + 1)
    low = 1 + bisect_left(levels, True, key=lambda z: leaves_out_too_much((1, z)))
    high = 1 + bisect_left(levels, True, key=lambda z: not leaves_out_too_much((z + 1, highest)))
    return min(low, high), high


def _round(sampler: Sampler, runs: range, steps: int, high_start: int) -> Pilot:
    evidence, drift, budget = Evidence(steps // 2), DriftSums(), sampler.budget
    groups: tuple[list[Floats], list[Floats]] = [], []

    def run_both_groups(batch: range) -> None:
        for group, own, start in zip(
            groups, (batch[::2], batch[1::2]), (None, high_start), strict=True
        ):
            sample = sampler.sample(_SEED, own, steps, start)
            evidence.add(sample)
            drift.add(sample.paths)
            _, early, *late = np.array_split(sample.paths, 4, axis=1)
            group.append(np.c_[early.mean(axis=1), np.hstack(late).mean(axis=1)])

    # From a cold start the population can overshoot by far, so one pair is run to learn the cost.
    left = budget.left
    run_both_groups(runs[:2])
    run_cost = (left - budget.left) / 2
    size = min(max(int(budget.total / 32 / (2 * run_cost)), MIN_GROUP), MAX_GROUP)
    if 2 * size * run_cost > left:
        raise BudgetSpentError
    for batch in batches(runs[2 : 2 * size], run_cost):
        run_both_groups(batch)
    (early, late), (early_above, late_above) = (np.concatenate(group).T for group in groups)
    differences = (early - early_above, early - late, early_above - late_above)
    tolerance = late.mean() * (LEARNING_TOLERANCE if sampler.has_memory else TOLERANCE)
    settled = all(abs(one.mean()) <= max(tolerance, 2 * standard_error(one)) for one in differences)
    # Without traps a population may rest at any level, and then the two groups never meet.
    settled |= not sampler.has_traps and not np.r_[early - late, early_above - late_above].any()
    run_cost = (left - budget.left) / evidence.runs
    return Pilot(settled and not evidence.exploded, steps, evidence, drift, run_cost)
