"""`srrw monitor`."""

import enum
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from srrw.cli import networks, options, output, scenarios

if TYPE_CHECKING:
    from srrw.deployment.monitoring import Monitored


class Detail(enum.StrEnum):
    VISITS = "visits"
    TOTALS = "totals"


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
    log: Annotated[
        Detail, typer.Option(help="Log every visit, or only the totals and the population.")
    ] = Detail.VISITS,
    as_json: options.Json = False,
    *,
    broker: options.BrokerOptions,
) -> None:
    """Count the tokens of a free-running network, and judge the count when stopped."""
    import asyncio

    from node_daemon.logs import date_the_log
    from node_daemon.runtime.health import busy
    from srrw.deployment import monitoring
    from srrw.runlog.monitor_log import Keeping

    date_the_log()
    with busy():
        model, network = networks.find_network(target, broker, steps, "monitor")
        certified = scenarios.certify_and_warn(model)
    keeping = Keeping(round(log_mb * 1e6), totals_only=log is Detail.TOTALS)
    service = monitoring.Service(out, resume, steps is None, metrics, keeping)
    with output.progress(steps) as progress:
        monitored = asyncio.run(monitoring.monitor(certified, network.broker, service, progress))
    _finish(monitored, as_json=as_json)


def _finish(monitored: "Monitored", *, as_json: bool) -> NoReturn:
    """On a full disk the verdict still comes, from the monitor's memory."""
    from srrw.analysis.downsampling import DownsampledPath
    from srrw.runlog.folder import RunResults, remove_derived_files

    folder, audit, failure = monitored
    if failure is None:
        try:
            output.finish(folder, as_json=as_json)
        except OSError as error:
            failure = error
    remove_derived_files(folder)
    output.note(
        f"warning: cannot write the results to {folder.absolute()}: {failure.strerror}. "
        "This summary is their only copy."
    )
    results = RunResults(audit.finish(), audit, DownsampledPath(), b"")
    output.show_result(results, folder, as_json=as_json)
