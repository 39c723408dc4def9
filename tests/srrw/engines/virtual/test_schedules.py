import pytest

from tests.support.schedules import disagreements


@pytest.mark.sampled(3)
@pytest.mark.parametrize("first", [0, 100, 200])
def test_after_random_faults_the_ledger_has_the_tokens_that_the_nodes_hold(first):
    found = {seed: disagreements(seed) for seed in range(first, first + 100)}
    assert {seed: what for seed, what in found.items() if what} == {}
