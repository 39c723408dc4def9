"""`srrw sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import options, output, scenarios
from srrw.errors import InputError


@options.with_changes
def sweep(
    scenario: options.Scenario,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="A key and its values. Repeat it for a grid."),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option("--label", metavar="KEY=A,B,C", help="A name for each value of a varied key."),
    ] = None,
    runs: Annotated[int, typer.Option(min=1, metavar="N", help="Runs for each cell.")] = 10,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder, or an unfinished sweep's.")
    ] = None,
    scheduler: options.Scheduler = None,
    jobs: options.Jobs = None,
    emulate: Annotated[
        bool, typer.Option("--emulate", help="Run over MQTT, by default one at a time.")
    ] = False,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
) -> None:
    """Run a grid of scenarios, and write a row for each run."""
    from srrw.engines import executors
    from srrw.engines.monitor.stopping import stop_requests
    from srrw.studies.sweeps.sweep import Axis, Grid
    from srrw.views.report.sweeps.figure import save_sweep_figure
    from srrw.views.report.sweeps.text import cell_table

    axes = [Axis.parse(text) for text in vary or ()]
    for key, _, names in (text.partition("=") for text in labels or ()):
        if key.strip() not in (keys := [axis.key for axis in axes]):
            raise InputError(f"--label: {key!r} is not varied. Give a key of --vary.")
        at = keys.index(key.strip())
        axes[at] = axes[at].labelled([name.strip() for name in names.split(",")])
    source = scenarios.read_source(scenario, changes)
    if source.is_bare_graph:
        source, _ = scenarios.designed_source(scenario, changes)
    grid = Grid(source, axes, runs, emulate=emulate)
    executor_context = (
        executors.dask(scheduler)
        if scheduler
        else executors.local(jobs or (1 if emulate else executors.usable_cores()))
    )
    total, keys = len(grid.cells) * runs, [axis.key for axis in axes]
    with stop_requests() as stop, output.progress(total, "run") as progress:
        folder, rows = grid.run(out, executor_context, stop, lambda done: progress(done, None))
    failed = [row["error"] for row in rows if "error" in row]
    if as_json:
        output.print_json(
            {
                "folder": str(folder),
                "runs": total,
                "finished": len(rows) - len(failed),
                "failed": len(failed),
            }
        )
    else:
        output.say(
            [
                *cell_table(rows, keys),
                "",
                f"{len(rows) - len(failed):,} of {total:,} runs are in {folder}",
            ]
        )
    if failed:
        output.note(f"warning: {len(failed):,} runs failed. The first: {failed[0]}")
    if len(rows) < total:
        output.note(f"interrupted. To go on, give the same command with --out {folder}")
    save_sweep_figure(rows, keys, folder)  # Last, so that a failure to draw hides no result.
    raise typer.Exit(3 if len(rows) < total or failed else 0)
