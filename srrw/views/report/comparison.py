"""Groups of runs side by side. Each group has a label, and one run folder or more."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from srrw.errors import InputError, counted
from srrw.model.faults import adversary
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
from srrw.views.report.run_figures import finish_curve, finish_path, mark_faults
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
        notes, lanes = self._draw_corridors(axes, "y"), 1
        self._draw_bands(figure, "step", lambda group: list(map(population_band, group)))
        if _has_one(_faults_of(run) for group in self.groups.values() for run in group):
            mark_faults(axes, next(iter(self.groups.values()))[0], "black")
        else:
            lanes = len(self.groups)
            for lane, (_, group, look) in enumerate(self._with_looks()):
                mark_faults(axes, group[0], look["color"], lane, label=None)
            is_alike = all(_has_one(map(_faults_of, group)) for group in self.groups.values())
            whose = "label's" if is_alike else "label's first folder's"
            notes.append(f"faults differ: each {whose} are along the top")
        _add_notes(axes, notes)
        finish_path(figure, width, lanes)
        self._cut_off_explosions(axes, "y")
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
        _add_notes(axes, self._draw_corridors(axes, "x"))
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
        self._cut_off_explosions(axes, "x")
        figures.add_legend(figure)
        return figure

    def _cut_off_explosions(self, axes: Axes, along: figures.Direction) -> None:
        """End the axis near the other runs, which a run that passed its cap would flatten."""
        runs = [run for group in self.groups.values() for run in group]
        calm = [run for run in runs if run.audit.tally.totals.exploded_at is None]
        tops = [column.highest for run in calm for column in run.path.columns if column]
        if tops and len(calm) < len(runs):
            tops += (run.summary.corridor[1] for run in runs if run.summary.corridor)
            (axes.set_xlim if along == "x" else axes.set_ylim)(0, 2 * max(1, *tops))
            _add_notes(axes, ["a run that exploded leaves the figure"])

    def _draw_corridors(self, axes: Axes, along: figures.Direction) -> list[str]:
        """Shade the corridor if all have one, and else draw each label's edges and say so."""
        every = [run.summary.corridor for group in self.groups.values() for run in group]
        if _has_one(every):
            figures.shade_corridor(axes, every[0], along)
            return []
        line = axes.axvline if along == "x" else axes.axhline
        for place, (_, group, look) in enumerate(self._with_looks()):
            for edge in {edge for run in group for edge in run.summary.corridor or ()}:
                dashes = (4 * place, (4, 4 * len(self.groups) - 4 or 4))  # Equal edges take turns.
                line(edge, color=look["color"], linewidth=1, linestyle=dashes)
        return ["corridors differ: each label's is dashed"]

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
        _add_notes(axes, notes)
        figure.rows = rows


def _has_one(values: Iterable[Hashable]) -> bool:
    return len(set(values)) == 1


def _faults_of(run: RunResults) -> Hashable:
    return tuple(one.fault for one in run.audit.incidents if one.number != adversary.NUMBER)


def _add_notes(axes: Axes, notes: list[str]) -> None:
    width = 110 if axes.figure.bbox.width / axes.figure.dpi > 6 else 55
    text = "; ".join(filter(None, [axes.get_title().replace("\n", " "), *notes]))
    axes.set_title(textwrap.fill(text, width), fontsize=9)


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
