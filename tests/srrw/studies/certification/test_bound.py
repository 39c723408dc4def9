"""How many runs a guarantee takes and what it says, with runs that follow a script."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from srrw.engines.simulator.sampler import BudgetSpentError, Sample, Sampler
from srrw.model.plan.guarantee import Guarantee
from srrw.studies.certification import betting
from srrw.studies.certification.evidence import Evidence
from srrw.studies.certification.guarantee import bound, is_tight, least_runs, pass_mark
from srrw.studies.certification.pilot import Pilot
from srrw.studies.certification.runs import BOUNDING_RUNS
from srrw.studies.certification.virtual_time import VirtualSampler
from tests.support.scenarios import model

STEPS, WARMUP, COST = 12, 2, 100


class Scripted:
    """Each run has 7 tokens, but for its last steps, which are outside [5, 9]."""

    def __init__(self, budget=1e9, steps_outside=0, cost=COST, explodes=False):
        self.budget, self.asked = SimpleNamespace(total=budget, left=budget), []
        self._outside, self._cost, self._explodes = steps_outside, cost, explodes

    samples = Sampler.samples

    def sample(self, seed, runs, steps):
        self.budget.left -= self._cost * len(runs)
        if self.budget.left < 0:
            raise BudgetSpentError
        self.asked += [(seed, run) for run in runs]
        paths = np.full((len(runs), steps + 1), 7, np.int32)
        paths[:, steps - self._outside :] = 47
        return Sample(paths, 0, 0, self._explodes)


def bounded(sampler, pilot_means=(7, 7), **tables):
    evidence = Evidence(WARMUP)
    evidence.add(Sample(np.array([[mean] * 5 for mean in pilot_means], np.int32), 0, 0, 0))
    pilot = Pilot(True, STEPS, evidence, evidence.drift, COST)
    found = bound(model(seed=5, **tables).scenario, sampler, pilot, (5, 9))
    return found and found[0]


@pytest.mark.parametrize(("confidence", "runs"), [(0.99, 24), (0.9, 14), (0.999, 35)])
def test_the_fewest_runs_could_just_show_a_share_of_80_percent(confidence, runs):
    assert least_runs(model(corridor={"confidence": confidence}).scenario) == runs
    assert 0.8**runs < (1 - confidence) / 2 < 0.8 ** (runs - 1)


@pytest.mark.parametrize(("asked", "mark"), [(0.9, 0.9), (0.1, 0.5)])
def test_simulation_never_certifies_less_than_half_of_the_steps(asked, mark):
    assert pass_mark(model(expect={"in_corridor": asked}).scenario) == mark


@pytest.mark.parametrize(
    ("share", "estimate", "mark", "tight"),
    [
        (0, 0.018, 0.5, True),
        (0.9, 0.919, 0.5, False),
        (0.9, 0.91, 0.905, False),
        (0.9, 0.91, 0.9, True),
        (0.9, 0.91, 0.91, True),
    ],
)
def test_a_bound_is_tight_near_its_estimate_unless_the_mark_is_between(
    share, estimate, mark, tight
):
    assert is_tight(share, estimate, mark) == tight


def test_runs_are_fresh_and_grow_by_30_percent_until_the_bound_is_tight():
    guarantee = bounded(sampler := Scripted())
    runs = 24
    while betting.lower_bound(np.ones(runs), 0.99) < 1 - 0.018:
        runs = -(-13 * runs // 10)
    share = betting.lower_bound(np.ones(runs), 0.99)
    low, high = betting.interval(np.full(runs, 0.5), 0.99)
    assert guarantee == Guarantee(0.99, runs, STEPS, WARMUP, share, (14 * low, 14 * high), 14)
    assert sampler.asked == [(5, run) for run in BOUNDING_RUNS[:runs]]


def test_the_pilot_sets_the_range_of_the_mean():
    assert bounded(Scripted(3000), pilot_means=(1, 1, 10)).mean_ceiling == 15
    above = bounded(Scripted(3000, steps_outside=5))
    assert above.mean == (14 * betting.lower_bound(np.ones(30), 0.995), 14)
    assert above.in_corridor == betting.lower_bound(np.full(30, 0.5), 0.99)


@pytest.mark.parametrize(
    ("sampler", "runs"),
    [
        (partial(Scripted, 24 * COST - 1), None),
        (partial(Scripted, 24 * COST), 24),
        (partial(Scripted, 37 * COST), 37),
        (partial(Scripted, 45 * COST, cost=2 * COST), None),
        (partial(Scripted, 49 * COST, cost=2 * COST), 24),
        (partial(Scripted, 51 * COST, cost=2 * COST), 24),
        (partial(Scripted, 60 * COST, cost=2 * COST), 30),
        (partial(Scripted, explodes=True), 24),
    ],
)
def test_runs_end_with_the_budget_or_an_explosion(sampler, runs):
    guarantee = bounded(sampler())
    assert (guarantee and guarantee.runs) == runs


def test_runs_in_virtual_time_are_of_free_mode():
    class Virtual(Scripted, VirtualSampler):
        pass

    assert bounded(Virtual(3000)).mode == "free"
