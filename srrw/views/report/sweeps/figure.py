"""A sweep's figure: a panel for each measure.

The first varied key runs along an axis, and each combination of the others is a series.
"""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle, islice, pairwise
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from srrw.studies.sweeps.rows import LABEL
from srrw.views.report import figures
from srrw.views.report.figures import Chart, Unit
from srrw.views.report.sweeps.measures import RECOVERY_TIMES, CellMean, Measure, Row, measures_of
from srrw.views.report.sweeps.values import short_text, value_of
from srrw.views.report.terminal import keys_text

MAX_SERIES, MAX_NAMES = 14, 40
LABEL_CHARACTERS = 60
"""About so many fit along the axes of one row of panels."""
DODGE_POINTS, MAX_DODGE_POINTS = 7, 42
"""Between series along a numeric axis, whose bars would else cover one another."""


def sweep_figure(rows: Sequence[Row], keys: Sequence[str]) -> Chart:
    series: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    values: dict[str, Any] = {}
    for row in rows:
        exact = repr(row[keys[0]]) if keys else ""
        values[exact] = value_of(row, keys[0]) if keys else ""
        series[repr([row[key] for key in keys[1:]])][exact].append(row)
    is_numeric = all(map(_fits_an_axis, values.values()))
    places = values if is_numeric else dict(zip(values, range(MAX_NAMES), strict=False))
    shown, measures = list(islice(series.items(), MAX_SERIES)), measures_of(rows)
    key = figures.plain(keys[0], 50) if keys else ""
    if is_numeric:
        figure = _by_number(key, list(values.values()), len(shown), len(measures))
    else:
        figure = _by_name(key, [values[one] for one in places], len(shown), len(measures))
    has_bounds = False
    table: list[Sequence[object]] = [[*keys, "measure", "mean", "low", "high", "is lower bound"]]
    for axes, measure in zip(figure.axes, measures, strict=True):
        unit = Unit.fitting(measure.values(rows))
        set_label = axes.set_ylabel if is_numeric else axes.set_xlabel
        set_label(unit.label(figures.plain(measure.label)))
        means: list[float] = []
        styles = zip(cycle(figures.COLOURS), cycle(figures.MARKERS[:5]))
        for index, ((_, cells), (colour, marker)) in enumerate(zip(shown, styles, strict=False)):
            aside = (index + 0.5) / len(shown) - 0.5
            shift = 0 if is_numeric else 0.7 * aside
            estimates = {
                places[one] + shift: estimate
                for one in sorted(cells.keys() & places, key=places.__getitem__)
                if (estimate := measure.estimate(cells[one], unit.count))
            }
            style: dict[str, Any] = {"color": colour, "marker": marker}
            style["label"] = _series_name(next(iter(cells.values()))[0], keys[1:]) or None
            style["dodge"] = aside * min(DODGE_POINTS * len(shown), MAX_DODGE_POINTS) * is_numeric
            _draw(axes, estimates, style, is_numeric=is_numeric)
            has_bounds |= any(one.is_lower_bound for one in estimates.values())
            means += (one.mean for one in estimates.values())
        for cells in series.values():
            table += filter(None, (_row(measure, runs, keys) for runs in cells.values()))
        if not measure.is_share and _needs_log_scale(means):
            (axes.set_yscale if is_numeric else axes.set_xscale)("log")
    figure.rows = table
    notes = ["Means over runs, with 95% confidence intervals"]
    notes += ["series are moved a little apart"] * (is_numeric and len(shown) > 1)
    notes += ["hollow: at least, as a run ended before it had recovered"] * has_bounds
    notes += [RECOVERY_TIMES[0].lower() + RECOVERY_TIMES[1:]] * any(
        one.censored_by for one in measures
    )
    if len(shown) < len(series) or len(places) < len(values):
        notes.append("results.csv has more cells")
    figure.suptitle("; ".join(notes), fontsize=10, wrap=True)
    figures.add_legend(figure, 3)
    return figure


def save_sweep_figure(rows: Sequence[Row], keys: Sequence[str], folder: Path) -> None:
    figures.save(figure := sweep_figure(rows, keys), folder / "results", ("png", "pdf"))
    figures.save(figure, folder / "means", ("csv",))


