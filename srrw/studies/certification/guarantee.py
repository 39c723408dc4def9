"""The guarantee: bounds from fresh runs, which are added until the bound on the share is tight."""

import math

import numpy as np

from srrw.engines.simulator.sampler import BudgetSpentError, Sampler
from srrw.model.plan.guarantee import Guarantee, Mode
from srrw.model.scenario.policies import Levels
from srrw.model.scenario.schema import DEFAULT_CONFIDENCE, Scenario
from srrw.studies.certification import betting
from srrw.studies.certification.evidence import Evidence
from srrw.studies.certification.pilot import Pilot
from srrw.studies.certification.runs import BOUNDING_RUNS, batches
from srrw.studies.certification.virtual_time import VirtualSampler

MAX_RUNS = 10_000
WANTED_GAP = 0.018
"""Between the estimated share and its bound."""

LEAST_USEFUL_BOUND = 0.8
"""Runs too few to show this share, even if all their steps were inside, give no guarantee."""


def confidence_of(scenario: Scenario) -> float:
    return scenario.corridor.confidence or DEFAULT_CONFIDENCE


def pass_mark(scenario: Scenario) -> float:
    """Return the share that simulation has to guarantee, to certify a corridor by itself."""
    return max(scenario.expect.in_corridor, 0.5)


def least_runs(scenario: Scenario) -> int:
    return math.ceil(math.log((1 - confidence_of(scenario)) / 2) / math.log(LEAST_USEFUL_BOUND))


def is_tight(share: float, estimate: float, mark: float) -> bool:
    """Say whether more runs would neither raise this bound by much nor lift it over the mark."""
    return estimate - share <= WANTED_GAP and not share < mark < estimate


def bound(
    scenario: Scenario, sampler: Sampler | VirtualSampler, pilot: Pilot, corridor: Levels
) -> tuple[Guarantee, Evidence] | None:
    """Return a guarantee and its evidence, from fresh runs, or None if the budget buys too few."""
    evidence, confidence = Evidence(pilot.evidence.warmup), confidence_of(scenario)
    wanted, share = least_runs(scenario), 0.0
    if wanted * pilot.run_cost > sampler.budget.left:
        return None
    while wanted > evidence.runs:
        runs = BOUNDING_RUNS[evidence.runs : wanted]
        in_batches = list(batches(runs, pilot.run_cost, sampler.budget.total))
        try:
            for sample in sampler.samples(scenario.seed, in_batches, pilot.steps):
                evidence.add(sample)
        except BudgetSpentError:
            if evidence.runs < least_runs(scenario):
                return None
        shares = evidence.shares(corridor)
        share, estimate = betting.lower_bound(shares, confidence), shares.mean()
        affordable = evidence.runs + int(sampler.budget.left / pilot.run_cost)
        wanted = (
            0
            if is_tight(share, estimate, pass_mark(scenario)) or evidence.exploded
            else min(math.ceil(1.3 * evidence.runs), affordable, MAX_RUNS)
        )
    # The pilot sets the range, because the bounded runs themselves must not.
    ceiling = math.ceil(max(2 * pilot.evidence.means.mean(), 1.5 * pilot.evidence.means.max()))
    low, high = betting.interval(np.minimum(evidence.means / ceiling, 1), confidence)
    mean = (low * ceiling, high * ceiling)
    mode: Mode = "free" if isinstance(sampler, VirtualSampler) else "lockstep"
    guarantee = Guarantee(
        confidence, evidence.runs, pilot.steps, evidence.warmup, share, mean, ceiling, mode
    )
    return guarantee, evidence
