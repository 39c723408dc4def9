import pytest

from tests.support import host_schedules
from tests.support.schedules import disagreements, random_scenario
from tests.support.surviving_work import shortfalls


@pytest.mark.sampled(3)
@pytest.mark.parametrize("first", [0, 100, 200])
def test_after_random_faults_the_ledger_has_the_tokens_that_the_nodes_hold(first):
    found = {seed: disagreements(random_scenario(seed)) for seed in range(first, first + 100)}
    assert {seed: what for seed, what in found.items() if what} == {}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("first", [0, 100, 200])
def test_under_random_faults_durable_work_falls_no_further_than_its_saving_allows(first):
    found = {seed: shortfalls(seed) for seed in range(first, first + 100)}
    assert {seed: what for seed, what in found.items() if what} == {}


@pytest.mark.parametrize("first", range(0, 100, 20))
@pytest.mark.system
def test_under_random_faults_of_hosts_the_others_work_on_and_the_ledger_is_right(first):
    found = {seed: host_schedules.shortfalls(seed) for seed in range(first, first + 20)}
    assert {seed: what for seed, what in found.items() if what} == {}
