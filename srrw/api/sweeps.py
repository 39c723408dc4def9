"""A sweep, as the API returns it."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from srrw.api import views
from srrw.api.errors import in_keywords, own_errors
from srrw.api.runs import NOT_REPEATED, check_size
from srrw.api.waiting import certified_for_run, told
from srrw.engines.monitor.progress import Meter
from srrw.engines.simulator.simulation import populations
from srrw.errors import InputError, RunError
from srrw.model.graphs.graph import Floats
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.code import inline
from srrw.model.scenario.model import Model
from srrw.studies.sweeps import sweep as sweeping

if TYPE_CHECKING:
    from srrw.views.report.figures import Chart


class Sweep:
    """A sweep holds a row for each run of each combination of the varied keys.

    `rows` has them as dicts. Printed or plotted, it shows each combination's means with their 95%
    confidence intervals. `folder` is where its files are, if `out` was given.
    """

    def __init__(
        self, grid: sweeping.Grid, rows: list[dict[str, Any]], folder: Path | None
    ) -> None:
        self.folder = folder
        self._grid, self._keys = grid, [axis.key for axis in grid.axes]
        names: dict[str, list[str]] = {}
        self.rows: list[dict[str, Any]] = [
            row
            | {key: _shown(row[key], names) for key in self._keys}
            | ({"error": in_keywords(row["error"])} if "error" in row else {})
            for row in rows
        ]
        """One for each run, with the columns of `results.csv`."""

    @functools.cached_property
    def populations(self) -> list[Floats | None]:
        """Simulate each row's run again, and return its path, or None if it failed."""

        @functools.lru_cache(maxsize=1)
        def certified(cell: int) -> CertifiedScenario:
            model = self._grid.model(cell)
            assert isinstance(model, Model), "else its rows have an error"
            if model.scenario.slot_ms and self._grid.emulate:
                raise InputError("free mode over a broker does not repeat. Use `srrw.run`.")
            return certified_for_run(model)

        def path_of(row: dict[str, Any]) -> Floats:
            path: Floats = populations(certified(row["cell"]).with_seed(row["seed"]), 1)[0]
            if not _fits(path, row):
                raise RunError(NOT_REPEATED)
            return path

        check_size(1, sum(row.get("steps", 0) for row in self.rows))
        paths: list[Floats | None] = []
        with own_errors(), told(Meter("simulating again: run", len(self.rows))) as meter:
            for row in self.rows:
                meter(len(paths))
                paths.append(None if "error" in row else path_of(row))
        return paths

    def to_pandas(self) -> Any:
        return views.data_frame(self.rows)

    def plot(self) -> "Chart":
        from srrw.views.report.sweeps.figure import sweep_figure

        return sweep_figure(self.rows, self._keys)

    def __repr__(self) -> str:
        from srrw.views.report.sweeps.text import cell_table

        return "\n".join([*cell_table(self.rows, self._keys), *self._failures()])

    def _repr_html_(self) -> str:
        from srrw.views.report.sweeps.text import cell_rows

        return views.html_table(cell_rows(self.rows, self._keys), self._failures()) + views.image(
            self.plot()
        )

    def _failures(self) -> list[str]:
        failed = [row["error"] for row in self.rows if "error" in row]
        return [f"{len(failed):,} runs failed. The first: {failed[0]}"] if failed else []


def _shown(value: Any, names: dict[str, list[str]]) -> Any:
    """Return a varied value as a sweep's rows show it.

    A policy with only a name is that name, and code from the program goes by its own. `names`
    collects what goes by each, so that the second of one name becomes `Name #2`.
    """
    if isinstance(value, dict):
        shown = {key: _shown(item, names) for key, item in value.items()}
        return shown["name"] if list(shown) == ["name"] else shown
    if not isinstance(value, str):
        return value
    if value not in (alike := names.setdefault(name := inline.shown(value), [])):
        alike.append(value)
    return f"{name} #{place + 1}" if (place := alike.index(value)) else name


def _fits(path: Floats, row: dict[str, Any]) -> bool:
    """Say whether a path that was simulated again matches its row, as far as that can be told.

    Where every step after the warm-up was counted, the row has their mean.
    """
    if row["warmup"] is None or row["mean_population"] is None:
        return True
    warm = path[row["warmup"] : row["steps"]]
    return len(warm) != row["counted_steps"] or bool(
        np.isclose(warm.mean(), row["mean_population"])
    )
