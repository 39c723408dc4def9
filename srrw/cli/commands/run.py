"""`srrw run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, output, scenarios
from srrw.errors import InputError

if TYPE_CHECKING:
    from node_daemon.config import BrokerAccess


WATCHED_STEP_MS = 100.0


@options.with_broker
@options.with_changes
def run(
    scenario: options.Scenario,
    out: options.Out = None,
    processes: Annotated[
        int | None,
        typer.Option(min=1, max=256, metavar="N", help="Node processes; at least 2 by default."),
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Serve a live page while it runs.")
    ] = False,
    port: options.Port = 0,
    step_ms: Annotated[
        float | None,
        typer.Option(min=0, metavar="MS", help="Pause after each lockstep step; 100 with --watch."),
    ] = None,
    node_command: options.NodeCommand = None,
    foreign: Annotated[
        str | None,
        typer.Option(metavar="NODE,…", help="The nodes that run --node-command; all by default."),
    ] = None,
    report: options.Report = True,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
    broker: options.BrokerOptions,
) -> None:
    """Emulate a scenario over MQTT, and judge whether the population kept its corridor.

    It starts a broker of its own. --broker picks `mosquitto` or `nats`, or gives the URL of yours.
    """
    import asyncio
    import contextlib
    import dataclasses

    from srrw.engines.emulator import emulation
    from srrw.engines.emulator.processes.foreign import foreign_of
    from srrw.engines.monitor.stopping import stop_requests
    from srrw.results.runlog.folder import refuse_if_used

    pace_s = (WATCHED_STEP_MS * watch if step_ms is None else step_ms) / 1000
    choice = _broker_choice(broker)
    refuse_if_used(out)
    if node_command is not None:
        changes |= {"settings": ["timing.mode=free", *(changes.get("settings") or [])]}
    model = scenarios.load_model(scenario, changes)
    names = None if foreign is None else [*filter(None, map(str.strip, foreign.split(",")))]
    others = foreign_of(model, node_command, names)
    setup = emulation.Setup(choice, processes, pace_s, foreign=others)
    emulation.check_emulable(model, setup)
    certified = scenarios.certify_and_warn(model)
    with asyncio.Runner() as runner, stop_requests() as stop, contextlib.ExitStack() as at_end:
        if watch:
            from srrw.views.live.server import LivePage

            page = LivePage(certified, port, output.note)
            setup = dataclasses.replace(setup, companion=page.follow)
            at_end.callback(lambda: runner.run(page.close()))
            at_end.callback(page.conclude)
        with output.progress(certified.spec.steps) as progress:
            folder = runner.run(emulation.emulate(certified, out, setup, stop, progress))
        output.finish(folder, certified.model, as_json=as_json, report=report)


def _broker_choice(given: options.BrokerOptions) -> "str | BrokerAccess | None":
    from broker_config.local import KINDS
    from srrw.engines.emulator.emulation import new_run_name

    first, *others = given["urls"] or [None]
    if first and "://" in first:
        return options.broker_access(None, given | {"run": given["run"] or new_run_name()})
    if first and first not in KINDS:
        raise InputError("--broker takes mosquitto, nats, or a URL such as mqtt://127.0.0.1:1883.")
    if others or any(value for key, value in given.items() if key != "urls"):
        raise InputError("these options are for a broker of your own. Give its URL with --broker.")
    return str(first) if first else None
