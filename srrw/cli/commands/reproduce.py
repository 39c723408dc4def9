"""`srrw reproduce`."""

from typing import Annotated

import typer

from srrw.cli import options, output


def reproduce(
    out: options.Out = None,
    runs: Annotated[
        int, typer.Option(min=2, max=1_000_000, metavar="N", help="Runs behind each mean.")
    ] = 10_000,
    seed: Annotated[int, typer.Option(min=0, metavar="N")] = 1,
    as_json: options.Json = False,
) -> None:
    """Redo the paper's two worked examples and four experiments, and check its claims."""
    from srrw.paper import reproduce as reproduction
    from srrw.results.runlog.folder import make_folder
    from srrw.views.report.terminal import fact

    folder = make_folder(out, "paper")
    with output.progress(len(reproduction.PARTS), "part") as progress:
        result = reproduction.reproduce(folder, runs, seed, lambda done: progress(done, None))
    if as_json:
        output.print_json(
            {"folder": str(folder), "note": reproduction.GRAPH_NOTE} | result._asdict()
        )
    else:
        for lines in (
            (fact(one.source, f"{one.name}: {one.value}") for one in result.parameters),
            (
                fact(
                    "holds" if one.holds else "FAILS",
                    f"{one.experiment}: {one.claim} ({one.measured})",
                )
                for one in result.claims
            ),
            (fact("note", f"{one.experiment}: {one.text}") for one in result.remarks),
        ):
            output.say([*output.hanging(lines), ""])
        output.say([output.wrapped(reproduction.GRAPH_NOTE, 0), f"The panels are in {folder}"])
    raise typer.Exit(0 if all(one.holds for one in result.claims) else 1)
