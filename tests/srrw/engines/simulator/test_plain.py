import random

import pytest
from msgspec.structs import replace

from srrw.engines.simulator.compiled import plain
from srrw.engines.simulator.sampler import Budget, BudgetSpentError, Sampler
from srrw.model.plan.certified_scenario import bare_spec
from tests.support.random_scenarios import WALKS, random_walk_tables
from tests.support.scenarios import model


def samples(scenario, seed):
    """With tight caps and budgets, so that runs explode and are cut short."""
    dice, found = random.Random(seed), []
    for spread in (None, scenario.scenario.tokens.initial + dice.randrange(30), 1):
        cap = scenario.scenario.tokens.initial + dice.choice([5, 500])
        spec = replace(bare_spec(scenario), max_population=cap, regenerate=dice.random() < 0.7)
        budget = Budget(scenario)
        budget.left = dice.choice([1000, 1e9, 1e9, 1e9])
        try:
            paths, *counts = Sampler(scenario, spec, budget).sample(seed, range(3), 601, spread)
        except BudgetSpentError:
            paths, counts = None, []
        found.append((paths is None or paths.tolist(), counts, budget.left))
    return found


@pytest.mark.parametrize("policy", ["wac", "hysteresis", "table"])
def test_the_plain_kernel_gives_the_runs_of_the_whole_one(policy, monkeypatch):
    is_plain, answers = plain.is_plain, []
    for seed in range(4 * len(WALKS)):
        tables = random_walk_tables(seed, policy, list(WALKS)[seed % len(WALKS)])
        tables["tokens"]["handover"] = "confirmed" if seed % 3 == 0 else "unconfirmed"
        scenario = model(**tables)
        monkeypatch.setattr(plain, "is_plain", lambda world: False)
        whole = samples(scenario, seed)
        monkeypatch.setattr(plain, "is_plain", lambda w: answers.append(is_plain(w)) or is_plain(w))
        assert samples(scenario, seed) == whole, seed
    assert set(answers) == {False, True}
