"""The figures of a run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from srrw.model.faults import adversary
from srrw.results.runlog.folder import RunResults
from srrw.views.report import figures
from srrw.views.report.bands import (
    AXIS_LABELS,
    Against,
    Band,
    measurement_band,
    population_band,
    unit_of,
)
from srrw.views.report.figures import Chart

MAX_FAULTS_MARKED, FEW_FAULTS = 200, 10
LANE = 0.035
"""Of the axes' height."""

MIN_STEPS_FOR_DRIFT = 10

_SHADE: Any = {"color": figures.SKY, "alpha": 0.5, "linewidth": 0}


def population(run: RunResults, width: float) -> Chart:
    figure, axes = figures.new_figure("step", "tokens", width, 3.4 if width > 6 else 3.9)
    figures.shade_corridor(axes, run.summary.corridor, "y")
    band = population_band(run)
    if band.spread:
        axes.fill_between(*band.thinned(), label=band.spread, **_SHADE)
    label = f"mean of {run.summary.runs:,} runs" if run.audit.paths else "population"
    axes.plot(band.x, band.mean, color=figures.BLUE, linewidth=1, label=label)
    _mark_events(axes, run)
    figure.rows = [["step", *Band.COLUMNS], *band.rows()]
    finish_path(figure, width)
    return figure


def measurement(run: RunResults, name: str, against: Against = "step") -> Chart:
    band = measurement_band(run, name, against)
    drawn = band.counted_in(unit := unit_of([band]))
    figure, axes = figures.new_figure(AXIS_LABELS[against], unit.label(figures.plain(name, 50)))
    axes.fill_between(*drawn.thinned(), label=band.spread, **_SHADE)
    marker = "o" if len(band.x) < 30 else ""
    axes.plot(band.x, drawn.mean, color=figures.BLUE, linewidth=1, marker=marker, label="mean")
    figure.rows = [[against, *Band.COLUMNS], *band.rows()]
    finish_curve(figure, against)
    return figure


def distribution(run: RunResults) -> Chart:
    figure, axes = figures.new_figure("tokens", "share of steps")
    summary, predictions = run.summary, run.audit.header.spec.predictions
    figures.shade_corridor(axes, summary.corridor, "x", pad=0.5)
    if shares := summary.population_share:
        levels = np.arange(min(shares), max(shares) + 2)
        heights = [shares.get(z, 0) for z in levels[:-1].tolist()]
        axes.stairs(heights, levels - 0.5, fill=True, color=figures.SKY, label="observed")
    if predictions and predictions.shares:
        top = max(predictions.shares.values())
        z, share = zip(
            *((z, p) for z, p in predictions.shares.items() if p > top / 2000), strict=True
        )
        axes.plot(
            z,
            share,
            color="black",
            marker="o" if len(z) < 60 else "",
            markersize=3,
            linewidth=1,
            label="forecast",
        )
    forecast = predictions.shares if predictions else {}
    figure.rows = [
        ["tokens", "observed", "forecast"],
        *([z, shares.get(z, 0.0), forecast.get(z)] for z in sorted({*shares, *forecast})),
    ]
    figures.whole_numbers(axes, "x")
    figures.add_legend(figure, 3)
    return figure


