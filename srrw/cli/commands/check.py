"""`srrw check`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import options, output


def check(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    as_json: options.Json = False,
) -> None:
    """Rebuild a run's summary and verdict from its event log."""
    from srrw.results.runlog.folder import differing_files, examine

    with output.reading_log() as reading:
        results = examine(folder, progress=reading)
    for name in differing_files(folder, results):
        output.note(f"warning: {folder / name} differs from what the event log gives")
    output.show_result(results, folder, as_json=as_json)
