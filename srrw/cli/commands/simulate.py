"""`srrw simulate`."""

import enum
from typing import Annotated

import typer

from srrw.cli import options, output, scenarios


class Engine(enum.StrEnum):
    KERNEL = "kernel"
    REFERENCE = "reference"


@options.with_changes
def simulate(
    scenario: options.Scenario,
    out: options.Out = None,
    runs: Annotated[
        int, typer.Option(min=1, max=10_000_000, metavar="N", help="Independent runs to pool.")
    ] = 1,
    engine: Annotated[
        Engine | None, typer.Option(help="Both give the same results. By default, the quicker.")
    ] = None,
    report: options.Report = True,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
) -> None:
    """Run the same process without a real network; free mode runs in virtual time."""
    from srrw.engines.monitor.stopping import stop_requests
    from srrw.engines.simulator import simulation
    from srrw.results.runlog.folder import refuse_if_used

    refuse_if_used(out)
    model = scenarios.load_model(scenario, changes)
    simulation.check_simulable(model, engine)
    certified = scenarios.certify_and_warn(model)
    with stop_requests() as stop:
        with output.progress(certified.spec.steps * runs) as progress:
            folder = simulation.simulate(certified, out, runs, stop, progress, engine)
        output.finish(folder, certified.model, as_json=as_json, report=report)
