"""A sweep's results: means over runs, with 95% confidence intervals."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import stdtrit

from srrw.report import figures

MEASURES = {"mean_population": "mean tokens", "in_corridor": "share of steps in the corridor"}
MAX_LINES = 14


def mean_and_margin(values: Sequence[float]) -> tuple[float, float]:
    """The margin is that of Student's 95% interval; NaN where there are too few values."""
    if len(values) < 2:
        return (values[0] if values else math.nan), math.nan
    return float(np.mean(values)), float(
        stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / len(values) ** 0.5
    )


def sweep_figure(rows: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> Figure:
    """The first varied key runs along the axis, and each combination of the others is a line."""
    lines: dict[str, dict[str, list[Mapping[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    values: dict[str, Any] = {}
    for row in rows:
        value = row[keys[0]] if keys else ""
        values[str(value)] = value
        lines[", ".join(f"{key} = {row[key]}" for key in keys[1:])][str(value)].append(row)
    is_numeric = all(type(value) in (int, float) for value in values.values())
    place = values if is_numeric else {text: index for index, text in enumerate(values)}
    with figures.styled():
        figure = Figure((figures.WIDE, 4), layout="constrained")
        pair = figure.subplots(1, 2)
    for axes, (measure, label) in zip(pair, MEASURES.items(), strict=True):
        styles = zip(cycle(figures.COLOURS), cycle(figures.MARKERS[:5]))
        for (name, cells), (colour, marker) in zip(
            list(lines.items())[:MAX_LINES], styles, strict=False
        ):
            order = sorted(cells, key=place.__getitem__)
            means, margins = np.transpose(
                [
                    mean_and_margin(
                        [row[measure] for row in cells[text] if row.get(measure) is not None]
                    )
                    for text in order
                ]
            )
            axes.errorbar(
                [place[text] for text in order],
                means,
                margins,
                color=colour,
                marker=marker,
                markersize=4,
                capsize=3,
                linestyle="-" if is_numeric else "",
                label=figures.plain(name, 50) or None,
            )
        axes.set(xlabel=figures.plain(keys[0], 50) if keys else "", ylabel=label)
        if not is_numeric:
            axes.set_xticks(
                list(place.values()),
                [figures.plain(text, 20) for text in place],
                rotation=30,
                ha="right",
            )
        elif (
            values and min(values.values()) > 0 and max(values.values()) > 50 * min(values.values())
        ):
            axes.set_xscale("log")
        elif len(values) <= 6:
            axes.set_xticks(list(values.values()))
    shown = f"; the first {MAX_LINES} of {len(lines)} lines" if len(lines) > MAX_LINES else ""
    figure.suptitle(f"Means over runs, with 95% confidence intervals{shown}", fontsize=11)
    figures.add_legend(figure, 3)
    return figure
