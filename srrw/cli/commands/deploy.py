"""`srrw deploy`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import networks, options, output, scenarios
from srrw.errors import InputError


class Platform(enum.StrEnum):
    SYSTEMD = "systemd"
    COMPOSE = "compose"


@options.with_broker
@options.with_changes
def deploy(
    scenario: options.Scenario,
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

    if nodes_per_container and (hosts or target is not Platform.COMPOSE):
        raise InputError("--nodes-per-container is for --target compose without --hosts.")
    model = networks.deployable_model(scenario, changes)
    layout = (
        placement.read_hosts(hosts, model.graph)
        if hosts
        else placement.on_one_machine(model.graph, nodes_per_container)
    )
    written = write_deployment(
        scenarios.certify_and_warn(model), Request(target.value, layout, allow_faults, broker), out
    )
    for warning in written.warnings:
        output.note(f"warning: {warning}")
    if as_json:
        output.print_json(written)
    else:
        output.say(
            [f"wrote {len(written.bundles)} bundles to {out}, for the run {written.run}. Next:", ""]
        )
        output.say(f"  {command}" for command in written.next)
