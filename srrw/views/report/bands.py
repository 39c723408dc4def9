"""A curve with the spread around it, of one run folder or of several."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from srrw.errors import InputError, suggest
from srrw.model.graphs.graph import Floats
from srrw.results.runlog.folder import RunResults
from srrw.views.report.figures import Unit

Against = Literal["step", "bytes"]
AXIS_LABELS = {"step": "step", "bytes": "payload bytes sent"}
MAX_POINTS = 2000


@dataclass(frozen=True)
class Band:
    """A band is a mean curve with the spread around it. It is NaN where it has no value."""

    COLUMNS: ClassVar = ("mean", "low", "high", "runs")

    x: Floats
    mean: Floats
    low: Floats
    high: Floats
    runs: Floats
    spread: str | None
    """What lies between `low` and `high`."""

    def thinned(self) -> tuple[Floats, Floats, Floats]:
        every = 1 + len(self.x) // (MAX_POINTS + 1)
        return self.x[::every], self.low[::every], self.high[::every]

    def counted_in(self, unit: Unit) -> "Band":
        mean, low, high = map(unit.count, (self.mean, self.low, self.high))
        return replace(self, mean=mean, low=low, high=high)

    def rows(self) -> Iterator[list[float]]:
        for row in np.column_stack([self.x, self.mean, self.low, self.high, self.runs]).tolist():
            yield [
                int(value) if value.is_integer() and abs(value) < 1e15 else value for value in row
            ]


def unit_of(bands: Iterable[Band]) -> Unit:
    return Unit.fitting(end for band in bands for end in (*band.low, *band.high))


def population_band(run: RunResults) -> Band:
    if paths := run.audit.paths:
        low, _, high = (np.array(one, dtype=float) for one in paths.quantiles)
        steps, runs = np.arange(len(low), dtype=float) * paths.stride, run.summary.runs
        mean = np.array(paths.mean)
        return Band(steps, mean, low, high, np.full(len(low), runs), "5% to 95% of runs")
    path, width = run.path, run.path.steps_per_column
    firsts = np.arange(len(path.columns)) * width
    steps = path.first_step + (firsts + np.minimum(firsts + width, path.steps) - 1) / 2
    columns = [
        (one.total / one.steps, one.lowest, one.highest, 1) if one else (np.nan, np.nan, np.nan, 0)
        for one in path.columns
    ]
    mean, low, high, counts = np.array(columns, float).reshape(-1, 4).T
    return Band(steps, mean, low, high, counts, f"range in {width:,} steps" if width > 1 else None)


def measurement_band(run: RunResults, name: str, against: Against) -> Band:
    """Return the band of a measurement in the folder's first run."""
    if (curve := run.audit.curves.by_name.get(name)) is None:
        known = run.audit.curves.by_name
        fix = suggest(name, known) if known else "A handler makes one with call.record."
        raise InputError(f"the run has no measurement {name!r}. {fix}")
    _, steps, sent, mean, low, high = np.array(curve.points, float).T
    x = steps if against == "step" else sent
    return Band(x, mean, low, high, np.ones(len(x)), "range over tokens")


def band_of_runs(bands: Sequence[Band]) -> Band:
    """Pool several bands into one.

    Each counts from its first point to its last, with straight lines between its points.
    """
    if len(bands := [band for band in bands if len(band.x)] or bands[:1]) == 1:
        return bands[0]
    x = np.unique(np.concatenate([band.x for band in bands]))
    if len(x) > MAX_POINTS:
        x = np.union1d(x[:: 1 + len(x) // MAX_POINTS], [band.x[-1] for band in bands])

    def at_x(curves: Iterable[Floats]) -> Floats:
        pairs = zip(bands, curves, strict=True)
        return np.array([np.interp(x, band.x, curve, np.nan, np.nan) for band, curve in pairs])

    # A power of two changes no digit, and leaves room for slopes and sums of any values.
    top = max(np.fmax.reduce(np.abs(band.mean), initial=0) for band in bands)
    shift = 900 - math.frexp(top)[1]
    means = at_x(np.ldexp(band.mean, shift) for band in bands)
    runs = np.where(np.isnan(means), 0, at_x(band.runs for band in bands))
    with np.errstate(invalid="ignore"):
        mean = np.nansum(means * runs, axis=0) / runs.sum(axis=0)
    low, high = np.fmin.reduce(means), np.fmax.reduce(means)
    mean, low, high = (np.ldexp(one, -shift) for one in (np.clip(mean, low, high), low, high))
    spread = "range over runs" if runs.max() == 1 else "range of the folders' means"
    return Band(x, mean, low, high, runs.sum(axis=0), spread)
