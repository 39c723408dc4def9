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
    CSV = "csv"


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR…", help="A run folder, or several to compare.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Instead of DIR/report.html or comparison.html."),
    ] = None,
    figures: Annotated[
        list[FigureFormat] | None,
        typer.Option(help="Also save each figure, with its data. May be repeated."),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option(
            "--label", metavar="TEXT", help="One for each folder. Those that share one are pooled."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write a page about a finished run, or one that compares several."""
    from srrw.results.runlog.folder import RunResults, examine
    from srrw.views.report import page
    from srrw.views.report.comparison import Groups

    if labels and len(labels) != len(folders):
        raise InputError(f"give one --label for each of the {len(folders)} folders, or none.")
    if labels and len({folder.resolve() for folder in folders}) < len(folders):
        raise InputError("a folder is given twice, but can have only one --label. Give it once.")
    label_of = dict(zip(folders, labels or map(str, folders), strict=True))
    if len(label_of) == 1:
        path = page.write_report(folders[0], examine(folders[0]), out, figures or ())
    else:
        groups: dict[str, list[RunResults]] = {label: [] for label in label_of.values()}
        for folder, label in label_of.items():
            groups[label].append(examine(folder))
        path = page.write_comparison(Groups(groups), out or Path("comparison.html"), figures or ())
    if as_json:
        output.print_json({"report": str(path)})
    else:
        output.say([f"wrote {path}"])
