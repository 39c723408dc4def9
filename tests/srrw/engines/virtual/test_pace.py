"""Free-running nodes on slow networks, against the stepped model."""

import math
from collections import Counter
from itertools import islice

import numpy as np
import pytest

from node_daemon.core.clocks.pace import Journey
from node_daemon.core.node import Walker
from srrw.engines.virtual.engine import true_steps
from srrw.engines.virtual.network import VirtualNetwork
from srrw.model.theory.theory import Theory
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import model

TOKENS, OLD, BATCHES = 10, 3, 20
SMALL = {"graph": {"generator": "random_regular", "d": 4, "n": 12}, "traps": {}}


def seeming_tokens(timing, visits=24_000, **tables):
    """The population that finds as many old nodes in the stepped model, and its standard error.

    The ages decide the mean population, and are far less noisy than it. With no forks and no traps
    the tokens are independent walks, for which the theory is exact.
    """
    tokens = {"initial": TOKENS, "regenerate": False}
    policy = {"fork_probability": 0, "fork_age": OLD}
    fixed = model(**SMALL, policy=policy, tokens=tokens, timing=timing, **tables)
    ages, slot = [], 0
    network = VirtualNetwork(
        by_theory_alone(fixed), on_report=lambda one: ages.extend(v.age for v in one.visits)
    )
    network.monitor.close()
    while len(ages) < visits + 1000:
        network.run_until(slot := slot + 100)
    old = (np.array(ages[1000 : visits + 1000]) >= OLD).reshape(BATCHES, -1).mean(axis=1)
    eligibility = Theory(fixed).ages.eligibility(OLD)
    slope = math.log(eligibility(TOKENS + 1) / eligibility(TOKENS - 1)) / 2
    error = old.std(ddof=1) / old.mean() / math.sqrt(BATCHES) / -slope
    return TOKENS + math.log(old.mean() / eligibility(TOKENS)) / slope, error


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "network",
    [
        {"latency_ms": 1, "jitter_ms": 1},
        {"latency_ms": 150, "jitter_ms": 75},
        {"broker_messages_per_s": 40},
    ],
    ids=str,
)
def test_nodes_find_the_ages_of_the_stepped_model_to_5_percent(network):
    tokens, error = seeming_tokens({"mode": "free", **network})
    assert abs(tokens - TOKENS) < 0.05 * TOKENS + 4 * error < 1.5


@pytest.mark.sampled(4)
@pytest.mark.parametrize(
    ("frozen", "brokers"), [(20, "one"), (3, "one"), (10, "one"), (10, "per-host")]
)
def test_nodes_find_those_ages_to_10_percent_though_the_brokers_keep_freezing(frozen, brokers):
    tokens, error = seeming_tokens(
        {"mode": "free", "latency_ms": 1, "jitter_ms": 1},
        steps=15_000,
        network={"hosts": 3, "brokers": brokers},
        faults=[{"kind": "broker_pause", "at": 25, "steps": frozen, "every_steps": 25}],
    )
    assert abs(tokens - TOKENS) < 0.1 * TOKENS + 4 * error < 2


def test_ticks_keep_up_with_the_mean_token_and_not_with_the_one_that_stalls_spare():
    timing = {"mode": "free", "slot_ms": 20, "latency_ms": 20, "jitter_ms": 10}
    faults = [{"kind": "broker_pause", "at": 25, "steps": 20, "every_steps": 25}]
    tables = {"traps": {}, "tokens": {"initial": 57}, "corridor": {"low": 1, "high": 99}}
    fixed = model(**tables, policy={"fork_probability": 0}, timing=timing, faults=faults)
    network = VirtualNetwork(by_theory_alone(fixed))
    network.run_until(500)
    tokens = [token for node in network.nodes.values() for token in node.core.tokens]
    ahead = [token.stamp.tick - token.number for token in tokens]
    assert abs(np.mean(ahead)) < 1 + 4 * np.std(ahead) / math.sqrt(len(ahead))


def test_by_the_clock_latency_makes_tokens_seem_scarce():
    tokens, _ = seeming_tokens({"mode": "free", "pace": "clock", "latency_ms": 50}, visits=4000)
    assert tokens < 0.8 * TOKENS


@pytest.mark.parametrize("network", [{"broker_messages_per_s": 40}, {"latency_ms": 2000}], ids=str)
def test_a_cold_start_on_a_very_slow_network_does_not_overshoot(network):
    scenario = model(timing={"mode": "free", **network}, tokens={"initial": 30})
    steps = true_steps(by_theory_alone(scenario), 0)
    assert max(next(steps)[0] for _ in range(2000)) < 30 + 4 * 3.3


