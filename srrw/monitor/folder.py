"""A run folder: making one, and deriving its files from its event log."""

import hashlib
import itertools
import platform
import re
import sys
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import msgspec

from srrw import __version__
from srrw.errors import InputError
from srrw.monitor.audit import Audit
from srrw.monitor.log import EventLog, read_log
from srrw.monitor.records import VERSION, Engine, Header
from srrw.monitor.steps import StepTotals
from srrw.monitor.summary import Summary
from srrw.plan.terms import Terms

SCENARIO, POPULATION, SUMMARY = "scenario.toml", "population.csv", "summary.json"
_POPULATION_HEADER = "step,population\n"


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
    """The folder asked for, which must be new or empty, or else a new one under `runs`."""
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


def start_run(
    folder: Path | None,
    scenario_toml: str,
    terms: Terms,
    engine: Engine,
    runs: int = 1,
    *,
    endless: bool = False,
) -> Path:
    """Makes the folder, with its scenario and the header of its log."""
    folder = make_folder(folder, terms.scenario)
    try:
        # Exclusive, so that of two runs that race for an empty folder only one gets it.
        with (folder / SCENARIO).open("x", encoding="utf-8") as file:
            file.write(scenario_toml)
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Give another --out."
        ) from None
    software = {"srrw": __version__, "python": platform.python_version()}
    software |= {name: metadata.version(name) for name in ("numpy", "scipy", "networkx", "aiomqtt")}
    with EventLog(folder) as log:
        log.write(Header(VERSION, engine, terms, software, ["srrw", *sys.argv[1:]], runs, endless))
    return folder


def replay(
    folder: Path,
    on_step: Callable[[StepTotals], None] = lambda step: None,
    *,
    last_file_only: bool = False,
) -> Audit:
    header, records = read_log(folder, last_file_only=last_file_only)
    audit = Audit(header, on_step)
    for record in records:
        audit.feed(record)
    return audit


def finish_run(folder: Path, on_step: Callable[[StepTotals], None] = lambda step: None) -> Summary:
    """Writes `population.csv` and `summary.json`."""
    with (folder / POPULATION).open("w", encoding="ascii") as file:
        file.write(_POPULATION_HEADER)

        def write(step: StepTotals) -> None:
            file.write(_row(step))
            on_step(step)

        summary = replay(folder, write).finish()
    (folder / SUMMARY).write_bytes(as_json(summary))
    return summary


def check_run(
    folder: Path, on_step: Callable[[StepTotals], None] = lambda step: None
) -> tuple[Summary, list[str]]:
    """Rebuilds the summary, writes nothing, and names the stored files that say otherwise."""
    digest = hashlib.sha256(_POPULATION_HEADER.encode())

    def note(step: StepTotals) -> None:
        digest.update(_row(step).encode())
        on_step(step)

    summary = replay(folder, note).finish()
    differing = []
    if (folder / POPULATION).is_file():
        with (folder / POPULATION).open("rb") as file:
            if hashlib.file_digest(file, "sha256").digest() != digest.digest():
                differing.append(POPULATION)
    if (folder / SUMMARY).is_file() and not _agrees(folder / SUMMARY, summary):
        differing.append(SUMMARY)
    return summary, differing


def as_json(value: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value), indent=2) + b"\n"


def _agrees(path: Path, summary: Summary) -> bool:
    """Later versions may add keys and reword sentences, so only stored numbers must match."""
    rebuilt = msgspec.json.decode(msgspec.json.encode(summary))
    try:
        stored = msgspec.json.decode(path.read_bytes(), type=dict)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return False
    return all(rebuilt.get(key) == stored[key] for key in stored.keys() - {"reasons", "notes"})


def _row(step: StepTotals) -> str:
    return f"{step.step},{step.population if step.known else ''}\n"
