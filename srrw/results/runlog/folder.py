"""A run folder: making one, and deriving its files from its event log."""

import contextlib
import csv
import functools
import hashlib
import itertools
import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import msgspec
from msgspec.structs import replace

from node_daemon.core.node import Carried
from node_daemon.errors import DECODE_ERRORS
from srrw.errors import InputError, writing_to
from srrw.results.analysis.downsampling import DownsampledPath
from srrw.results.analysis.measurements import Row, rows_of
from srrw.results.csv_files import csv_text
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog.audit import Audit, OnBlock
from srrw.results.runlog.log import read_log
from srrw.results.runlog.records import QUANTILES
from srrw.results.runlog.summarising.summary import Summary

if TYPE_CHECKING:
    from srrw.results.analysis.blocks import Block
    from srrw.results.analysis.excursions import Excursions

SCENARIO, POPULATION, SUMMARY = "scenario.toml", "population.csv", "summary.json"
MEAN_POPULATION, MEASUREMENTS, REPORT = "mean_population.csv", "measurements.csv", "report.html"
INJECTED = "scenario-injected.toml"

OnCarried = Callable[[int, list[Carried]], None]


def refuse_if_used(folder: Path | None) -> None:
    try:
        used = (
            folder is not None
            and folder.exists()
            and (not folder.is_dir() or any(folder.iterdir()))
        )
    except OSError as error:
        raise InputError(f"cannot use {folder}: {error.strerror}. Give another --out.") from None
    if used:
        raise InputError(
            f"{folder} exists already, and srrw overwrites nothing. Give another --out."
        )


def make_folder(folder: Path | None, name: str) -> Path:
    """Make the folder asked for, which must be new or empty, or else a new one under `runs`."""
    refuse_if_used(folder)
    try:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
            return folder
        stem = re.sub(r"[^\w-]+", "-", Path(name).stem)[:60] + time.strftime("-%Y%m%d-%H%M%S")
        for attempt in itertools.count(1):
            folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
            folder.parent.mkdir(exist_ok=True)
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            return folder
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}. Give another --out.") from None
    raise AssertionError("there is always a next name")


def claim(descriptor: int) -> bool:
    """Lock an open file or folder, and return False if another process has.

    Without locks, as on Windows and on many clusters' file systems, the claim succeeds unchecked.
    """
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return not isinstance(error, BlockingIOError)
    return True


def replay(
    folder: Path,
    on_step: Callable[[StepTotals], None] = lambda step: None,
    on_block: OnBlock | None = None,
    *,
    last_file_only: bool = False,
) -> Audit:
    header, records = read_log(folder, last_file_only=last_file_only)
    audit = Audit(header, on_step, on_block)
    for record in records:
        audit.feed(record)
    return audit


@dataclass
class RunResults:
    summary: Summary
    audit: Audit
    path: DownsampledPath
    """The population, reduced for drawing."""
    digest: bytes
    """The SHA-256 of the `population.csv` that the log gives."""
    excursions: "Excursions | None" = None


def examine(
    folder: Path,
    progress: Callable[[int], object] = int,
    write: Callable[[str], object] = len,
    on_carried: OnCarried = lambda step, carried: None,
) -> RunResults:
    """Read the whole log. `write` gets the text of `population.csv`, some lines at a time."""
    from srrw.results.analysis.excursions import Excursions  # A monitor does without numpy.

    header, records = read_log(folder)
    path, digest, excursions = DownsampledPath(), hashlib.sha256(), Excursions(header.spec.corridor)

    def emit(text: str) -> None:
        digest.update(text.encode())
        write(text)

    def on_step(step: StepTotals) -> None:
        path.add(step)
        excursions.warmup = audit.tally.totals.warmup
        excursions.add(step)
        progress(step.step)
        emit(f"{step.step},{step.population if step.known else ''}\n")

    def on_block(block: "Block") -> None:
        from srrw.results.runlog.simulated_steps import csv_rows

        path.add_all(block.first, block.population)
        excursions.warmup = audit.tally.totals.warmup
        excursions.add_all(block.first, block.population)
        progress(block.first + len(block.population) - 1)
        emit(csv_rows(block.first, block.population))

    emit("step,population\n")
    audit = Audit(header, on_step, on_block)
    audit.on_carried = on_carried
    for record in records:
        audit.feed(record)
    return RunResults(audit.finish(), audit, path, digest.digest(), excursions)


