"""`srrw report`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import options, output
from srrw.errors import InputError


class FigureFormat(enum.StrEnum):
    PDF = "pdf"
    SVG = "svg"
    PNG = "png"


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR…", help="A run folder, or several to compare.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Instead of DIR/report.html or comparison.html."),
    ] = None,
    figures: Annotated[
        list[FigureFormat] | None, typer.Option(help="Also save each figure. May be repeated.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write a page about a finished run, or one that compares several."""
    from srrw.report import page
    from srrw.runlog.folder import examine

    if len(folders) > page.MAX_COMPARED:
        raise InputError(
            f"a page compares at most {page.MAX_COMPARED} runs. For more, use `srrw sweep`."
        )
    runs = {str(folder): examine(folder) for folder in folders}
    if len(runs) == 1:
        path = page.write_report(folders[0], runs[str(folders[0])], out, figures or ())
    else:
        path = page.write_comparison(runs, out or Path("comparison.html"), figures or ())
    if as_json:
        output.print_json({"report": str(path)})
    else:
        output.say([f"wrote {path}"])
