"""The kinds of panel that recur in the paper's experiments."""

import math

from srrw.model.fields import inner_band
from srrw.paper.parameters import CORRIDOR, DELETIONS, INSERTIONS
from srrw.results.runlog.records import Paths
from srrw.results.runlog.summarising.recoveries import Recovery
from srrw.views.report.panels import Panel, Series


def paths_panel(title: str, paths: dict[str, Paths], first: int = 0) -> Panel:
    series = [
        Series(name, list(range(first, len(one.mean))), one.mean[first:])
        for name, one in paths.items()
    ]
    return Panel(title, "step", "mean tokens", series, corridor=CORRIDOR, corridor_on="y")


def recovery_panels(
    theory: dict[int, float | None], found: dict[int, Recovery], name: str
) -> list[Panel]:
    """Return three panels: theory by size of shock, observation against theory, and their ratio."""
    low, high = inner_band(CORRIDOR)
    sized, observed, ratios = [], [], []
    for label, targets in (("deletions", DELETIONS[::-1]), ("insertions", INSERTIONS)):
        sizes = [low / to if to < low else to / high for to in targets]
        expected, steps = (
            [theory[to] or math.nan for to in targets],
            [found[to].band_steps for to in targets],
        )
        sized.append(Series(label, sizes, expected))
        observed.append(Series(label, expected, steps))
        ratios.append(
            Series(
                label,
                sizes,
                [
                    None if seen is None else seen / due
                    for seen, due in zip(steps, expected, strict=True)
                ],
            )
        )
    size = "shock ratio, against the inner band's edge"
    return [
        Panel(f"The {name}", size, "steps", sized),
        Panel(
            f"Recovery against its {name}",
            f"{name}, in steps",
            "observed steps",
            observed,
            diagonal=True,
        ),
        Panel(f"Observed over {name}", size, "ratio", ratios, level=1),
    ]
