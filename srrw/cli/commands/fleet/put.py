"""`srrw put`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import networks, options, output


@options.with_broker
def put(
    target: networks.Target,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The payload, as it is.")],
    node: Annotated[str, typer.Option("--node", metavar="NODE", help="Where the token starts.")],
    as_json: options.Json = False,
    *,
    broker: options.BrokerOptions,
) -> None:
    """Start a token with a payload in a running network."""
    import asyncio

    from srrw.engines.emulator import transfers

    model, network = networks.find_network(target, broker)
    started = asyncio.run(transfers.put(model, network, node, file))
    if as_json:
        output.print_json(started)
    else:
        where = f"at node {started.node!r}, with {started.bytes:,} bytes"
        output.say([f"started: token {started.token} {where}"])
