"""How long a free-running node should wait for a visit before it regenerates a token."""

import math

import numpy as np

from srrw.model.theory.tails import tail_series
from srrw.model.theory.traps import WalkWithTraps

FALSE_BIRTHS_PER_FORK = 0.005
"""The budget for regenerations while tokens are still alive. It is half of the documented 1%,
since the age law is only an approximation."""

MAX_WAIT_SLOTS = 1_000_000
TRACE_FACTOR = 4
"""Tokens on a trace return later than they would with all its edges up."""


def waiting_slots(walk: WalkWithTraps, population: int, forks_per_step: float) -> dict[str, int]:
    """Return, for each node that is not a trap, the shortest wait that keeps false births rare.

    Among z tokens, node u goes unvisited for longer than W at a rate of about
    z π(u) r_u(W) h_u(W)^(z−1) per step. That falls with z, so pass the lowest `population` to
    allow for. Each node gets an equal share of the budget. A node that tokens hardly ever reach
    starts a new wait with each token that it makes, so h_u(W)^z / W must be as low.
    """
    if not walk.honest.size:
        return {}
    nodes = walk.sample().nodes
    budget = FALSE_BIRTHS_PER_FORK * max(forks_per_step, 1e-6) / len(walk.honest)
    mass = walk.stationary[nodes]
    waits = np.full(len(nodes), MAX_WAIT_SLOTS)
    unsettled = np.arange(len(nodes))
    oldest = math.ceil(30 / (population * np.median(mass))) + 100
    while unsettled.size:
        oldest = min(oldest, MAX_WAIT_SLOTS)
        # From 10 slots up, so that ordinary delays are not taken for extinction.
        ages = np.unique(np.geomspace(10, oldest, 200).astype(int))
        returning, missed = tail_series(walk, nodes[unsettled], oldest).at(ages.tolist())
        rare = population * mass[unsettled] * returning * missed ** (population - 1) <= budget
        rare &= missed**population / ages[:, None] <= budget
        settled = rare.any(axis=0)
        waits[unsettled[settled]] = ages[rare.argmax(axis=0)[settled]]
        unsettled = unsettled[~settled] if oldest < MAX_WAIT_SLOTS else unsettled[:0]
        oldest *= 8
    if len(nodes) < len(walk.honest):
        # Waits scale about as 1 / π, so give every node the sample's largest value of wait × π.
        nodes = walk.honest
        waits = np.clip((waits * mass).max() / walk.stationary[nodes], 10, MAX_WAIT_SLOTS).astype(
            int
        )
    names = walk.model.graph.names
    return {names[node]: wait for node, wait in zip(nodes, waits.tolist(), strict=True)}


def waiting_slots_on_a_trace(walk: WalkWithTraps, population: int) -> dict[str, int]:
    """Return each node's wait before it regenerates a token, on a graph that changes.

    A node may meet a token at only one point of the trace, so it lets all of it pass first.
    """
    model, graph = walk.model, walk.model.graph
    assert graph.trace is not None
    own_steps = np.full(walk.size, graph.trace.period)
    if model.rests:
        own_steps = np.bincount(graph.awake.owners, graph.awake.ends - graph.awake.starts)
    fixed = waiting_slots(walk, population, population * walk.death_rate or 1e-3)
    return {
        node: int(own_steps[graph.index[node]]) + TRACE_FACTOR * wait
        for node, wait in fixed.items()
    }
