"""`srrw monitor`."""

from typing import Annotated

import typer

from srrw.cli import networks, options, output, scenarios


@options.with_broker
def monitor(
    target: networks.Target,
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

    model, network = networks.find_network(target, broker, steps, "monitor")
    service = monitoring.Service(out, resume, steps is None, metrics, round(log_mb * 1e6))
    with output.progress(steps) as progress:
        folder = asyncio.run(
            monitoring.monitor(scenarios.certify_and_warn(model), network.broker, service, progress)
        )
    output.finish(folder, as_json=as_json)
