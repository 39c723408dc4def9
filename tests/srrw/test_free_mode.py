"""Free-running nodes against the stepped model, in virtual time."""

import math

import numpy as np

from srrw.certification.certify import by_theory_alone
from srrw.theory.theory import Theory
from tests.support.scenarios import model
from tests.support.virtual import NetworkFaults, VirtualNetwork

LATENCY = NetworkFaults(latency=0.04)
"""Enough for the tokens to drift out of phase."""


class OldVisits:
    """Takes the ledger's place, and counts for each slot the visits that would fork."""

    def __init__(self, slots):
        self.counts = np.zeros((slots, 2))

    def hear(self, report, time):
        for visit in report.visits:
            self.counts[int(time)] += visit.age >= 12, 1

    def advance(self, time):
        pass


def test_free_running_nodes_find_the_ages_of_the_stepped_model():
    """The ages decide the mean population, and are far less noisy than it.

    With no forks and no traps the tokens are independent walks, for which the theory is exact.
    """
    slots, warmup, batches = 6400, 400, 30
    fixed = model(traps={}, tokens={"initial": 30}, policy={"fork_probability": 0})
    network = VirtualNetwork(fixed, visits := OldVisits(slots), seed=1)
    network.faults = LATENCY
    network.run_until(slots)
    old, made = visits.counts[warmup:].reshape(batches, -1, 2).sum(axis=1).T
    eligibility = Theory(fixed).ages.eligibility(12)
    # In the stepped model, this many tokens would find as many old nodes.
    slope = math.log(eligibility(31) / eligibility(29)) / 2
    tokens = 30 + math.log(old.sum() / made.sum() / eligibility(30)) / slope
    error = (old / made).std(ddof=1) / (old / made).mean() / math.sqrt(batches) / -slope
    # A hop takes a hundredth of a slot on average, and half of the steps are hops.
    assert abs(tokens - 30 / 1.005) < 4 * error < 1


def test_free_running_nodes_seldom_regenerate():
    tables = {"tokens": {"initial": 30}, "timing": {"mode": "free"}}
    waits = by_theory_alone(model(**tables)).waiting_slots
    network = VirtualNetwork(model(**tables), OldVisits(2000), 1, waits)
    network.faults = LATENCY
    network.run_until(2000)
    assert network.truth["births"] - 30 < 0.01 * network.truth["fork"]
