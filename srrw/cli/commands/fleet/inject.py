"""`srrw inject`."""

from typing import Annotated

import typer

from srrw.cli import networks, options, output


@options.with_broker
def inject(
    target: networks.Target,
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

    from srrw.engines.emulator.inject import inject as send
    from srrw.model.scenario.overrides import parse_fault

    fault = parse_fault(kind, keys or [])
    model, network = networks.find_network(target, broker)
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
