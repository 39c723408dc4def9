"""`srrw sweep`: a grid of scenarios, some runs of each, and a row for every run."""

import contextlib
import functools
import hashlib
import itertools
import json
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple

import msgspec
from msgspec import Struct

from broker_config.files import write_whole
from srrw.engines import executors
from srrw.errors import InputError, writing_to
from srrw.model.scenario.code import inline, user_modules
from srrw.model.scenario.code.user_code import code_digest, references, search_path
from srrw.model.scenario.files import Source, to_toml
from srrw.model.scenario.model import Model
from srrw.model.scenario.overrides import Assignment, has_key, parse_value, split_assignment
from srrw.results.csv_files import csv_text
from srrw.results.runlog.folder import as_json, claim, make_folder
from srrw.studies.sweeps.rows import LABEL, Cell, Row
from srrw.studies.tasks import Inputs, Parcel, Task, perform

MAX_ROWS = 1_000_000
MAX_CELLS = 100_000
STEPS_PER_TASK = 200_000
MANIFEST, JOURNAL, RESULTS = "sweep.json", "rows.jsonl", "results.csv"
_INPUTS = "inputs digest"


class Axis(NamedTuple):
    key: str
    path: list[str]
    values: list[Any]
    labels: Sequence[str] = ()
    """What to call each value in tables and figures. They change no run and no seed."""

    def labelled(self, labels: Sequence[str]) -> "Axis":
        if len(labels) != len(self.values) or len({*labels} - {""}) < len(labels):
            raise InputError(
                f"{self.key} has {len(self.values)} values. Give each a label, and no two the same."
            )
        return self._replace(labels=labels)

    @classmethod
    def parse(cls, text: str) -> "Axis":
        path, _ = split_assignment(text)
        key, _, listed = text.partition("=")
        values = parse_value(f"[{listed}]")
        if not isinstance(values, list):
            values = [parse_value(value.strip()) for value in listed.split(",")]
        if not values or "" in values or len(set(map(repr, values))) < len(values):
            raise InputError(
                f"--vary {key} needs different values, as in --vary policy.fork_age=6,12,24."
            )
        return cls(key.strip(), path, values)


