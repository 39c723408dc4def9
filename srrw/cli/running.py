"""The commands that make and check runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, output

if TYPE_CHECKING:
    from srrw.plan.planning import Plan
    from srrw.scenario.model import Model


def run(
    scenario: options.Scenario = "demo",
    out: options.Out = None,
    seed: options.Seed = None,
    steps: options.Steps = None,
    processes: Annotated[
        int | None,
        typer.Option(min=1, max=256, metavar="N", help="Node processes; at least 2 by default."),
    ] = None,
    broker: Annotated[
        list[str] | None,
        typer.Option(
            metavar="mosquitto|nats|URL", help="A broker to start, or the URL of your own."
        ),
    ] = None,
    settings: options.Settings = None,
    method: options.Method = None,
    as_json: options.Json = False,
    run_name: options.RunName = None,
    topic_prefix: options.TopicPrefix = None,
    username: options.Username = None,
    password_file: options.PasswordFile = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
) -> None:
    """Emulate a scenario over MQTT, and judge whether the population kept its corridor."""
    import asyncio

    from broker_config.local import KINDS
    from srrw.emulator import emulation
    from srrw.errors import InputError
    from srrw.monitor.folder import refuse_if_used
    from srrw.monitor.stopping import stop_requests

    login = {
        "topic_prefix": topic_prefix,
        "username": username,
        "password_file": password_file,
        "ca_file": ca_file,
        "cert_file": cert_file,
        "key_file": key_file,
    }
    if broker and not (len(broker) == 1 and broker[0] in KINDS):
        if "://" not in broker[0]:
            raise InputError(
                "--broker takes mosquitto, nats, or a URL such as mqtt://127.0.0.1:1883."
            )
        name = run_name or emulation.new_run_name()
        setup = emulation.Setup(
            options.broker_access(None, urls=broker, run=name, **login), processes
        )
    elif run_name or any(login.values()):
        raise InputError("these options are for a broker of your own. Give its URL with --broker.")
    else:
        setup = emulation.Setup(broker[0] if broker else None, processes)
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
