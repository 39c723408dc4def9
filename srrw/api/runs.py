"""A run, as the API returns it, and reading one from its folder."""

import dataclasses
import functools
import gzip
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from node_daemon.core.node import Carried
from srrw.api import views
from srrw.api.errors import own_errors
from srrw.api.records import Summary
from srrw.api.waiting import certified_for_run, told
from srrw.engines.monitor.progress import Meter
from srrw.engines.simulator.history import (
    has_only_totals,
    history_of,
    load_policy,
    stored_model,
)
from srrw.engines.simulator.simulation import populations
from srrw.errors import InputError, RunError, suggest
from srrw.model.graphs.graph import Floats
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.files import load
from srrw.results.analysis.measurements import Row, rows_of
from srrw.results.history.lives import COLUMNS, History
from srrw.results.runlog.folder import RunResults, examine, finish_run
from srrw.results.runlog.kept import kept_payloads
from srrw.results.runlog.log import LOG_NAME

if TYPE_CHECKING:
    from srrw.views.report.bands import Against
    from srrw.views.report.figures import Chart

Folder = str | os.PathLike[str]

MAX_PATH_STEPS = 500_000_000
"""Of all runs together, at eight bytes each."""
MAX_PACKED_BYTES = 256 << 20
NOT_REPEATED = "the runs do not repeat, so the policy has changed or is not seeded."


class _PayloadFiles(Mapping[int, bytes]):
    def __init__(self, paths: dict[int, Path]) -> None:
        self._paths = paths

    def __getitem__(self, token: int) -> bytes:
        return self._paths[token].read_bytes()

    def __iter__(self) -> Iterator[int]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """A run holds the `summary` of one or more runs of a scenario, and their populations."""

    summary: Summary
    population: Floats
    """At each step of the first run; NaN where it is unknown."""
    mean_population: Floats | None
    """With several runs: rows of step, mean, and the 5%, 50% and 95% quantiles."""
    folder: Path | None
    measurements: list[dict[str, Any]] = dataclasses.field(repr=False, default_factory=list)
    """The rows of `measurements.csv`."""
    payloads: Mapping[int, bytes] = dataclasses.field(repr=False, default_factory=dict)
    """With `payload.keep`, the last of each token that was alive at the end."""
    _results: RunResults = dataclasses.field(kw_only=True, repr=False)
    _certified: CertifiedScenario | None = dataclasses.field(repr=False, default=None)
    _packed_log: bytes | None = dataclasses.field(repr=False, default=None, kw_only=True)
    """Of a run without a folder."""

    @property
    def notes(self) -> list[str]:
        """List the summary's notes, with what was changed or assumed in reading the graph."""
        return self.summary.notes

    @functools.cached_property
    def populations(self) -> Floats:
        """Return a row for each run. A log has only the first, so they are simulated again."""
        if self.summary.runs == 1:
            return self.population[None]
        check_size(self.summary.runs, self._results.audit.header.spec.steps)
        with own_errors():
            certified = self._certified or certified_for_run(load(str(self.folder)))
            with told(Meter("simulating again: run", self.summary.runs)) as meter:
                paths = populations(certified, self.summary.runs, meter)
        if not np.array_equal(paths[0, : len(self.population)], self.population, equal_nan=True):
            raise RunError(NOT_REPEATED)
        return paths

    @functools.cached_property
    def history(self) -> list[dict[str, Any]]:
        """Return the rows of `tokens.csv`, with the life of each token of the first run."""
        return [dict(zip(COLUMNS, row, strict=True)) for row in self._history.rows()]

    @property
    def history_notes(self) -> list[str]:
        """List what a gap or a rotated log hides from `history`."""
        return self._history.notes

    @functools.cached_property
    def _history(self) -> History:
        with own_errors(), tempfile.TemporaryDirectory() as scratch:
            folder, results = self.folder or Path(scratch), self._results
            if self._packed_log:
                (folder / f"{LOG_NAME}.gz").write_bytes(self._packed_log)
            elif self.folder is None:
                raise InputError("the log was too large to keep for a history. Give out=FOLDER.")
            if self._certified or not has_only_totals(results):
                return history_of(
                    folder, results, self._certified.model if self._certified else None
                )
            model = stored_model(folder)
            load_policy(results, model)
            return history_of(folder, results, model)

    def to_pandas(self, table: str = "population") -> Any:
        """Return "population", with a row for each run and step, "measurements" or "history"."""
        if table == "history":
            frame = views.data_frame(self.history, COLUMNS)
            for key in ("parent", "ended"):  # As floats, ids would lose digits.
                frame[key] = np.array([row[key] for row in self.history], object)
                frame[key] = frame[key].astype("Int64")
            return frame
        if table == "measurements":
            return views.data_frame(self.measurements, Row._fields)
        if table != "population":
            tables = ["population", "measurements", "history"]
            raise InputError(f"there is no table {table!r}. {suggest(table, tables)}")
        runs, steps = np.indices(self.populations.shape).reshape(2, -1)
        return views.data_frame(
            {"run": runs, "step": steps, "population": self.populations.ravel()}
        )

    def plot(self, name: str | None = None, *, against: "Against" = "step") -> "Chart":
        """Draw the population, its "distribution" or "drift", or the measurement of that name."""
        from srrw.views.report import figures, run_figures

        check_axis(against, self.summary.bytes_moved)
        if name not in self._results.audit.curves.by_name:
            if name in (None, "population"):
                return run_figures.population(self._results, figures.WIDE)
            if name in ("distribution", "drift"):
                chart: Chart = getattr(run_figures, name)(self._results)
                return chart
            raise no_plot(name, ["distribution", "drift", *self._results.audit.curves.by_name])
        return run_figures.measurement(self._results, str(name), against)

    def __str__(self) -> str:
        return str(self.summary)

    def _repr_html_(self) -> str:
        return views.html_of(self.summary) + views.image(self.plot())


