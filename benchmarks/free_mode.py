"""Free mode on a real broker against the stepped model, and against virtual time."""

import statistics

from benchmarks.support.commands import busy_cores, result, settings, srrw, stalling_daemons, start
from benchmarks.support.tables import heading, row

RUNS, SLOT_MS = 4, 20
STEPS, WARMUP = 1500, 200
"""In steps of the process. A slow network gets as many more slots."""

POPULATIONS = {6: 57, 12: 30, 55: 7}


def summaries(
    command,
    fork_age,
    *,
    delay=0,
    slot_ms=SLOT_MS,
    pace="measured",
    slowdown=1,
    fault=None,
    at_once=RUNS,
):
    """The delay is in slots, with a jitter of half as much."""
    slowdown = max(slowdown, delay)
    if delay_ms := delay * slot_ms:
        fault = f"{{kind='delay',at=0,delay_ms={delay_ms},jitter_ms={delay_ms / 2}}}"
    # With few tokens the mean is noisier, and a run is cheaper.
    steps = round(STEPS * slowdown * (2 if fork_age == 55 else 1))
    keys = settings(
        policy__fork_age=fork_age,
        tokens__initial=POPULATIONS[fork_age],
        timing__mode="free",
        timing__slot_ms=slot_ms,
        timing__pace=pace,
        faults=f"[{fault}]" if fault else "[]",
        corridor__budget=0,
        warmup=round(WARMUP * slowdown),
        steps=steps,
    )
    batches = (range(first, first + at_once) for first in range(0, RUNS, at_once))
    started = ([start(command, *keys, "--seed", n) for n in seeds] for seeds in batches)
    return [result(run) for runs in started for run in runs]


def mean_of(runs):
    means = [run["mean_population"] for run in runs]
    return statistics.fmean(means), statistics.stdev(means) / len(means) ** 0.5


def compare(name, fork_age, runs):
    keys = settings(policy__fork_age=fork_age, warmup=1000, steps=100_000, corridor__budget=0)
    stepped = srrw("simulate", *keys, "--runs", 40)["mean_population"]
    mean, error = mean_of(runs)
    row(
        *(name, fork_age, f"{mean:.1f}", f"{mean / stepped:.3f} ± {error / stepped:.3f}"),
        f"{statistics.fmean(run['pace'] for run in runs):.2f}",
        sum(run["lost"] for run in runs),
    )


def main():
    heading("network", "θ", "mean", "over the stepped model", "pace", "lost")
    for age in POPULATIONS:
        for delay in (0, 1, 3):
            compare(f"delay {delay}", age, summaries("run", age, delay=delay))
        compare("slot of 2 ms", age, summaries("run", age, slot_ms=2, slowdown=6))
        with busy_cores():
            runs = summaries("run", age)
        compare("busy cores", age, runs)
        with stalling_daemons(stall_s=3 * SLOT_MS / 1000, every_s=25 * SLOT_MS / 1000):
            runs = summaries("run", age)
        compare("stalls", age, runs)
    print()
    # A long slot, since the machine's own latency comes on top of the delay.
    heading("pace, with a delay of 1 slot", "real broker", "virtual time")
    for pace in ("measured", "clock"):
        means = (
            mean_of(summaries(way, 12, delay=1, slot_ms=60, pace=pace))
            for way in ("run", "simulate")
        )
        row(pace, *(f"{mean:.1f} ± {error:.1f}" for mean, error in means))
