"""The commands for a network that is running."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, output

if TYPE_CHECKING:
    from srrw.monitor.network import Network
    from srrw.scenario.model import Model

Target = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK",
        help="The folder of a run that is going, a bundle, or a scenario with --broker and --run.",
    ),
]


def inject(
    target: Target,
    kind: Annotated[str, typer.Argument(help="shock, trap, crash, partition, drop, …")],
    keys: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE]…", help="As in a scenario: to=2, nodes=3,4, steps=50."),
    ] = None,
    as_json: options.Json = False,
    urls: options.Urls = None,
    run_name: options.RunName = None,
    topic_prefix: options.TopicPrefix = None,
    username: options.Username = None,
    password_file: options.PasswordFile = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
) -> None:
    """Send a fault to a running network."""
    import asyncio

    from srrw.emulator.inject import inject as send
    from srrw.scenario.overrides import parse_fault

    fault = parse_fault(kind, keys or [])
    model, network = find_network(
        target,
        urls=urls,
        run=run_name,
        topic_prefix=topic_prefix,
        username=username,
        password_file=password_file,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
    )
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


def find_network(target: str, **given: object) -> tuple["Model", "Network"]:
    from srrw.monitor.network import NETWORK_NAME, Network, read_network

    folder = Path(target)
    if given["urls"] and not (folder / NETWORK_NAME).is_file():
        model = options.load_model(target, ["timing.mode=free"])
        return model, Network(broker=options.broker_access(None, **given))
    stored = read_network(folder)
    network = Network(
        broker=options.broker_access(stored.broker, **given), supervised=stored.supervised
    )
    return options.load_model(target, None), network
