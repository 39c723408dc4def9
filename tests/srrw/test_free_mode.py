"""Free-running nodes against the stepped model, in virtual time."""

import heapq
import math
import random
from collections import Counter

import numpy as np

from node_daemon.config import Free
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import EventCounts, Traffic
from srrw.certification.certify import by_theory_alone
from srrw.theory.theory import Theory
from tests.support.scenarios import model

MAX_LATENCY = 0.04
"""In slots. It is enough for the tokens to drift out of phase."""


def visits_of(model, slots, waits=None):
    """Each visit with its time. A slot is a second, and no message is lost."""
    dice, queue, nodes = random.Random(1), [], {}
    for name in model.graph.names:
        timing = Free(1000, (waits or {}).get(name), 30 * (name == model.start))
        nodes[name] = FreeNode(model.rules(name), timing, Traffic(f"{dice.getrandbits(64):x}"), 0)
        nodes[name].begin(0)
        heapq.heappush(queue, (0, name, ()))
    alarms = dict.fromkeys(nodes, 0)
    while queue[0][0] < slots:
        now, name, walker = heapq.heappop(queue)
        node = nodes[name]
        if walker:
            node.receive(walker, now)
        elif now == alarms[name]:
            node.wake(now)
        tokens, reports = node.drain()
        for to, token in tokens:
            heapq.heappush(queue, (now + MAX_LATENCY * dice.random() ** 3, to, token))
        if (alarm := node.next_wake) != alarms[name]:
            alarms[name] = alarm
            heapq.heappush(queue, (alarm, name, ()))
        yield from ((now, visit) for report in reports for visit in report.visits)


def test_free_running_nodes_find_the_ages_of_the_stepped_model():
    """The ages decide the mean population, and are far less noisy than it.

    With no forks and no traps the tokens are independent walks, for which the theory is exact.
    """
    slots, warmup, batches = 6400, 400, 30
    fixed, old, made = model(traps={}, policy={"fork_probability": 0}), Counter(), Counter()
    for time, visit in visits_of(fixed, slots):
        batch = (time - warmup) * batches // (slots - warmup)
        made[batch] += 1
        old[batch] += visit.age >= 12
    old, made = (np.array([counts[batch] for batch in range(batches)]) for counts in (old, made))
    eligibility = Theory(fixed).ages.eligibility(12)
    # In the stepped model, this many tokens would find as many old nodes.
    slope = math.log(eligibility(31) / eligibility(29)) / 2
    tokens = 30 + math.log(old.sum() / made.sum() / eligibility(30)) / slope
    error = (old / made).std(ddof=1) / (old / made).mean() / math.sqrt(batches) / -slope
    # A hop takes a hundredth of a slot on average, and half of the steps are hops.
    assert abs(tokens - 30 / 1.005) < 4 * error < 1


def test_free_running_nodes_seldom_regenerate():
    free = model(timing={"mode": "free"})
    visits = [visit for _, visit in visits_of(free, 1500, by_theory_alone(free).waiting_slots)]
    counts = EventCounts.of(visits, ())
    assert counts.regenerations < 0.01 * counts.forks
