"""The course of a change, in virtual time."""

from random import Random

import pytest

from srrw.deployment.applying.rollout import Rollout, Trial, View
from srrw.engines.monitor.headcount import LiveCount
from tests.support.rollouts import certified, random_network, side_of, stragglers, two_graphs


@pytest.mark.sampled(8)
@pytest.mark.parametrize("first", range(0, 40, 5))
@pytest.mark.computes
def test_under_random_faults_all_nodes_end_on_the_same_rules(first):
    assert [stragglers(seed)[1] for seed in range(first, first + 5)] == [[]] * 5


@pytest.mark.parametrize("is_undone", [False, True])
def test_new_edges_and_nodes_that_leave_cost_no_token_even_if_undone(is_undone, monkeypatch):
    monkeypatch.setattr("tests.support.rollouts.TRIAL_STEPS", 10)
    monkeypatch.setattr("srrw.deployment.applying.rollout.LEAST_SHARE", 2 if is_undone else 0)
    for seed in range(6):
        (network := random_network(seed, is_calm=True)).change()
        network.run_until(network.slot + 30)
        kept = network.old if is_undone else network.new
        assert (bool(network.rollout.failure), network.rejected) == (is_undone, 0)
        assert (network.monitor.listener.population, network.audit.lost_so_far) == (10, 0)
        assert not any(
            one.core.tokens for at, one in network.nodes.items() if at not in kept.configs
        )


@pytest.mark.parametrize(
    ("path", "ends_at", "says"),
    [
        (lambda step: LiveCount(7, 7), 200, None),
        (lambda step: LiveCount(*[7 if step < 120 else 2] * 2), 400, "did not come back"),
        (lambda step: LiveCount(*[20 if step < 250 else 7] * 2), 317, None),
        (lambda step: LiveCount(step, step), 91, "rose to 91"),
        (lambda step: LiveCount(None, 12), 400, "did not come back"),
        (lambda step: LiveCount(None, 2), 400, "blind"),
    ],
    ids=["inside", "drifts out", "comes back", "runs away", "seen to be above", "hidden"],
)
def test_a_trial_ends_by_what_the_population_does(path, ends_at, says):
    trial = Trial(200, (5, 9), 90)
    while not (trial.is_over or trial.failure):
        trial.observe(path(int(trial.elapsed) + 1), 1)
    said = trial.failure or ("blind" if trial.was_blind else None)
    assert trial.elapsed == ends_at
    assert says in said if says else said is None


def test_a_broker_gets_its_orders_again_after_a_new_login_and_counts_only_then():
    old, new = (side_of(certified(edges, 0, "one", "confirmed")) for edges in two_graphs(Random(1)))
    rollout, away = Rollout(old, new, 1, None, 0), set(old.configs) - {"0"}

    def wake(login):
        return rollout.wake(View({"1": login}, {"0": 1}, LiveCount(5, 5), 1), 0)

    assert (wake(1), wake(1), away <= rollout.orders_for("1").keys()) == (["1"], [], True)
    rollout.stored("1", 1, 1)
    assert (wake(2), rollout.stage) == (["1"], "prepare")
    rollout.stored("1", 2, 1)
    assert (wake(2), rollout.stage) == (["1"], "switch")
