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

from controller_policies import (
    Custom,
    Policy,
)
from srrw.engines.simulator.sampler import BudgetSpentError, Sampler
from srrw.model.fields import MAX_POPULATION
from srrw.model.graphs.graph import Floats
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.studies.certification.evidence import DriftSums, Evidence, standard_error
from srrw.studies.certification.runs import PILOT_RUNS, batches

MIN_STEPS, MAX_STEPS = 200, 1 << 22
MIN_GROUP, MAX_GROUP = 8, 64
USUAL_RUNS = 400
"""About so many make a pilot and a tight guarantee."""

TOLERANCE, LEARNING_TOLERANCE = 0.005, 0.02
"""Means this close, as a share, agree. A policy that learns goes on changing a little for long."""


_SEED = 0


class Pilot(NamedTuple):
    settled: bool
    steps: int
    evidence: Evidence
    """Of the second half of the longest runs."""
    drift: DriftSums
    """Of all their steps, so it reaches far to both sides of the corridor."""
    run_cost: float


def least_steps(model: Model, affordable_steps: float = 0.0) -> int:
    """Return the fewest steps that a pilot run may have.

    A shorter run has not seen the whole policy at work, and may only seem to have settled.

    A user's policy may first act at any time. So its pilot is as long as the scenario's run, as far
    as the steps that the budget pays for in all leave enough for a guarantee.
    """
    scenario = model.scenario
    policies = {id(one): one for one in (model.common_policy, *model.own_policies.values())}
    steps: list[float] = [
        MIN_STEPS,
        *(_steps_at_work(policy, model) for policy in policies.values()),
    ]
    if model.has_memory:
        steps.append(2 * (scenario.warmup or 0))
    if isinstance(model.common_policy, Custom):
        steps.append(min(scenario.steps, affordable_steps / USUAL_RUNS, MAX_STEPS // 4))
    # The quarters of a run are compared, so each must cover the same steps of a trace.
    quarters = 4 * model.graph.trace.period if model.graph.trace else 1
    return quarters * math.ceil(max(steps) / quarters)


def _steps_at_work(policy: Policy, model: Model) -> float:
    """Return the steps that outlast every age and every memory of a built-in policy."""
    back, moves = policy.lookback, 1 - model.scenario.graph.laziness
    tokens = sum(model.scenario.corridor.levels or ()) / 2 or back.tokens
    return 4 * back.delay + max(
        4 * back.horizon,  # All ages start at 1.
        *map(_steps_to_relax, back.rates),
        back.crossings * model.graph.adjacency.nnz / (back.tokens * moves),
        back.returns * len(model.graph.names) / (max(1, tokens) * moves),
    )


def _steps_to_relax(rate: float) -> float:
    """Return twice its time constant, rounded up to a length that doubling would reach."""
    doublings = math.log2(2 / MIN_STEPS) - math.log2(rate) if rate else -math.inf
    return MIN_STEPS * 2.0 ** math.ceil(min(doublings, 30)) if doublings > 0 else 0


def room_to_overshoot(model: Model, spec: RunSpec) -> int:
    """Return a cap on the population that leaves room for a cold start.

    Then all nodes get old at once, and each may fork before it is visited again.
    """
    return min(max(spec.max_population, 2 * len(model.graph.names)), MAX_POPULATION)


def run_pilot(sampler: Sampler, top: int, steps: int) -> Pilot | None:
    """Make ever longer pilot runs until the population settles or explodes, or the budget ends.

    Return None if it does not pay for even the shortest. `top` is a first guess at the corridor's
    top.
    """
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
    """Add runs to the pilot, for choosing a corridor.

    A corridor's edges are rare values, so choosing them takes more runs than a warm-up does.
    """
    affordable = int((sampler.budget.left / pilot.run_cost - reserved_runs) / 3)
    more = min(2 * MAX_GROUP - pilot.evidence.runs, affordable)
    for runs in batches(PILOT_RUNS[len(PILOT_RUNS) // 2 :][: max(0, more)], pilot.run_cost):
        try:
            pilot.evidence.add(sampler.sample(_SEED, runs, pilot.steps))
        except BudgetSpentError:
            return


def confirms(evidence: Evidence, corridor: Levels, coverage: float) -> bool:
    """Say whether the runs bear out a corridor that was forecast with this coverage.

    A 99% interval is kept if it holds for 97.5% of steps, by two standard errors.
    """
    missed, allowed = 1 - evidence.shares(corridor), 1 - coverage
    return bool(missed.mean() + 2 * standard_error(missed) <= allowed + min(1.5 * allowed, 0.05))


def central_interval(evidence: Evidence, coverage: float) -> Levels:
    """Return the corridor that holds the share `coverage` of the runs' steps.

    On each side it leaves out at most half of the rest, by one standard error.
    """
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
    # Without deaths a population may rest at any level, and then the two groups never meet.
    settled |= not sampler.has_deaths and not np.r_[early - late, early_above - late_above].any()
    run_cost = (left - budget.left) / evidence.runs
    return Pilot(settled and not evidence.exploded, steps, evidence, drift, run_cost)
