"""The commands that make and check runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, output

if TYPE_CHECKING:
    from srrw.plan.planning import Plan
    from srrw.scenario.model import Model


@options.with_broker
def run(
    scenario: options.Scenario = "demo",
    out: options.Out = None,
    seed: options.Seed = None,
    steps: options.Steps = None,
    processes: Annotated[
        int | None,
        typer.Option(min=1, max=256, metavar="N", help="Node processes; at least 2 by default."),
    ] = None,
    settings: options.Settings = None,
    method: options.Method = None,
    as_json: options.Json = False,
    *,
    broker: options.BrokerOptions,
) -> None:
    """Emulate a scenario over MQTT, and judge whether the population kept its corridor.

    It starts a broker of its own. --broker picks `mosquitto` or `nats`, or gives the URL of yours.
    """
    import asyncio

    from broker_config.local import KINDS
    from srrw.emulator import emulation
    from srrw.errors import InputError
    from srrw.monitor.folder import refuse_if_used
    from srrw.monitor.stopping import stop_requests

    first, *others = broker["urls"] or [None]
    if first and "://" in first:
        named = broker | {"run": broker["run"] or emulation.new_run_name()}
        setup = emulation.Setup(options.broker_access(None, named), processes)
    elif first and first not in KINDS:
        raise InputError("--broker takes mosquitto, nats, or a URL such as mqtt://127.0.0.1:1883.")
    elif others or any(value for key, value in broker.items() if key != "urls"):
        raise InputError("these options are for a broker of your own. Give its URL with --broker.")
    else:
        setup = emulation.Setup(first, processes)
    refuse_if_used(out)
    model = options.load_model(scenario, settings, seed=seed, steps=steps, method=method)
    emulation.check_emulable(model, setup)
    plan = certified_plan(model)
    with stop_requests() as stop:
        with output.progress(plan.terms.steps) as progress:
            folder = asyncio.run(emulation.emulate(plan, out, setup, stop, progress))
        output.finish(folder, as_json=as_json)


def simulate(
    scenario: options.Scenario = "demo",
    out: options.Out = None,
    seed: options.Seed = None,
    steps: options.Steps = None,
    runs: Annotated[
        int, typer.Option(min=1, max=10_000_000, metavar="N", help="Independent runs to pool.")
    ] = 1,
    settings: options.Settings = None,
    method: options.Method = None,
    as_json: options.Json = False,
) -> None:
    """Run the same process without a network."""
    from srrw.monitor.folder import refuse_if_used
    from srrw.monitor.stopping import stop_requests
    from srrw.simulator import simulation

    refuse_if_used(out)
    model = options.load_model(scenario, settings, seed=seed, steps=steps, method=method)
    simulation.check_simulable(model)
    plan = certified_plan(model)
    with stop_requests() as stop:
        with output.progress(plan.terms.steps * runs) as progress:
            folder = simulation.simulate(plan, out, runs, stop, progress)
        output.finish(folder, as_json=as_json)


def check(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    as_json: options.Json = False,
) -> None:
    """Rebuild a run's summary and verdict from its event log."""
    from srrw.monitor.folder import check_run
    from srrw.report.envelope import Envelope

    path = Envelope()
    summary, differing = check_run(folder, path.add)
    for name in differing:
        output.note(f"warning: {folder / name} differs from what the event log gives")
    output.show_result(summary, path, folder, as_json=as_json)


def certified_plan(model: "Model") -> "Plan":
    from srrw.plan.planning import Plan

    plan = Plan(model)
    if not plan.certificate.certified:
        reasons = "; ".join(plan.certificate.reasons)
        output.note(f"warning: the corridor is not certified: {reasons}. Running all the same.")
    return plan
