"""Does the free-running protocol keep the population of the stepped model?"""

import math
import statistics

from benchmarks.support.commands import result, settings, srrw, start
from benchmarks.support.tables import heading, row

RUNS, AT_ONCE = 6, 2
STEPS, WARMUP, SLOT_MS = 1200, 150, 60


def main():
    heading("θ", "stepped", "free", "ratio", "largest stretch", "lost", "regenerations a fork")
    for fork_age, initial in ((6, 57), (12, 30), (55, 7)):
        common = settings(policy__fork_age=fork_age, tokens__initial=initial, warmup=WARMUP)
        stepped = srrw("simulate", *common, "--steps", 100_000)["mean_population"]
        free = [*common, *settings(timing__mode="free", timing__slot_ms=SLOT_MS), "--steps", STEPS]
        runs = []
        for first in range(0, RUNS, AT_ONCE):
            batch = [start("run", *free, "--seed", first + seed) for seed in range(AT_ONCE)]
            runs += map(result, batch)
        means = [run["mean_population"] for run in runs]
        mean, error = statistics.fmean(means), statistics.stdev(means) / math.sqrt(RUNS)
        row(
            fork_age,
            f"{stepped:.2f}",
            f"{mean:.2f} ± {error:.2f}",
            f"{mean / stepped:.3f}",
            f"{max(run['stretch'] for run in runs):.3f}",
            sum(run["lost"] for run in runs),
            f"{sum(run['regenerations'] for run in runs)} / {sum(run['forks'] for run in runs)}",
        )
