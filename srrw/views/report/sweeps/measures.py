"""What a sweep compares between its cells: means over runs, with 95% confidence intervals."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from operator import methodcaller
from typing import Any, NamedTuple

from scipy.special import stdtrit

Row = Mapping[str, Any]

MEASURED, MAX_MEASURED = "measured.", 2
"""The columns of what handlers record start so. This many of them are shown."""


class CellMean(NamedTuple):
    mean: float
    interval: tuple[float, float] | None
    """None where the runs are too few, or too much alike, to give one."""
    is_lower_bound: bool = False


def estimate_mean(values: Sequence[float], least: float = 0.0) -> CellMean:
    """Return the mean and Student's interval, for values of at least `least`.

    An end may be infinite.
    """
    # A power of two changes no digit, and leaves room for sums and spreads of any values.
    scale = 2.0**-64 if max(map(abs, values)) > 1e200 else 1.0
    scaled = [value * scale for value in values]
    mean, margin = min(max(min(scaled), statistics.fmean(scaled)), max(scaled)), _margin(scaled)
    interval = max(least, (mean - margin) / scale), (mean + margin) / scale
    return CellMean(mean / scale, interval if margin else None)


def estimate_share(shares: Sequence[float]) -> CellMean:
    """Return the mean share, with Wilson's interval.

    That is for as many independent trials as would give the runs' spread.
    """
    mean, margin = statistics.fmean(shares), _margin(shares)
    if not margin or not 0 < mean < 1:
        return CellMean(mean, None)
    pull = margin**2 / (mean * (1 - mean))
    middle, half = mean + pull / 2, math.hypot(margin, pull / 2)
    low, high = (middle - half) / (1 + pull), (middle + half) / (1 + pull)
    # Rounding may put an end a hair out of place.
    return CellMean(mean, (min(max(low, 0.0), mean), max(min(high, 1.0), mean)))


def _margin(values: Sequence[float]) -> float:
    if len(values) < 2:
        return 0.0
    return float(stdtrit(len(values) - 1, 0.975) * statistics.stdev(values) / len(values) ** 0.5)


class Measure(NamedTuple):
    label: str
    of_run: Callable[[Row], float | None]
    is_share: bool = False
    censored_by: str | None = None
    """A column which, if it is above 0, makes the run's value a lower bound."""
    least: float = 0.0

    def values(self, runs: Sequence[Row]) -> list[float]:
        finished = (run for run in runs if "error" not in run)
        return [value for value in map(self.of_run, finished) if value is not None]

    def estimate(
        self, runs: Sequence[Row], converted: Callable[[float], float] = float
    ) -> CellMean | None:
        values = list(map(converted, self.values(runs)))
        if not values:
            return None
        is_censored = any(run.get(self.censored_by or "") for run in runs)
        estimate = estimate_share(values) if self.is_share else estimate_mean(values, self.least)
        return estimate._replace(is_lower_bound=is_censored)


def _share_inside(run: Row) -> float | None:
    if "share_inside" in run or run["in_corridor"] is None:
        return run.get("share_inside")
    # A sweep that an older version began has no such column.
    return float(run["in_corridor"] * run["counted_steps"] / (run["steps"] - run["warmup"]))


RECOVERY_TIMES = (
    "Steps to recover are from a fault's end to the first touch of the corridor, and steps to "
    "settle until it stays there"
)
MEASURES = (
    Measure("share inside", _share_inside, is_share=True),
    Measure("visits a step", lambda run: run["mean_population"]),
    Measure("forks a step", lambda run: run["forks"] / run["steps"] if run["steps"] else None),
    Measure(
        "steps to recover",
        lambda run: run.get("mean_recovery_steps"),
        censored_by="unrecovered_faults",
    ),
    Measure(
        "steps to settle", lambda run: run.get("mean_settled_steps"), censored_by="unsettled_faults"
    ),
)


def measures_of(rows: Sequence[Row]) -> list[Measure]:
    """Return the measures to show. Recovery is left out where no run had a fault that ended."""
    has_faults = any(row.get("mean_recovery_steps") is not None for row in rows)
    measured = sorted({key for row in rows for key in row if key.startswith(MEASURED)})
    return [measure for measure in MEASURES if has_faults or not measure.censored_by] + [
        Measure(f"last {key.removeprefix(MEASURED)}", methodcaller("get", key), least=-math.inf)
        for key in measured[:MAX_MEASURED]
    ]
