"""`srrw conform`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, output
from srrw.errors import InputError, counted

if TYPE_CHECKING:
    from srrw.engines.conformance.suite import Finding


def conform(
    node_command: options.NodeCommand = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A policy that the node has; wac and credit by default."),
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="KIND", help="The broker to start: mosquitto or nats.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Check that a program of your own keeps the protocol as a node.

    It plays the node's neighbours and its monitor on a local broker, for at most two minutes.
    """
    import asyncio

    from broker_config.local import KINDS
    from srrw.engines.conformance import suite
    from srrw.engines.emulator.processes.programs import NodeCommand

    if broker not in (None, *KINDS):
        raise InputError("--broker takes mosquitto or nats, since the checks need their own.")
    command, policies = NodeCommand(node_command or ""), suite.policies_of(policy or ())
    result = asyncio.run(suite.conform(command, policies, broker))
    failed = [one for one in result.rules if one.status == "failed"]
    if as_json:
        output.print_json(result)
    else:
        output.say(f"{one.status:<11} {one.rule:<14} {one.text}" for one in result.rules)
        output.say(line for one in failed for line in _evidence(one))
        output.say([""])
        if failed:
            names = ", ".join(one.rule for one in failed)
            output.headline("fails", [f"it breaks {counted(len(failed), 'rule')}: {names}"], 1)
        else:
            output.headline("conforms", [f"it keeps the protocol with {' and '.join(policies)}"], 0)
    raise typer.Exit(1 if failed else 0)


def _evidence(finding: "Finding") -> Iterator[str]:
    yield ""
    yield f"{finding.rule}: {finding.problem}"
    yield f"  the rule: {finding.text}. See {finding.place}"
    yield from (f"  {' '.join(message.splitlines())}" for message in finding.messages)