@pytest.mark.parametrize("network", [{"broker_messages_per_s": 60}, {"latency_ms": 750}], ids=str)
def test_a_cold_start_stays_in_the_corridor_though_nodes_fork_at_a_low_age(network):
    timing = {"mode": "free", **network}
    scenario = by_theory_alone(model(timing=timing, policy={"fork_age": 6}, tokens={"initial": 57}))
    counts = [next(islice(true_steps(scenario, run), 300, None))[0] for run in range(8)]
    assert np.mean(counts) < scenario.spec.corridor[1]


def test_a_slow_start_does_not_hurry_the_tokens_for_long():
    """A hold is a step less the latency, so too high an estimate cuts it short."""
    slow_start = [{"at": 0, "kind": "delay", "delay_ms": 200, "steps": 3}]
    scenario = by_theory_alone(
        model(timing={"mode": "free"}, tokens={"initial": 30}, faults=slow_start)
    )
    rates = []
    for run in range(8):
        steps = list(islice(true_steps(scenario, run), 40, 80))
        rates.append(sum(visits for *_, visits in steps) / sum(tokens for tokens, *_ in steps))
    error = np.std(rates, ddof=1) / math.sqrt(len(rates))
    assert abs(np.mean(rates) - 1) < 0.05 + 4 * error < 0.1


def test_nodes_seldom_regenerate():
    scenario = model(timing={"mode": "free", "latency_ms": 100}, tokens={"initial": 30})
    steps, counts = true_steps(by_theory_alone(scenario), 0), Counter()
    for _ in range(2400):
        events = next(steps)[1]
        counts.update(forks=events.forks, regenerations=events.regenerations)
    allowed = 0.01 * counts["forks"]
    assert counts["regenerations"] < allowed + 4 * math.sqrt(allowed)


def held_count(network):
    return sum(len(node.core.tokens) for node in network.nodes.values())


def freeze_nodes(network, start, end):
    for action, slot in (("pause", start), ("resume", end)):
        network.run_until(slot)
        for node in network.nodes.values():
            getattr(node.process, action)()


def visits_after(disturb, slots):
    """A token's visits in a slot of the demo, some time after a disturbance."""
    visits = []
    scenario = model(timing={"mode": "free", "latency_ms": 2}, tokens={"initial": 30})
    network = VirtualNetwork(
        by_theory_alone(scenario), on_report=lambda one: visits.extend(one.visits)
    )
    disturb(network)
    network.run_until(slots)
    visits.clear()
    network.run_until(slots + 10)
    return len(visits) / 10 / held_count(network)


def test_one_token_with_an_absurd_latency_does_not_stall_the_network():
    def send(network):
        network.run_until(20)
        odd = Walker(7, 20, journey=Journey(0, 1, 1.0, 100_000))
        network.nodes["1"].client.publish(("token", "3"), odd)

    assert visits_after(send, 100) > 0.85


def test_a_freeze_before_the_first_measurement_does_not_set_the_pace():
    assert visits_after(lambda network: freeze_nodes(network, 1.2, 600), 650) > 0.85


@pytest.mark.parametrize("slots", [1.5, 5])
def test_stalls_of_the_whole_host_do_not_multiply_the_tokens(slots):
    """With so low a fork age, every token would meet an old node after each stall."""
    scenario = by_theory_alone(
        model(
            graph={"generator": "complete", "n": 8},
            traps={"7": 0.1},
            policy={"fork_age": 2, "fork_probability": 0.5},
            tokens={"initial": 23},
            timing={"mode": "free", "latency_ms": 2},
        )
    )
    network, counts = VirtualNetwork(scenario), []
    for start in range(30, 330, 30):
        network.run_until(start + 0.3)
        counts.append(held_count(network))
        freeze_nodes(network, start + 0.3, start + 0.3 + slots)
    low, high = scenario.spec.corridor
    assert low < np.mean(counts) < high


def test_a_token_that_is_taken_back_counts_twice_only_if_it_has_arrived():
    """Receipts are often late on so uneven a network, and most such tokens are refused."""
    tokens = {"initial": 10, "regenerate": False, "handover": "confirmed"}
    timing = {"mode": "free", "slot_ms": 1000, "latency_ms": 3000, "jitter_ms": 3000}
    fixed = by_theory_alone(
        model(**SMALL, policy={"fork_probability": 0}, tokens=tokens, timing=timing)
    )
    reports = []
    network = VirtualNetwork(fixed, on_report=reports.append)
    network.monitor.close()
    network.run_until(300)
    kept = {(one.token, one.number) for report in reports for one in report.kept}
    copies = kept & {(one.token, one.number) for report in reports for one in report.visits}
    assert len(copies) < len(kept)
    assert next(islice(true_steps(fixed, 0), 300, None))[0] == 10 + len(copies)
