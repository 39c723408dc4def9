"""The free ledger against the nodes' own tokens, after random faults; and the monitor's outages."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.support.tables import heading, row
from srrw.studies.certification.certify import by_theory_alone
from tests.support import host_schedules, rollouts
from tests.support.outages import EAGER, without_the_monitor
from tests.support.scenarios import HYSTERESIS, model
from tests.support.schedules import disagreements, random_scenario
from tests.support.surviving_work import shortfalls

SCHEDULES, OUTAGES, DOWN_SLOTS = 100_000, 100, 300
WORK_SCHEDULES, HOST_SCHEDULES, CHANGES = 10_000, 1000, 1000


def outage(policy, corridor, latency_ms, run):
    timing = {"mode": "free", "latency_ms": latency_ms, "jitter_ms": latency_ms / 2}
    edges = dict(zip(("low", "high"), corridor, strict=True))
    start = {"initial": corridor[0] - 2}
    scenario = model(policy=policy, corridor=edges, tokens=start, timing=timing)
    return without_the_monitor(by_theory_alone(scenario), run, DOWN_SLOTS)


def outages(pool):
    heading("fork age", "corridor", "latency", "highest", "inside meanwhile", "back inside after")
    cases = [(EAGER, (5, 9), 5), (HYSTERESIS, (5, 9), 5), (EAGER, (20, 40), 50)]
    for policy, (low, high), latency_ms in cases:
        runs = list(pool.map(partial(outage, policy, (low, high), latency_ms), range(OUTAGES)))
        during, after = (np.array(paths) for paths in zip(*runs, strict=True))
        inside = ((low <= during) & (during <= high)).mean()
        back = ((low <= after) & (after <= high))[:, -20:].any(axis=1).sum()
        highest = max(during.max(), after.max())
        cells = highest, f"{inside:.0%}", f"{back} of {OUTAGES}"
        row(policy["fork_age"], [low, high], f"{latency_ms} ms", *cells)


def plain_schedule(seed):
    return disagreements(random_scenario(seed))


def main():
    with ProcessPoolExecutor() as pool:
        outages(pool)
        for count, check in (
            (SCHEDULES, plain_schedule),
            (WORK_SCHEDULES, shortfalls),
            (HOST_SCHEDULES, host_schedules.shortfalls),
        ):
            found = pool.map(check, range(count), chunksize=200)
            wrong = {seed: what for seed, what in enumerate(found) if what}
            print(f"\nOf {count:,} schedules, {len(wrong)} disagree.", wrong or "")
        ends = list(pool.map(rollouts.stragglers, range(CHANGES), chunksize=50))
        undone = sum(outcome == "undone" for outcome, _ in ends)
        wrong = {seed: nodes for seed, (_, nodes) in enumerate(ends) if nodes}
        print(
            f"\nOf {CHANGES:,} changes, {undone} are undone, and {len(wrong)} end unalike.",
            wrong or "",
        )