def drift(run: RunResults) -> Chart:
    figure, axes = figures.new_figure(
        "tokens", f"mean change a {'slot' if run.summary.slot_ms else 'step'}"
    )
    summary, predictions = run.summary, run.audit.header.spec.predictions
    figures.shade_corridor(axes, summary.corridor, "x", pad=0.5)
    axes.axhline(0, color=figures.GREY, linewidth=0.8)
    rows = [row for row in summary.drift if row.steps >= MIN_STEPS_FOR_DRIFT and row.z]
    figure.rows = [
        ["tokens", "steps", "mean change", "standard error", "predicted"],
        *([row.z, row.steps, row.mean, row.standard_error, row.predicted] for row in rows),
    ]
    if not rows:
        axes.set_title("too few steps without a fault", fontsize=9)
    rows = rows[:: 1 + len(rows) // 150]
    errors = [1.96 * (row.standard_error or 0) for row in rows]
    axes.errorbar(
        [row.z for row in rows],
        [row.mean for row in rows],
        errors,
        fmt="o",
        markersize=3,
        linewidth=1,
        color=figures.BLUE,
        label="measured, 95%",
    )
    if predictions:
        top = max([row.z for row in rows] + [(summary.corridor or (1, 1))[1]]) + 2
        levels = [z for z in predictions.levels if z <= top]
        axes.plot(
            levels,
            np.divide(predictions.drift[: len(levels)], summary.pace or 1),
            color="black",
            linewidth=1,
            label="from the margins",
        )
    figures.whole_numbers(axes, "x")
    figures.add_legend(figure, 3)
    return figure


def fault_spans(run: RunResults) -> list[tuple[int, int]]:
    """Return the first and the last step, plus 1, of each time in which some fault was in force."""
    spans, stop = list[tuple[int, int]](), run.summary.steps
    for one in (one for one in run.audit.incidents if one.number != adversary.NUMBER):
        start, end = one.fault.at, min(stop if one.end is None else one.end, stop)
        if spans and start <= spans[-1][1]:
            start, end = spans[-1][0], max(spans.pop()[1], end)
        spans.append((start, end))
    return spans


def mark_faults(
    axes: Axes, run: RunResults, colour: str, lane: int = 0, label: str | None = "fault"
) -> None:
    """Mark the faults in a lane along the top, where any number of them hides nothing."""
    if not (spans := fault_spans(run)):
        return
    along, top = axes.get_xaxis_transform(), 1 - LANE * lane
    bars = [(start, end - start) for start, end in spans]
    axes.broken_barh(
        bars,
        (top - 0.7 * LANE, 0.7 * LANE),
        color=colour,
        alpha=0.45,
        transform=along,
        label=label,
        linewidth=0,
    )
    starts = sorted({one.fault.at for one in run.audit.incidents if one.number != adversary.NUMBER})
    starts = starts[:: 1 + len(starts) // MAX_FAULTS_MARKED]
    bottom = 0 if len(starts) <= FEW_FAULTS and label else top - 0.7 * LANE
    axes.vlines(starts, bottom, top, color=colour, linewidth=0.8, transform=along)


def _mark_events(axes: Axes, run: RunResults) -> None:
    summary = run.summary
    mark_faults(axes, run, figures.VERMILLION)
    faults = summary.recoveries[:MAX_FAULTS_MARKED]
    has_window = summary.settling_window is not None
    times = ((one.end, one.settled_steps if has_window else one.steps) for one in faults)
    back = [end + steps for end, steps in times if end is not None and steps is not None]
    if back and summary.runs == 1:
        axes.plot(
            back,
            [0.03] * len(back),
            "^",
            color=figures.GREEN,
            transform=axes.get_xaxis_transform(),
            label="settled" if has_window else "back inside",
        )
    for index, (first, last) in enumerate(summary.gaps[:MAX_FAULTS_MARKED]):
        axes.axvspan(
            first,
            last + 1,
            fill=False,
            hatch="////",
            edgecolor="#999999",
            linewidth=0,
            label=None if index else "unknown",
        )


def finish_path(figure: Chart, width: float, lanes: int = 1) -> None:
    axes = figure.axes[0]
    axes.margins(x=0.01)
    axes.set_ylim(0, axes.get_ylim()[1] / (1 - LANE * lanes))
    figures.whole_numbers(axes, "x", 10 if width > 6 else 4)
    figures.whole_numbers(axes, "y")
    figures.add_legend(figure)


def finish_curve(figure: Chart, against: Against) -> None:
    axes = figure.axes[0]
    figures.whole_numbers(axes, "x", 5)
    if against == "bytes":
        axes.xaxis.set_major_formatter(EngFormatter("B"))
    figures.add_legend(figure)
