"""A sweep's table for the terminal, with a line for each cell."""

import math
import sys
from collections.abc import Sequence
from itertools import groupby, islice

from srrw.views.report.sweeps.measures import RECOVERY_TIMES, CellMean, Measure, Row, measures_of
from srrw.views.report.sweeps.values import short_text
from srrw.views.report.terminal import table

MAX_CELLS_SHOWN = 30
_SHORT, _LONG = 1e-4, 1e15
"""Numbers outside these are written with an exponent."""


def cell_rows(rows: Sequence[Row], keys: Sequence[str]) -> list[list[str]]:
    """Return a heading, and for each of the first cells its varied values and its numbers."""
    cells = (list(runs) for _, runs in groupby(rows, lambda row: row["cell"]))
    measures = measures_of(rows)
    return [
        [*keys, "corridor", "held", *(measure.label for measure in measures)],
        *(
            [short_text(runs[0], key) for key in keys]
            + [_corridor(runs), _held(runs), *(_cell(one, runs) for one in measures)]
            for runs in islice(cells, MAX_CELLS_SHOWN)
        ),
    ]


def cell_table(rows: Sequence[Row], keys: Sequence[str]) -> list[str]:
    """Return the table's lines. The varied values come last, since a whole policy is long."""
    both = cell_rows(rows, keys)
    values, numbers = [row[: len(keys)] for row in both], [row[len(keys) :] for row in both]
    widths = [max(map(len, column)) for column in zip(*values, strict=True)]
    lines = [
        "  ".join([line, *map(str.ljust, texts, widths)]).rstrip()
        for line, texts in zip(table(numbers), values, strict=True)
    ]
    if (more := len({row["cell"] for row in rows}) - MAX_CELLS_SHOWN) > 0:
        lines.append(f"and {more:,} more cells")
    legend = "Means over runs, with 95% confidence intervals."
    if any(measure.censored_by for measure in measures_of(rows)):
        legend += f"\n{RECOVERY_TIMES}."
    if any("≥" in line for row in numbers for line in row):
        legend += "\n≥: a run ended before it had recovered, or settled."
    if any(" in " in line for row in numbers[1:] for line in row):
        legend += '\n"in N": only so many runs had a fault that ended.'
    return [*lines, *legend.splitlines()]


def _corridor(runs: Sequence[Row]) -> str:
    judged = (run for run in runs if run.get("corridor_low") is not None)
    return next((f"[{run['corridor_low']}, {run['corridor_high']}]" for run in judged), "-")


def _held(runs: Sequence[Row]) -> str:
    verdicts = [run.get("verdict") for run in runs]
    judged = verdicts.count("held") + verdicts.count("violated")
    return f"{verdicts.count('held')} of {judged}" if judged else "no verdict"


def _cell(measure: Measure, runs: Sequence[Row]) -> str:
    count, finished = len(measure.values(runs)), sum("error" not in run for run in runs)
    is_partial = measure.censored_by is not None and 0 < count < finished
    return _text(measure.estimate(runs)) + f" in {count:,}" * is_partial


def _text(estimate: CellMean | None) -> str:
    """Format an estimate with the digits that its interval's width supports."""
    if estimate is None:
        return "-"
    mean = estimate.mean
    text = f"{mean:,.0f}" if 1000 <= mean < _LONG else f"{mean:,.4g}"
    if estimate.interval:
        low, high = estimate.interval
        form = _form(min(max(-low, high), sys.float_info.max), min(high - low, sys.float_info.max))
        text = f"{mean:{form}} ({low:{form}} to {high:{form}})"
    return f"≥ {text}" if estimate.is_lower_bound else text


def _form(size: float, width: float) -> str:
    places = 1 - math.floor(math.log10(width or size))
    if _SHORT <= size < _LONG:
        return f",.{min(max(0, places), 6) if width else 6}f"
    return f".{min(max(1, places + math.floor(math.log10(size))), 6)}e"