def _series_name(row: Row, keys: Sequence[str]) -> str:
    parts = (
        f"{key} = " * (key + LABEL not in row and key != "faults") + short_text(row, key)
        for key in keys
    )
    return textwrap.fill(figures.plain("; ".join(parts), 150), 45)


def _row(measure: Measure, runs: list[Row], keys: Sequence[str]) -> list[object] | None:
    if (one := measure.estimate(runs)) is None:
        return None
    low, high = one.interval or (None, None)
    shown = (runs[0].get(key + LABEL, runs[0][key]) for key in keys)
    values = (keys_text(value) if isinstance(value, dict | str) else value for value in shown)
    return [*values, measure.label, one.mean, low, high, one.is_lower_bound]


def _fits_an_axis(value: Any) -> bool:
    return type(value) in (int, float) and 1e-100 < abs(value or 1) < 1e100


def _needs_log_scale(numbers: list[float]) -> bool:
    """Say whether the numbers need a logarithmic scale.

    Tiny ones get none, since the ticks of a scale over so many powers of ten would overflow.
    """
    return bool(numbers) and 1e-100 < 50 * min(numbers) < max(numbers)


def _labels_fit(numbers: list[float], characters: float) -> bool:
    """Say whether each number has room for its label, on an axis of so many characters."""
    longest = max((len(f"{number:g}") for number in numbers), default=0)
    return all(
        (high - low) * characters >= longest * (max(numbers) - min(numbers))
        for low, high in pairwise(sorted(numbers))
    )


def _by_number(key: str, numbers: list[float], series: int, panels: int) -> Chart:
    shape = (1, panels) if panels <= 3 else (2, math.ceil(panels / 2))
    with figures.styled():
        figure = Chart((figures.WIDE, 0.8 + 2.8 * shape[0]), layout="constrained")
        for place in range(panels):
            figure.add_subplot(*shape, place + 1)
    for axes in figure.axes:
        axes.set_xlabel(key)
        axes.margins(x=0.12 if series <= 3 else 0.24)  # Room for the series that are moved aside.
        if _needs_log_scale(numbers):
            axes.set_xscale("log")
        elif len(numbers) <= 6 and _labels_fit(numbers, LABEL_CHARACTERS / shape[1]):
            axes.set_xticks(numbers)
    return figure


def _by_name(key: str, values: list[Any], series: int, panels: int) -> Chart:
    """Make the panels with the values' names down the left side, where a whole policy has room."""
    labels = [
        textwrap.wrap(keys_text(value), 32, max_lines=4, placeholder=" …") for value in values
    ]
    lines = max(2, series * 0.6, *map(len, labels))
    with figures.styled():
        figure = Chart((figures.WIDE, 1.6 + 0.2 * lines * len(values)), layout="constrained")
        figure.subplots(1, panels, sharey=True)
    texts = ["\n".join(figures.plain(line, 40) for line in label) for label in labels]
    figure.axes[0].set_yticks(range(len(values)), texts, fontsize=9)
    figure.axes[0].set(ylim=(len(values) - 0.5, -0.5), ylabel=key)
    for axes in figure.axes:
        axes.grid(axis="y", color="#E4E4E4")
        axes.locator_params(axis="x", nbins=3)
    return figure


def _draw(
    axes: Axes, estimates: dict[float, CellMean], style: dict[str, Any], *, is_numeric: bool
) -> None:
    def plot(places: list[float], heights: list[float], **look: Any) -> None:
        points = (places, heights) if is_numeric else (heights, places)
        (line,) = axes.plot(*points, markersize=5, **look)
        line.set_transform(axes.transData + dodge)  # After plotting, so that the axes still fit it.

    dodge = ScaledTranslation(style.pop("dodge") / 72, 0, axes.figure.dpi_scale_trans)
    means = [one.mean for one in estimates.values()]
    plot(list(estimates), means, linestyle="-" if is_numeric else "", **style)
    for place, one in estimates.items():
        if one.interval:
            cap = "_" if is_numeric else "|"
            plot([place, place], list(one.interval), color=style["color"], marker=cap)
        if one.is_lower_bound:
            plot([place], [one.mean], **style | {"label": None, "markerfacecolor": "white"})
