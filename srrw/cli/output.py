"""What commands print. Results go to standard output, and all else to standard error."""

import contextlib
import json
import os
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

if TYPE_CHECKING:
    from srrw.engines.monitor.progress import Meter, OnPart
    from srrw.model.scenario.model import Model
    from srrw.results.runlog.folder import RunResults

EXIT_CODES = {"held": 0, "violated": 1, "inconclusive": 3}
_COLOURS = {0: "green", 1: "red", 3: "yellow"}
_PIPED_PROGRESS_EVERY_S = 5.0

_json_result: list[bytes] = []
"""It waits for the command's end, so that a late error can join it in one object."""


def printable(text: str) -> str:
    """Escape control codes, since names come from users' files and must not steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def width() -> int:
    return min(shutil.get_terminal_size((80, 24)).columns, 100)


def say(lines: Iterable[str]) -> None:
    for line in lines:
        typer.echo(printable(line))


def note(text: str) -> None:
    with contextlib.suppress(OSError):  # A full disk or a closed pipe must not end the work.
        print(printable(text), file=sys.stderr, flush=True)  # Through rich, while it shows a bar.


def wrapped(text: str, indent: int = 2) -> str:
    if not sys.stdout.isatty():
        return text
    return textwrap.fill(text, width(), subsequent_indent=" " * indent, break_on_hyphens=False)


def hanging(facts: Iterable[str]) -> list[str]:
    return [wrapped(line, 12) for line in facts]


def wants_json() -> bool:
    return "--json" in sys.argv


def headline(word: str, reasons: Iterable[str], exit_code: int) -> None:
    text = printable(wrapped(f"{word}: {'; '.join(reason.rstrip('.') for reason in reasons)}."))
    typer.echo(typer.style(word, fg=_COLOURS[exit_code], bold=True) + text.removeprefix(word))


def print_json(value: object) -> None:
    from srrw.results.runlog.folder import as_json

    _json_result[:] = [as_json(value)]


def end_json() -> None:
    if _json_result:
        typer.echo(_json_result.pop(), nl=False)


def end_with_error(message: str) -> None:
    """With `--json`, print the error beside the keys of the result, if there is one."""
    result = json.loads(_json_result.pop()) if _json_result else {}
    try:
        if wants_json():
            typer.echo(json.dumps(result | {"error": message}))
        sys.stdout.flush()
    except OSError:  # Python would flush again as it exits, and then change the exit code.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def progress(
    total: int | None, unit: str = "step", every_s: float | None = None
) -> Iterator[Callable[[int, int | str | None], None]]:
    """Show progress as a bar on a terminal, and elsewhere as a plain line now and then.

    Beside the count it shows the population, or a text.
    """
    from srrw.engines.monitor.progress import Meter, detail_text, telling

    due = time.monotonic()
    if not sys.stderr.isatty():
        every_s = every_s or _PIPED_PROGRESS_EVERY_S * (1 if total else 12)
        with telling(Meter(unit, total), note, _PIPED_PROGRESS_EVERY_S, every_s) as meter:
            yield meter
        return

    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        "{task.description}",
    )
    with bars.Progress(unit, *columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=total)

        def update(done: int, population: int | str | None) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + 0.05
                bar.update(task, completed=done, description=detail_text(population))

        yield update


@contextlib.contextmanager
def reading_log() -> Iterator[Callable[[int], None]]:
    with progress(None, "reading the log: step") as update:
        yield lambda step: update(step, None)


@contextlib.contextmanager
def certifying() -> Iterator["OnPart"]:
    from srrw.engines.monitor.progress import certifying_meter

    with parts(certifying_meter()) as on_spend:
        yield on_spend


@contextlib.contextmanager
def parts(meter: "Meter") -> Iterator["OnPart"]:
    """Show work that comes in parts: beside a spinner on a terminal, and elsewhere in lines."""
    from srrw.engines.monitor.progress import telling

    if not sys.stderr.isatty():
        with telling(meter, note, _PIPED_PROGRESS_EVERY_S, _PIPED_PROGRESS_EVERY_S):
            yield meter.of_part
        return

    from rich.console import Console

    with Console(stderr=True).status("") as spinner, telling(meter, spinner.update, 0.5, 0.2):
        yield meter.of_part


def finish(folder: Path, model: "Model", *, as_json: bool, report: bool = True) -> NoReturn:
    """Derive the folder's files from its log, show the result, and exit with the verdict."""
    from srrw.results.runlog.folder import finish_run

    with reading_log() as reading:
        results = finish_run(folder, reading)
    try:
        if report:
            from srrw.views.report.page import write_report

            write_report(folder, results, model=model)
    except Exception:
        with contextlib.suppress(typer.Exit):
            show_result(results, folder, as_json=as_json)
        raise
    show_result(results, folder, as_json=as_json)


def show_result(results: "RunResults", folder: Path, *, as_json: bool) -> NoReturn:
    summary = results.summary
    exit_code = EXIT_CODES[summary.verdict]
    if as_json:
        print_json(summary)
        if exit_code:
            note(f"{summary.verdict}: {'; '.join(summary.reasons)}")
        note(f"files: {folder}")
        raise typer.Exit(exit_code)
    try:
        _show_details(results, folder)
    finally:
        headline(summary.verdict, summary.reasons, exit_code)
    raise typer.Exit(exit_code)


def _show_details(results: "RunResults", folder: Path) -> None:
    from srrw.views.report import terminal, text_plot

    summary, path = results.summary, results.path
    if path.steps:
        ascii_only = "utf" not in (sys.stdout.encoding or "").lower()
        say([*text_plot.plot(path, summary.corridor, width(), ascii_only=ascii_only), ""])
    if rows := terminal.fault_table(summary):
        say([*rows, ""])
    facts = [
        *terminal.summary_facts(summary),
        *(terminal.fact("note", text) for text in summary.notes),
    ]
    say([*hanging(facts), terminal.fact("files", str(folder)), ""])
