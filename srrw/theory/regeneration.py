"""How long a free-running node should wait before it takes the population for extinct."""

import math

import numpy as np

from srrw.theory.certificate import Theory
from srrw.theory.tails import TailSeries

FALSE_BIRTHS_PER_FORK = 0.005
"""Half of the 1% that we promise, since the age law is only an approximation."""

MAX_WAIT_SLOTS = 1_000_000


def waiting_slots(theory: Theory) -> dict[str, int]:
    """For each node that is no trap, the shortest wait that keeps false births rare.

    Among z tokens, node u is left alone for longer than W about z π(u) r_u(W) h_u(W)^(z−1) times
    a step. That falls with z, so the corridor's lower edge is the hard case. Each node gets an
    equal share of the budget.
    """
    nodes = theory.ages.nodes
    if not nodes.size:
        return {}
    population, forks_per_step = _reference_point(theory)
    budget = FALSE_BIRTHS_PER_FORK * forks_per_step / len(nodes)
    mass = theory.walk.stationary[nodes]
    waits = np.full(len(nodes), MAX_WAIT_SLOTS)
    unsettled = np.arange(len(nodes))
    oldest = math.ceil(30 / (population * np.median(mass))) + 100
    while unsettled.size:
        oldest = min(oldest, MAX_WAIT_SLOTS)
        # From 10 slots up, so that ordinary delays are not taken for extinction.
        ages = np.unique(np.geomspace(10, oldest, 200).astype(int))
        returning, missed = TailSeries(theory.walk, nodes[unsettled], oldest).at(ages.tolist())
        rare = population * mass[unsettled] * returning * missed ** (population - 1) <= budget
        settled = rare.any(axis=0)
        waits[unsettled[settled]] = ages[rare.argmax(axis=0)[settled]]
        unsettled = unsettled[~settled] if oldest < MAX_WAIT_SLOTS else unsettled[:0]
        oldest *= 8
    names = theory.model.graph.names
    return {names[node]: wait for node, wait in zip(nodes, waits.tolist(), strict=True)}


def _reference_point(theory: Theory) -> tuple[int, float]:
    """The least population to allow for, and the forks a step that false births compare with."""
    if theory.law is None or theory.corridor is None:
        return 1, 1e-3
    births, _ = theory.chain.rates(len(theory.law.shares) - 1)
    # Hysteresis hovers just below its corridor, so the forecast has a say too.
    population = min(theory.corridor[0], theory.law.central(0.9)[0])
    return population, max(float(births @ theory.law.shares[1:]), 1e-6)
