"""`srrw status`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from srrw.cli import networks, options, output

if TYPE_CHECKING:
    from srrw.deployment.status import NodeStatus, Status

MAX_ROWS, MAX_MEASUREMENTS = 100, 12


@options.with_broker
def status(
    target: networks.Target = "deployment",
    as_json: options.Json = False,
    *,
    broker: options.BrokerOptions,
) -> None:
    """Check a running network's nodes, population and certificates. Exits with 1 at a problem."""
    import asyncio

    from srrw.deployment import status as checks
    from srrw.deployment.migration import read_deployment

    model, network = networks.find_network(target, broker)
    folder = Path(target)
    result = asyncio.run(checks.status(model, network, folder, read_deployment(folder)))
    if as_json:
        output.print_json(result)
    else:
        output.say(_lines(result))
        all_well = ["all nodes are online, and the population is inside"]
        output.headline("ok" if result.ok else "not ok", result.problems or all_well, not result.ok)
    raise typer.Exit(0 if result.ok else 1)


def _lines(result: "Status") -> Iterator[str]:
    from srrw.views.report.terminal import fact, number, suspect_facts, table

    nodes = result.nodes
    if len(nodes) > MAX_ROWS:
        nodes = sorted(nodes, key=lambda one: bool(one.online) and one.rules != "other")[:MAX_ROWS]
    yield from table([("node", "host", "presence", "version", "rules"), *map(_row, nodes)])
    if more := len(result.nodes) - len(nodes):
        yield f"and {more:,} more with --json"
    yield ""
    corridor = f", corridor {list(result.corridor)}" if result.corridor else ""
    unknown = f"unknown, at least {result.population_at_least:,}"
    yield fact(
        "population",
        (unknown if result.population is None else number(result.population)) + corridor,
    )
    if result.monitor is not None:
        yield fact("monitor", "running" if result.monitor else "no answer")
    if result.pace:
        yield fact("pace", f"a step takes {result.pace:.2f} slots of {result.slot_ms:g} ms")
    for name, value in list(result.measurements.items())[:MAX_MEASUREMENTS]:
        yield fact("measured", f"{name} = {value:.10g}")
    yield from suspect_facts(result.suspects)
    if result.certificates:
        first, last = (result.certificates[end].expires.date() for end in (0, -1))
        later = f" ({result.certificates[0].name}) to {last}" if last > first else ""
        yield fact("expiry", f"{len(result.certificates):,} certificates, on {first}{later}")
    yield ""


def _row(node: "NodeStatus") -> tuple[object, ...]:
    presence = {True: "online", False: "offline", None: "unknown"}[node.online]
    presence = "silent" if node.silent else presence
    return node.node, node.host or node.reported_host, presence, node.version, node.rules
