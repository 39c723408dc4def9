"""`srrw stress` on planted weaknesses, beside schedules that are drawn at random."""

import random
import statistics
import threading
import time
from pathlib import Path

from benchmarks.support.commands import result, scenario, start
from benchmarks.support.tables import heading, row
from srrw.engines import executors
from srrw.model.scenario.files import Source
from srrw.studies.certification.certify import by_theory_alone
from srrw.studies.stress.runner import BATCH, Runner
from srrw.studies.stress.search import explore
from srrw.studies.stress.space import Space, Strike
from tests.support.weaknesses import PLANTED

SEEDS, MOST = 9, 5000


def at_random(space, dice, *, is_full):
    """Anywhere in the budget, or with all the faults, nodes and steps that it allows."""

    def size(most):
        return most if is_full else dice.randint(min(1, most), most)

    def strike():
        kind = dice.choice(space.kinds)
        targets = dice.sample(space.targets(kind), size(space.max_targets(kind)))
        at, level = dice.randrange(space.first_step, space.steps), dice.choice(space.levels(kind))
        return Strike(at, kind, size(space.max_steps(kind)), tuple(targets), level)

    return space.schedule([strike() for _ in range(size(space.budget.max_faults))])


def runs_to_a_find(tables, seed):
    """For the search, and for both kinds of random schedule. All count whole batches."""
    certified = by_theory_alone(Source("planted", tables | {"seed": seed}, Path()).model())
    space = Space(certified.model, certified.spec.corridor, certified.walk)
    model, dice = certified.model, random.Random(seed)
    with executors.threads(2) as workers:
        runner = Runner(
            model, certified.certificate, workers, threading.Event(), lambda doing, runs: None
        )
        (calm,), tried = runner.of([()]), {}
        if calm.verdict != "held":
            return None
        space.first_step = calm.warmup
        explore(runner, space, MOST, tried)
        counts = [len(tried)]
        for is_full in (False, True):
            for count in range(BATCH, MOST + 1, BATCH):  # noqa: B007
                batch = [at_random(space, dice, is_full=is_full) for _ in range(BATCH)]
                if any(outcome.breaks for outcome in runner.of(batch)):
                    break
            counts.append(count)
    return counts


def main():
    heading(
        *("weakness", "seconds", "strikes it", "other seeds broken"),
        *("guided", "random", "random, in full", "guided over the better"),
    )
    for name, (tables, is_found_in) in PLANTED.items():
        started = time.perf_counter()
        found = result(start("stress", scenario(**tables)))
        seconds, others = time.perf_counter() - started, found["other_seeds"]
        counts = filter(None, (runs_to_a_find(tables, seed) for seed in range(1, SEEDS + 1)))
        guided, *drawn = (statistics.median(column) for column in zip(*counts, strict=True))
        row(
            *(name, f"{seconds:.0f}", "yes" if others and is_found_in(found["faults"]) else "NO"),
            others and f"{others['broken']} of {others['held_without']}",
            *(f"{'≥ ' * (runs >= MOST)}{runs:,.0f}" for runs in (guided, *drawn)),
            f"{guided / min(drawn):.3f}",
        )
