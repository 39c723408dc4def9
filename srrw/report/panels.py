"""A plot described by its data, so that the figure and its CSV cannot disagree."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from srrw.report import figures


class Series(NamedTuple):
    label: str
    x: Sequence[float]
    y: Sequence[float | None]
    error: Sequence[float] | None = None
    line: bool = True


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: list[Series]
    level: float | None = None
    diagonal: bool = False
    log: str = ""
    corridor: tuple[int, int] | None = None
    corridor_on: Literal["x", "y"] = "y"


def draw(panel: Panel) -> Figure:
    figure, axes = figures.new_figure(panel.x_label, panel.y_label)
    axes.set_title(panel.title, fontsize=11)
    for series, colour, marker in zip(panel.series, figures.COLOURS, figures.MARKERS, strict=False):
        axes.errorbar(
            series.x,
            np.array(series.y, dtype=float),
            series.error,
            linestyle="-" if series.line else "",
            label=series.label,
            color=colour,
            marker=marker,
            markersize=4,
            markevery=1 if len(series.x) < 30 else len(series.x) // 10,
        )
    figures.shade_corridor(axes, panel.corridor, panel.corridor_on)
    if panel.level is not None:
        axes.axhline(panel.level, color=figures.GREY, linewidth=0.8)
    if panel.diagonal:
        axes.axline((0, 0), slope=1, color=figures.GREY, linewidth=0.8, label="equal")
    for name in panel.log:
        axes.set(**{f"{name}scale": "log"})
    if panel.x_label in ("tokens", "step"):
        figures.whole_numbers(axes, "x")
    figures.add_legend(figure, 3)
    return figure


def table(panel: Panel) -> list[list[object]]:
    rows: list[list[object]] = [["series", panel.x_label, panel.y_label, "standard error"]]
    for one in panel.series:
        errors: Sequence[float | None] = [None] * len(one.x) if one.error is None else one.error
        rows += ([one.label, *point] for point in zip(one.x, one.y, errors, strict=True))
    return rows