def read_run(
    folder: Path,
    certified: CertifiedScenario | None = None,
    *,
    is_kept: bool = True,
    finishes: bool = False,
) -> Run:
    """Read a run folder. Unless it `is_kept`, the result holds all that it needs from it.

    If it `finishes` the run, it also writes the files that follow from the log.
    """
    cells: list[float] = []
    rows: list[dict[str, Any]] = []

    def collect(lines: str) -> None:
        if not lines.startswith("step"):
            cells.extend(
                map(float, lines.replace(",\n", ",nan\n").replace(",", "\n").split()[1::2])
            )

    def measure(step: int, carried: list[Carried]) -> None:
        rows.extend(row._asdict() for row in rows_of(step, carried))

    read, means = finish_run if finishes else examine, None
    with told(Meter("reading the log: step")) as meter:
        results = read(folder, meter, collect, measure)
    if paths := results.audit.paths:
        means = np.array(
            [np.arange(len(paths.mean)) * paths.stride, paths.mean, *paths.quantiles], dtype=float
        ).T
    files = _PayloadFiles(kept_payloads(folder.absolute()))
    kept, payloads = (folder, files) if is_kept else (None, dict(files))
    path, log = np.array(cells), folder / LOG_NAME
    is_packed = not is_kept and log.stat().st_size <= MAX_PACKED_BYTES
    packed = gzip.compress(log.read_bytes(), 1) if is_packed else None
    return Run(
        Summary._of(results.summary),
        path,
        means,
        kept,
        rows,
        payloads,
        certified,
        _results=results,
        _packed_log=packed,
    )


def no_plot(name: object, others: list[str]) -> InputError:
    fix = suggest(str(name), ["population", *others])
    return InputError(f"there is no plot or measurement {name!r}. {fix}")


def check_axis(against: str, bytes_moved: int) -> None:
    if against == "bytes" and not bytes_moved:
        raise InputError('no payload was sent, so plot against="step".')
    if against not in ("step", "bytes"):
        raise InputError(f'against takes "step" or "bytes", not {against!r}.')


def check_size(runs: int, steps: int) -> None:
    if runs * steps > MAX_PATH_STEPS:
        raise InputError(f"all paths together have over {MAX_PATH_STEPS:,} steps. Make fewer runs.")