def finish_run(
    folder: Path,
    progress: Callable[[int], object] = int,
    write: Callable[[str], object] = len,
    on_carried: OnCarried = lambda step, carried: None,
) -> RunResults:
    """Do what `examine` does, and write the files that follow from the log."""
    with writing_to(folder), contextlib.ExitStack() as files:

        @functools.cache
        def measurements() -> TextIO:
            file = (folder / MEASUREMENTS).open("w", encoding="utf-8", newline="")
            files.enter_context(file).write(csv_text([Row._fields]))
            return file

        def write_lines(lines: str) -> None:
            write(lines)
            population.write(lines)

        def write_rows(step: int, carried: list[Carried]) -> None:
            on_carried(step, carried)
            if rows := rows_of(step, carried):
                measurements().write(csv_text(rows))

        population = files.enter_context((folder / POPULATION).open("w", encoding="ascii"))
        results = examine(folder, progress, write_lines, write_rows)
        files.close()
        write_injected(folder, results.audit)
        (folder / SUMMARY).write_bytes(as_json(results.summary))
        if paths := results.audit.paths:
            with (folder / MEAN_POPULATION).open("w", newline="") as file:
                table = csv.writer(file, lineterminator="\n")
                table.writerow(
                    ["step", "mean", *(f"q{round(100 * share):02}" for share in QUANTILES)]
                )
                table.writerows(
                    zip(
                        itertools.count(0, paths.stride), paths.mean, *paths.quantiles, strict=False
                    )
                )
    return results


def write_injected(folder: Path, audit: Audit) -> str:
    """Write an emulation's scenario with the faults injected into it, if there were any.

    Return the name of the scenario that has all faults.
    """
    injected = [one for one in audit.incidents if one.is_injected]
    if not (injected and audit.header.engine == "emulator" and (folder / SCENARIO).is_file()):
        return SCENARIO
    from srrw.model.scenario.files import faults_toml

    faults = faults_toml(replace(one.fault, injected=one.number) for one in injected)
    (folder / INJECTED).write_bytes((folder / SCENARIO).read_bytes() + f"\n{faults}".encode())
    return INJECTED


def differing_files(folder: Path, results: RunResults) -> list[str]:
    """Return the names of the stored files that disagree with the log."""
    differing = []
    if (folder / POPULATION).is_file():
        with (folder / POPULATION).open("rb") as file:
            if hashlib.file_digest(file, "sha256").digest() != results.digest:
                differing.append(POPULATION)
    if (folder / SUMMARY).is_file() and not _agrees(folder / SUMMARY, results.summary):
        differing.append(SUMMARY)
    return differing


def as_json(value: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value), indent=2) + b"\n"


def _agrees(path: Path, summary: Summary) -> bool:
    """Say whether the stored summary agrees with the one rebuilt from the log.

    Later versions may add keys and reword sentences, so new keys, reasons and notes do not count.
    """
    rebuilt = msgspec.json.decode(msgspec.json.encode(summary))
    try:
        stored = msgspec.json.decode(path.read_bytes(), type=dict)
    except DECODE_ERRORS:
        return False
    return all(_same(rebuilt.get(key), stored[key]) for key in stored.keys() - {"reasons", "notes"})


def _same(rebuilt: object, stored: object) -> bool:
    """Say whether a rebuilt value matches a stored one, allowing for rounding.

    Versions of Python round a sum of floats differently, in the last digits.
    """
    if isinstance(rebuilt, float) and isinstance(stored, float):
        return math.isclose(rebuilt, stored, rel_tol=1e-9, abs_tol=1e-12)
    if isinstance(rebuilt, dict) and isinstance(stored, dict):
        return all(_same(rebuilt.get(key), value) for key, value in stored.items())
    if isinstance(rebuilt, list) and isinstance(stored, list):
        return len(rebuilt) == len(stored) and all(map(_same, rebuilt, stored))
    return rebuilt == stored