class Manifest(Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    scenario_digest: str
    vary: dict[str, list[str]]
    emulate: bool


class Grid:
    def __init__(self, source: Source, axes: Sequence[Axis], runs: int, *, emulate: bool) -> None:
        if any(axis.path == ["seed"] for axis in axes):
            raise InputError("every run has a seed of its own already. Use --runs, and --seed.")
        self.axes, self.runs = axes, runs
        self._source, self.emulate = source, emulate
        count = math.prod(len(axis.values) for axis in axes)
        if count > MAX_CELLS or count * runs > MAX_ROWS:
            raise InputError(
                f"a sweep has at most {MAX_CELLS:,} cells and {MAX_ROWS:,} runs. Split it."
            )
        if len({tuple(axis.path) for axis in axes}) < len(axes):
            raise InputError("a key is varied twice. Give all its values in one --vary.")
        self.cells = list(itertools.product(*(axis.values for axis in axes)))
        self._varied = {axis.path[0] for axis in axes}
        self._first: Model | None = None
        self._inputs: dict[int, str] = {}
        self._named: dict[object, tuple[Inputs, bytes]] = {}
        # A cell that fails gets an error in its rows. If all cells fail, the command is refused.
        problems = map(self.model, range(len(self.cells)))
        first = next(problems)
        usable = next(
            (one for one in itertools.chain([first], problems) if isinstance(one, Model)), None
        )
        if usable is None:
            raise InputError(str(first))
        self._refuse_unused_settings()
        self._first = usable
        inputs = to_toml(usable.self_contained()).encode() + usable.first_payload
        self._digest = hashlib.sha256(inputs).hexdigest()

    def run(
        self,
        out: Path | None,
        executor_context: executors.ExecutorContext,
        stop: threading.Event,
        progress: Callable[[int], None],
    ) -> tuple[Path, list[Row]]:
        """Run the sweep, and return its folder and its rows.

        It goes on where an earlier, interrupted call with the same arguments stopped.
        """
        folder = self._open(out)
        # New processes inherit the path, which must not lead to an earlier scenario's modules.
        with user_modules.importing([], search_path(next(self.models()))):
            pass
        with writing_to(folder), (folder / JOURNAL).open("a+b") as journal:
            if not claim(journal.fileno()):
                raise InputError(f"another sweep is writing to {folder}. Wait for it.")
            rows = _finished_rows(journal)
            if any(run >= self.runs for _, run in rows):
                raise InputError(
                    f"{folder} has more than {self.runs} runs a cell. Raise --runs, "
                    "or give another --out."
                )
            self._refuse_changed_inputs(folder, rows.values())
            with executor_context as workers:
                for batch in executors.results(workers, perform, self._tasks(rows), stop):
                    lines = (row | {_INPUTS: self._inputs[row["cell"]]} for row in batch)
                    journal.write(b"".join(msgspec.json.encode(line) + b"\n" for line in lines))
                    journal.flush()
                    rows |= {(row["cell"], row["run"]): row for row in batch}
                    progress(len(rows))
        heads = functools.cache(lambda cell: self._settings(cell) | self._labels(cell))
        table = [heads(cell) | row for (cell, _), row in sorted(rows.items())]
        with writing_to(folder):
            _write_csv(folder / RESULTS, table)
        return folder, table

    def models(self) -> Iterator[Model]:
        """Yield the models of the cells that are valid."""
        return (one for one in map(self.model, range(len(self.cells))) if isinstance(one, Model))

    def _open(self, out: Path | None) -> Path:
        vary = {
            axis.key: [json.dumps(value, default=str) for value in axis.values]
            for axis in self.axes
        }
        manifest = as_json(Manifest(scenario_digest=self._digest, vary=vary, emulate=self.emulate))
        if out and (out / MANIFEST).is_file():
            if (stored := (out / MANIFEST).read_bytes()) != manifest:
                _refuse_newer(stored, out)
                raise InputError(f"{out} holds a sweep of something else. Give another --out.")
            return out
        folder = make_folder(out, f"sweep-{Path(self._source.name).stem}")
        with writing_to(folder):
            write_whole(folder / MANIFEST, manifest)
        return folder

    def _refuse_changed_inputs(self, folder: Path, finished: Iterable[Row]) -> None:
        """Refuse to go on if the user's code or files have changed since the finished rows ran.

        It takes the digests out of the rows. Those from version 0.1 have none.
        """
        for cell, inputs in {(row["cell"], row.pop(_INPUTS, None)) for row in finished}:
            model = self.model(cell) if inputs else None
            if not isinstance(model, Model):
                continue
            if not all(map(inline.is_sendable, references(model))):
                raise InputError(
                    f"{folder} has runs of code that uses objects of your program, which may "
                    "have changed since. Give another --out."
                )
            if self._inputs_of(cell, model) != inputs:
                raise InputError(
                    f"{folder} has runs from before a change to your code, or to a file that the "
                    "scenario names. Undo the change, or give another --out."
                )

    def _inputs_of(self, cell: int, model: Model) -> str:
        if cell not in self._inputs:
            digest = hashlib.sha256(to_toml(model.self_contained()).encode())
            digest.update(self._named_by(model)[1])
            with contextlib.suppress(InputError):  # The cell's runs fail, and say why.
                digest.update(model.first_payload)
            self._inputs[cell] = digest.hexdigest()[:16]
        return self._inputs[cell]

    def _named_by(self, model: Model) -> tuple[Inputs, bytes]:
        """Return the inputs that workers must have, and the digest of that code for the rows."""
        key = (*references(model), model.scenario.tokens.payload_file)
        if key not in self._named:
            # In this order, an edit between the two makes the workers refuse.
            self._named[key] = Inputs.of(model), code_digest(model)
        return self._named[key]

    def _settings(self, cell: int) -> Row:
        return {axis.key: value for axis, value in zip(self.axes, self.cells[cell], strict=True)}

    def _labels(self, cell: int) -> Row:
        pairs = zip(self.axes, self.cells[cell], strict=True)
        return {
            f"{axis.key}{LABEL}": axis.labels[[*map(repr, axis.values)].index(repr(value))]
            for axis, value in pairs
            if axis.labels
        }

    def _refuse_unused_settings(self) -> None:
        """Refuse a `--set` that no cell uses. A cell drops the keys that its own policy lacks."""
        for keys in self._source.set_keys:
            sources = (self._source.changed(self._assignments(n)) for n in range(len(self.cells)))
            if not any(has_key(source.document, keys) for source in sources):
                raise InputError(
                    f"--set {'.'.join(keys)} applies to no cell of this sweep. Check its "
                    "spelling, put it among the varied values, or leave it out."
                )

    def _assignments(self, cell: int) -> list[Assignment]:
        return [(axis.path, value) for axis, value in zip(self.axes, self.cells[cell], strict=True)]

    def model(self, cell: int) -> Model | InputError:
        graph = self._first.graph if self._first and not self._varied & {"graph", "links"} else None
        if (
            graph and graph.tracks and "steps" in self._varied
        ):  # A movement may be as long as the run.
            graph = None
        try:
            return self._source.changed(self._assignments(cell)).model(graph)
        except InputError as error:
            return error

    def _tasks(self, rows: dict[tuple[int, int], Row]) -> Iterator[Task[Row, Row]]:
        for cell in range(len(self.cells)):
            runs = [run for run in range(self.runs) if (cell, run) not in rows]
            if not runs:
                continue
            if isinstance(model := self.model(cell), InputError):
                rows |= {
                    (cell, run): {"cell": cell, "run": run, "error": str(model)} for run in runs
                }
                continue
            self._inputs_of(cell, model)
            parcel, settings = Parcel.of(model, self._named_by(model)[0]), self._settings(cell)
            size = (
                1
                if self.emulate
                else min(max(1, STEPS_PER_TASK // model.scenario.steps), math.ceil(self.runs / 8))
            )
            for start in range(0, len(runs), size):
                begun = [
                    {"cell": cell, "run": run, "seed": seed_of(model.scenario.seed, settings, run)}
                    for run in runs[start : start + size]
                ]
                yield Task(parcel, partial(Cell, emulate=self.emulate), begun)


def seed_of(base: int, settings: Row, run: int) -> int:
    """Derive a run's seed from its cell's values, not from the cell's place in the grid.

    It has 48 bits, which spreadsheets keep exactly.
    """
    text = json.dumps([base, settings, run], sort_keys=True, default=str)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6])


def _refuse_newer(manifest: bytes, folder: Path) -> None:
    with contextlib.suppress(msgspec.DecodeError):
        version = msgspec.json.decode(manifest, type=dict).get("version")
        if isinstance(version, int) and version > 1:
            raise InputError(f"{folder} holds a sweep in format {version}. Upgrade srrw.")


def _finished_rows(journal: BinaryIO) -> dict[tuple[int, int], Row]:
    """Read the rows of finished runs from the journal, by cell and run.

    Runs that failed are left out, to be tried again. So is one whose line a kill cut short.
    """
    rows, line = {}, b"\n"
    journal.seek(0)
    for line in journal:
        try:
            row = msgspec.json.decode(line, type=Row)
            if "error" not in row:
                rows[int(row["cell"]), int(row["run"])] = row
        except (msgspec.DecodeError, ValueError, KeyError, TypeError):
            continue
    journal.write(b"" if line.endswith(b"\n") else b"\n")
    return rows


def _write_csv(path: Path, rows: list[Row]) -> None:
    columns = dict.fromkeys(key for row in rows for key in row if key not in ("cell", "error")) | {
        "error": None
    }
    cells = ([row.get(column) for column in columns] for row in rows)
    path.write_text(csv_text(itertools.chain([columns], cells)), encoding="utf-8", newline="")
