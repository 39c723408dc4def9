"""`srrw stress`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import options, output, scenarios


@options.with_changes
def stress(
    scenario: options.Scenario,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="For a find, with a robust one beside it. Without it, it is printed.",
        ),
    ] = None,
    scheduler: options.Scheduler = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
) -> None:
    """Search for a schedule of faults that breaks the corridor. Exits with 1 at a find."""
    from srrw.engines import executors
    from srrw.engines.monitor.stopping import stop_requests
    from srrw.engines.simulator.simulation import check_simulable
    from srrw.model.scenario.code.user_code import source_files
    from srrw.studies.stress import files, runner, search, space
    from srrw.views.report.stress_text import stress_conclusion, stress_facts

    if out:
        files.check_free(out)
    model = scenarios.load_model(scenario, changes)
    space.kinds_of(model)
    check_simulable(model)
    certified = scenarios.certify_and_warn(model)
    workers = executors.dask(scheduler) if scheduler else runner.default_workers(model, jobs)
    folder = out.parent if out else Path()
    with stop_requests() as stop, output.progress(None, "run", every_s=5) as progress:
        result = search.stress(
            certified, workers, stop, folder, lambda doing, runs: progress(runs, doing)
        )
    word, reasons, exit_code = stress_conclusion(result)
    lines = [result.scenario] if result.scenario else []
    try:
        if out and result.scenario:
            lines = [*(f"wrote {path}" for path in files.write_finds(result, out)), ""]
            modules = source_files(model, installed_too=False)
            if missing := [name for name in modules if not (folder / name).exists()]:
                output.note(f"note: to replay it, copy {missing[0]} to {folder.absolute()}")
    finally:  # A find that cannot be written is printed.
        if as_json:
            output.print_json(result)
        else:
            output.say([*output.hanging(stress_facts(result)), ""] if result.faults else [])
            output.say(lines)
            output.headline(word, reasons, exit_code)
    raise typer.Exit(exit_code)
