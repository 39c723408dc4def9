"""`srrw get`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import networks, options, output
from srrw.errors import counted, some


@options.with_broker
def get(
    target: networks.Target = "deployment",
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")] = Path(
        "payloads"
    ),
    as_json: options.Json = False,
    *,
    broker: options.BrokerOptions,
) -> None:
    """Fetch each node's last payload from a running network, as NODE.bin."""
    import asyncio

    from srrw.engines.emulator import transfers

    model, network = networks.find_network(target, broker)
    fetched = asyncio.run(transfers.get(model, network, out))
    if fetched.missing:
        output.note(f"warning: offline, too old or silent: {some(fetched.missing)}")
    if as_json:
        output.print_json(fetched)
        return
    output.say([f"wrote {counted(len(fetched.files), 'payload')} to {out}."])
    if fetched.without_payload:
        output.say([f"no payload so far at {some(fetched.without_payload)}"])
