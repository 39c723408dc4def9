"""`srrw stress`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, output, scenarios

if TYPE_CHECKING:
    from srrw.stressing.search import Stress


@options.with_changes
def stress(
    scenario: options.Scenario,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For a find. Without it, it is printed.")
    ] = None,
    scheduler: options.Scheduler = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
) -> None:
    """Search for a schedule of faults that breaks the corridor. Exits with 1 at a find."""
    from srrw import executors
    from srrw.monitor.stopping import stop_requests
    from srrw.scenario.user_code import source_files
    from srrw.simulator.simulation import check_simulable
    from srrw.stressing import runner, search, space

    options.refuse_if_there(out)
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
    if out and result.scenario:
        with out.open("x", encoding="utf-8") as file:
            file.write(result.scenario)
        modules = source_files(model, installed_too=False)
        if missing := [name for name in modules if not (folder / name).exists()]:
            output.note(f"note: to replay it, copy {missing[0]} to {folder.absolute()}")
    word, reasons, exit_code = _conclusion(result)
    if as_json:
        output.print_json(result)
    else:
        text = result.scenario
        output.say([*output.hanging(_facts(result)), ""] if result.faults else [])
        output.say([f"wrote {out}", ""] if text and out else [text] if text else [])
        output.headline(word, reasons, exit_code)
    raise typer.Exit(exit_code)


def _facts(result: "Stress") -> Iterator[str]:
    from srrw.errors import counted
    from srrw.report.terminal import fact, keys_text

    for fault in result.faults:
        keys = keys_text({key: value for key, value in fault.items() if key != "kind"})
        yield fact("fault" if result.found else "nearest", f"{fault['kind']}, {keys}")
    yield fact(
        "work", f"{counted(result.tried, 'schedule')} tried, in {counted(result.runs, 'run')}"
    )
    if result.found:
        shrunk = "no fault, node or step can go" if result.is_minimal else "it was interrupted"
        yield fact("shrinking", shrunk)
    if others := result.other_seeds:
        yield fact(
            "other seeds",
            f"it breaks {others.broken} of the {others.held_without} that hold without it, among "
            f"{others.seeds} tried. Before shrinking it broke {others.broken_before_shrinking}",
        )


def _conclusion(result: "Stress") -> tuple[str, list[str], int]:
    if result.found:
        return "broken", [f"with seed {result.seed} and these faults, {result.reasons[0]}"], 1
    if result.outcome == "fails_without_faults":
        return "violated with no fault added", result.reasons, 3
    reasons = [f"none of {result.tried:,} schedules broke it, which does not prove that none can"]
    if result.faults:
        reasons.append(f"the nearest used {result.nearness:.0%} of what the verdict allows")
    return ("interrupted", reasons, 3) if result.interrupted else ("not broken", reasons, 0)
