"""The figures of a run, and of several side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srrw.analysis.downsampling import DownsampledPath
from srrw.report import figures
from srrw.runlog.folder import RunResults
from srrw.runlog.summary import Summary

MAX_FAULTS_MARKED = 200
MIN_STEPS_FOR_DRIFT = 10


def population(run: RunResults, width: float) -> Figure:
    figure, axes = figures.new_figure("step", "tokens", width, 3.4 if width > 6 else 3.9)
    summary, paths = run.summary, run.audit.paths
    figures.shade_corridor(axes, summary.corridor, "y")
    if paths:
        every = 1 + len(paths.mean) // 1500
        steps = np.arange(len(paths.mean))[::every] * paths.stride
        low, _, high = (np.array(one[::every], dtype=float) for one in paths.quantiles)
        axes.fill_between(
            steps, low, high, color=figures.SKY, alpha=0.45, linewidth=0, label="5% to 95% of runs"
        )
        label = f"mean of {summary.runs:,} runs"
        axes.plot(
            np.arange(len(paths.mean)) * paths.stride, paths.mean, color=figures.BLUE, label=label
        )
    else:
        _draw_path(axes, run.path, figures.BLUE, "population", with_range=True)
    _mark_faults(axes, summary)
    _finish_path(figure, width)
    return figure


def populations(runs: Mapping[str, RunResults], width: float) -> Figure:
    figure, axes = figures.new_figure("step", "tokens", width, 3.8)
    _shade_common_corridor(axes, runs, "y")
    for (name, run), colour, marker in zip(
        runs.items(), figures.COLOURS, figures.MARKERS, strict=False
    ):
        _draw_path(axes, run.path, colour, name, marker=marker)
    _finish_path(figure, width)
    return figure


def distribution(run: RunResults) -> Figure:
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
    figures.whole_numbers(axes, "x")
    figures.add_legend(figure, 3)
    return figure


def distributions(runs: Mapping[str, RunResults]) -> Figure:
    figure, axes = figures.new_figure("tokens", "share of steps", height=3.8)
    _shade_common_corridor(axes, runs, "x")
    for (name, run), colour, marker in zip(
        runs.items(), figures.COLOURS, figures.MARKERS, strict=False
    ):
        shares = run.summary.population_share
        axes.plot(
            list(shares),
            list(shares.values()),
            color=colour,
            marker=marker,
            markersize=4,
            markevery=1 + len(shares) // 40,
            label=figures.plain(name),
        )
    figures.whole_numbers(axes, "x")
    figures.add_legend(figure)
    return figure


def drift(run: RunResults) -> Figure:
    figure, axes = figures.new_figure(
        "tokens", f"mean change a {'slot' if run.summary.slot_ms else 'step'}"
    )
    summary, predictions = run.summary, run.audit.header.spec.predictions
    figures.shade_corridor(axes, summary.corridor, "x", pad=0.5)
    axes.axhline(0, color=figures.GREY, linewidth=0.8)
    rows = [row for row in summary.drift if row.steps >= MIN_STEPS_FOR_DRIFT and row.z]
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


def _draw_path(
    axes: Axes,
    path: DownsampledPath,
    colour: str,
    name: str,
    *,
    with_range: bool = False,
    marker: str = "",
) -> None:
    steps = path.first_step + (np.arange(len(path.columns)) + 0.5) * path.steps_per_column - 0.5
    values = np.array(
        [
            (one.lowest, one.total / one.steps, one.highest) if one else (np.nan,) * 3
            for one in path.columns
        ]
    ).reshape(-1, 3)
    if with_range and path.steps_per_column > 1:
        label = f"range in {path.steps_per_column:,} steps"
        axes.fill_between(
            steps,
            values[:, 0],
            values[:, 2],
            color=figures.SKY,
            alpha=0.6,
            linewidth=0,
            label=label,
        )
    axes.plot(
        steps,
        values[:, 1],
        color=colour,
        linewidth=1,
        marker=marker,
        markersize=5,
        markevery=1 + len(steps) // 12,
        label=figures.plain(name),
    )


def _mark_faults(axes: Axes, summary: Summary) -> None:
    faults = summary.recoveries[:MAX_FAULTS_MARKED]
    for index, one in enumerate(faults):
        axes.axvline(
            one.at, color=figures.VERMILLION, linewidth=0.8, label=None if index else "fault"
        )
        if one.end != one.at:
            axes.axvspan(
                one.at,
                min(one.end or summary.steps, summary.steps),
                color=figures.VERMILLION,
                alpha=0.12,
                linewidth=0,
            )
    back = [one.end + one.steps for one in faults if one.end is not None and one.steps is not None]
    if back and summary.runs == 1:
        axes.plot(
            back,
            [0.03] * len(back),
            "^",
            color=figures.GREEN,
            transform=axes.get_xaxis_transform(),
            label="back inside",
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


def _shade_common_corridor(
    axes: Axes, runs: Mapping[str, RunResults], along: figures.Direction
) -> None:
    if len(corridors := {run.summary.corridor for run in runs.values()}) == 1:
        figures.shade_corridor(axes, corridors.pop(), along)


def _finish_path(figure: Figure, width: float) -> None:
    axes = figure.axes[0]
    axes.margins(x=0.01)
    axes.set_ylim(bottom=0)
    figures.whole_numbers(axes, "x", 10 if width > 6 else 4)
    figures.whole_numbers(axes, "y")
    figures.add_legend(figure)
