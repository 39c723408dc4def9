"""Killing or freezing the monitor of a virtual network, whose policy needs its regime."""

import random

from node_daemon.core.messages import EventCounts
from srrw.engines.virtual.network import VirtualNetwork

EAGER = {"name": "hysteresis", "fork_age": 1, "terminate_age": 1, "terminate_probability": 0.25}
AFTER_SLOTS = 40


def without_the_monitor(certified, run, down_slots):
    """The true population in each slot of the outage, and in those after it.

    It starts at a random moment. Odd runs freeze the monitor, and even ones kill it.
    """
    population = [certified.scenario.tokens.initial]

    def count(report):
        events = EventCounts.of(report.visits, ())
        population[0] += events.forks + events.regenerations - events.deaths - events.terminations

    network = VirtualNetwork(certified, run, on_report=count)
    network.run_until(start := random.Random(run).uniform(2, 40))
    if run % 2:
        network.monitor.process.pause()
        network.events.at(network.clock.when(start + down_slots), network.monitor.process.resume)
    else:
        network.crash_monitor(down_slots * certified.spec.slot_s)
    path = []
    for slot in range(down_slots + AFTER_SLOTS):
        network.run_until(start + slot + 1)
        path.append(population[0])
    return path[:down_slots], path[down_slots:]
