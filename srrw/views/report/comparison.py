"""Groups of runs side by side. Each group has a label, and one run folder or more."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from srrw.errors import InputError, counted
from srrw.results.ledger.counters import ENDINGS, GAINS
from srrw.results.runlog.folder import RunResults
from srrw.results.runlog.summarising.summary import Summary
from srrw.views.report import figures
from srrw.views.report.bands import (
    AXIS_LABELS,
    Against,
    Band,
    band_of_runs,
    measurement_band,
    population_band,
    unit_of,
)
from srrw.views.report.figures import Chart
from srrw.views.report.run_figures import finish_curve, finish_path, shade_faults
from srrw.views.report.terminal import keys_text

MAX_GROUPS = len(figures.COLOURS)

Group = Sequence[RunResults]

_SUMMED = ("runs", *GAINS, *ENDINGS, "final_population", "bytes_moved")


class Groups:
    def __init__(self, groups: Mapping[str, Group]) -> None:
        if not 0 < len(groups) <= MAX_GROUPS or not all(groups.values()):
            raise InputError(
                f"a comparison takes 1 to {MAX_GROUPS} labels, each with a run or more. "
                "For more, use `srrw sweep`."
            )
        self.groups = groups

    @property
    def measured_names(self) -> list[str]:
        runs = (run for group in self.groups.values() for run in group)
        return sorted({name for run in runs for name in run.audit.curves.by_name})

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each group. Counts are sums, and the rest are pooled over its runs."""
        return [
            {"label": label} | _numbers([run.summary for run in group])
            for label, group in self.groups.items()
        ]

    def population(self, width: float = figures.WIDE) -> Chart:
        figure, axes = figures.new_figure("step", "tokens", width, 3.8 if width > 6 else 4.4)
        figures.shade_corridor(axes, self._common_corridor, "y")
        self._draw_bands(figure, "step", lambda group: list(map(population_band, group)))
        summaries = [run.summary for group in self.groups.values() for run in group]
        faults = {tuple((one.kind, one.at, one.end) for one in own.recoveries) for own in summaries}
        if len(faults) == 1:
            shade_faults(axes, summaries[0], "black")
        finish_path(figure, width)
        return figure

    def measurement(self, name: str, against: Against = "step") -> Chart:
        def bands(group: Group) -> list[Band]:
            having = (run for run in group if name in run.audit.curves.by_name)
            return [measurement_band(run, name, against) for run in having]

        if name not in self.measured_names:
            measurement_band(next(iter(self.groups.values()))[0], name, against)  # It raises.
        figure, _ = figures.new_figure(AXIS_LABELS[against], figures.plain(name, 50), height=4.2)
        self._draw_bands(figure, against, bands)
        finish_curve(figure, against)
        return figure

    def distribution(self) -> Chart:
        figure, axes = figures.new_figure("tokens", "share of steps", height=3.8)
        figures.shade_corridor(axes, self._common_corridor, "x")
        rows: list[Sequence[object]] = [["label", "tokens", "share of steps"]]
        for label, group, look in self._with_looks():
            shares = _pooled_shares([run.summary for run in group])
            every = 1 + len(shares) // 40
            axes.plot(
                list(shares),
                list(shares.values()),
                markevery=every,
                label=figures.legend_entry(label),
                **look,
            )
            rows += ([label, *point] for point in shares.items())
        figure.rows = rows
        figures.whole_numbers(axes, "x")
        figures.add_legend(figure)
        return figure

    @property
    def _common_corridor(self) -> tuple[int, int] | None:
        corridors = {run.summary.corridor for group in self.groups.values() for run in group}
        return corridors.pop() if len(corridors) == 1 else None

    def _with_looks(self) -> Iterator[tuple[str, Group, dict[str, Any]]]:
        looks = zip(figures.COLOURS, figures.MARKERS, strict=True)
        for (label, group), (colour, marker) in zip(self.groups.items(), looks, strict=False):
            yield label, group, {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1}

    def _draw_bands(
        self, figure: Chart, against: Against, bands_of: Callable[[Group], list[Band]]
    ) -> None:
        """Draw each group's band.

        Once some runs have ended, the mean is of the rest, and dotted.
        """
        axes, spreads, has_dots = figure.axes[0], dict[str, None](), False
        rows: list[Sequence[object]] = [["label", against, *Band.COLUMNS]]
        pooled = [
            (label, band_of_runs(bands), look)
            for label, group, look in self._with_looks()
            if (bands := bands_of(group))
        ]
        unit = unit_of(band for _, band, _ in pooled)
        axes.set_ylabel(unit.label(axes.get_ylabel()))
        for label, exact, look in pooled:
            band = exact.counted_in(unit)
            runs = int(band.runs.max(initial=1))
            if band.spread:
                axes.fill_between(*band.thinned(), color=look["color"], alpha=0.18, linewidth=0)
                spreads[band.spread] = None
            whole = np.where(band.runs == runs, band.mean, np.nan)
            text = f"{figures.legend_entry(label)} ({counted(runs, 'run')})"
            axes.plot(band.x, whole, markevery=1 + len(whole) // 10, label=text, **look)
            if ((band.runs > 0) & (band.runs < runs)).any():
                axes.plot(band.x, band.mean, ":", color=look["color"], linewidth=1)
                has_dots = True
            rows += ([label, *row] for row in exact.rows())
        notes = [f"Means; shaded: {', or '.join(spreads)}"] * bool(spreads)
        notes += ["dotted: of fewer runs"] * has_dots
        axes.set_title("; ".join(notes), fontsize=9, wrap=True)
        figure.rows = rows


def _numbers(summaries: list[Summary]) -> dict[str, Any]:
    def common(values: list[Any]) -> Any:
        return values[0] if all(value == values[0] for value in values) else "differs"

    shares, verdicts = _pooled_shares(summaries), Counter(one.verdict for one in summaries)
    mean = sum(z * share for z, share in shares.items()) if shares else None
    counted_steps = sum(one.counted_steps for one in summaries if one.in_corridor is not None)
    warm_steps = sum(one.warm_steps for one in summaries if one.share_inside is not None)
    inside = sum((one.in_corridor or 0) * one.counted_steps for one in summaries)
    row = {
        "policy": common([keys_text(one.policy) if one.policy else None for one in summaries]),
        "verdict": ", ".join(
            f"{count} {verdict}" if len(summaries) > 1 else verdict
            for verdict, count in verdicts.items()
        ),
        "corridor": common([one.corridor and list(one.corridor) for one in summaries]),
        "steps": common([one.steps for one in summaries]),
        "share_inside": inside / warm_steps if warm_steps else None,
        "counted_steps": counted_steps,
        "in_corridor": inside / counted_steps if counted_steps else None,
        "mean_population": mean,
        "sd_population": None
        if mean is None
        else sum((z - mean) ** 2 * share for z, share in shares.items()) ** 0.5,
    }
    return row | {key: sum(getattr(one, key) for one in summaries) for key in _SUMMED}


def _pooled_shares(summaries: list[Summary]) -> dict[int, float]:
    """Return the share of steps at each population, over all folders.

    A folder weighs as many steps as it has after its warm-up.
    """
    steps: dict[int, float] = defaultdict(float)
    for one in summaries:
        for z, share in one.population_share.items():
            steps[z] += share * one.warm_steps
    total = sum(steps.values())
    return {z: steps[z] / total for z in sorted(steps) if total}
