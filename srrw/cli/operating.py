"""The commands for a network that is running."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, output, scenarios

if TYPE_CHECKING:
    from srrw.runlog.network import Network
    from srrw.scenario.model import Model

Target = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK",
        help="The folder of a run that is going, a deployment, "
        "or a scenario with --broker and --run.",
    ),
]


class Platform(enum.StrEnum):
    SYSTEMD = "systemd"
    COMPOSE = "compose"


@options.with_broker
@options.with_changes
def deploy(
    scenario: options.Scenario = "demo",
    target: Annotated[Platform, typer.Option(help="What runs the daemons.")] = Platform.SYSTEMD,
    hosts: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Which nodes run where. Without it, all on one host."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder, or an earlier deployment's.")
    ] = Path("deployment"),
    nodes_per_container: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For Compose, instead of a hosts file.")
    ] = None,
    allow_faults: Annotated[
        bool, typer.Option("--allow-faults", help="Let the operator inject faults.")
    ] = False,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
    broker: options.BrokerOptions,
) -> None:
    """Write a bundle for each host, with a secured broker and a monitor."""
    from srrw.deployment import hosts as placement
    from srrw.deployment.deploying import Request, write_deployment
    from srrw.errors import InputError

    if nodes_per_container and (hosts or target is not Platform.COMPOSE):
        raise InputError("--nodes-per-container is for --target compose without --hosts.")
    model = deployable_model(scenario, changes)
    layout = (
        placement.read_hosts(hosts, model.graph)
        if hosts
        else placement.on_one_machine(model.graph, nodes_per_container)
    )
    written = write_deployment(
        scenarios.certify_and_warn(model), Request(target.value, layout, allow_faults, broker), out
    )
    if as_json:
        output.print_json(written)
    else:
        output.say(
            [f"wrote {len(written.bundles)} bundles to {out}, for the run {written.run}. Next:", ""]
        )
        output.say(f"  {command}" for command in written.next)


@options.with_broker
def monitor(
    target: Target,
    out: options.Out = None,
    steps: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**9, metavar="N", help="Stop after these. Else at Ctrl-C or SIGTERM."
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on in --out if it holds an earlier log.")
    ] = False,
    metrics: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT", help="Serve Prometheus metrics, by default on loopback."
        ),
    ] = None,
    log_mb: Annotated[
        float, typer.Option(min=0.1, metavar="MB", help="How much event log to keep.")
    ] = 128,
    as_json: options.Json = False,
    *,
    broker: options.BrokerOptions,
) -> None:
    """Count the tokens of a free-running network, and judge the count when stopped."""
    import asyncio

    from srrw.deployment import monitoring

    model, network = find_network(target, broker, steps, "monitor")
    service = monitoring.Service(out, resume, steps is None, metrics, round(log_mb * 1e6))
    with output.progress(steps) as progress:
        folder = asyncio.run(
            monitoring.monitor(scenarios.certify_and_warn(model), network.broker, service, progress)
        )
    output.finish(folder, as_json=as_json)


@options.with_broker
def watch(
    target: Target = "deployment", port: options.Port = 0, *, broker: options.BrokerOptions
) -> None:
    """Serve a live page about a running network, until Ctrl-C."""
    import asyncio
    import contextlib

    from srrw.live.server import LivePage
    from srrw.plan.certified_scenario import CertifiedScenario

    model, network = find_network(target, broker)

    async def serve() -> None:
        await LivePage(CertifiedScenario(model), network).serve(
            port, lambda url: output.note(f"watch it at {url}")
        )

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(serve())


@options.with_broker
def inject(
    target: Target,
    kind: Annotated[str, typer.Argument(help="shock, trap, crash, partition, drop, …")],
    keys: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE]…", help="As in a scenario: to=2, nodes=3,4, steps=50."),
    ] = None,
    as_json: options.Json = False,
    *,
    broker: options.BrokerOptions,
) -> None:
    """Send a fault to a running network."""
    import asyncio

    from srrw.emulator.inject import inject as send
    from srrw.scenario.overrides import parse_fault

    fault = parse_fault(kind, keys or [])
    model, network = find_network(target, broker)
    incident = asyncio.run(send(model, network, fault))
    at = incident.fault.at if network.supervised else None
    if as_json:
        output.print_json({"kind": kind, "at": at, "note": incident.note})
    else:
        output.say(
            [
                f"sent: {kind}" + ("" if at is None else f" at step {at}"),
                *filter(None, [incident.note]),
            ]
        )


def find_network(
    target: str, broker: options.BrokerOptions, steps: int | None = None, role: str = "operator"
) -> tuple["Model", "Network"]:
    from srrw.runlog.network import NETWORK_NAME, Network, read_network

    changes = {"steps": steps}
    folder = Path(target)
    for inner in ("config", role, f"{role}/config"):  # A bundle, or a whole deployment.
        if (folder / inner / NETWORK_NAME).is_file():
            folder /= inner
            break
    if broker["urls"] and not (folder / NETWORK_NAME).is_file():
        return deployable_model(target, changes), Network(
            broker=options.broker_access(None, broker)
        )
    stored = read_network(folder)
    network = Network(
        broker=options.broker_access(stored.broker, broker), supervised=stored.supervised
    )
    return scenarios.load_model(str(folder), changes), network


def deployable_model(scenario: str, changes: scenarios.Changes) -> "Model":
    from srrw.deployment.deploying import free_running

    settings = ["timing.mode=free", *(changes.get("settings") or [])]
    return free_running(scenarios.load_model(scenario, changes | {"settings": settings}))
