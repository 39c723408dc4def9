"""A plot described by its data, so that the figure and its CSV cannot disagree."""

from collections.abc import Sequence
from itertools import cycle
from typing import Literal, NamedTuple

import numpy as np

from srrw.model.plan.certificate import Certificate
from srrw.views.report import figures
from srrw.views.report.figures import Chart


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


def margins_panel(certificate: Certificate, title: str) -> Panel:
    z = certificate.column("z").tolist()
    series = [
        Series(name, z, certificate.column(f"{name}_margin").tolist())
        for name in ("viability", "safety")
    ]
    return Panel(
        title,
        "tokens",
        "margin for each token",
        series,
        level=0,
        corridor=certificate.corridor,
        corridor_on="x",
    )


def draw(panel: Panel) -> Chart:
    figure, axes = figures.new_figure(panel.x_label, panel.y_label)
    axes.set_title(panel.title, fontsize=11)
    # Colours and markers repeat out of step, so that no two of 42 series look alike.
    looks = cycle(figures.COLOURS), cycle(figures.MARKERS[:-1])
    for series, colour, marker in zip(panel.series, *looks, strict=False):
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
    if panel.y_label == "fault":
        figures.whole_numbers(axes, "y")
    figures.add_legend(figure, 3)
    figure.rows = _table(panel)
    return figure


def _table(panel: Panel) -> list[list[object]]:
    rows: list[list[object]] = [["series", panel.x_label, panel.y_label, "standard error"]]
    for one in panel.series:
        errors: Sequence[float | None] = [None] * len(one.x) if one.error is None else one.error
        rows += ([one.label, *point] for point in zip(one.x, one.y, errors, strict=True))
    return rows
