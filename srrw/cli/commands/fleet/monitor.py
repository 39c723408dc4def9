"""`srrw monitor`."""

import contextlib
import enum
import math
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from srrw.cli import networks, options, output, scenarios
from srrw.errors import InputError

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
        float, typer.Option(min=0.1, max=1e6, metavar="MB", help="How much event log to keep.")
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
    from srrw.results.runlog.monitor_log import Keeping

    if math.isnan(log_mb):
        raise InputError("--log-mb takes a number, such as 128.")
    date_the_log()
    with busy():
        model, network = networks.find_network(target, broker, steps, "monitor")
        certified = scenarios.certify_and_warn(model)
    keeping = Keeping(round(log_mb * 1e6), totals_only=log is Detail.TOTALS)
    service = monitoring.Service(out, resume, steps is None, metrics, keeping)
    with output.progress(steps) as progress:
        monitored = asyncio.run(monitoring.monitor(certified, network, service, progress))
    _finish(monitored, as_json=as_json)


def _finish(monitored: "Monitored", *, as_json: bool) -> NoReturn:
    """Write the run's results, show the verdict, and exit.

    On a full disk, or if the log has been cut, the verdict still comes, from memory.
    """
    from srrw.results.analysis.downsampling import DownsampledPath
    from srrw.results.runlog.folder import POPULATION, REPORT, SUMMARY, RunResults, finish_run
    from srrw.views.report.page import write_report

    folder = monitored.folder.absolute()

    def give_up(names: list[str], warning: str) -> None:
        output.note(f"warning: {warning}")
        for name in names:  # They are cut short, or from before the monitor was resumed.
            with contextlib.suppress(OSError):
                (folder / name).unlink()

    try:
        if monitored.failure:
            raise monitored.failure
        with output.reading_log() as reading:
            results = finish_run(folder, reading)
    except (OSError, InputError) as error:
        cause = error.strerror if isinstance(error, OSError) else str(error).rstrip(".")
        warning = f"cannot write the results to {folder}: {cause}. This summary is their only copy."
        give_up([POPULATION, SUMMARY, REPORT], warning)
        results = RunResults(monitored.audit.finish(), monitored.audit, DownsampledPath(), b"")
    else:
        try:
            write_report(folder, results)
        except OSError as error:
            give_up([REPORT], f"cannot write {folder / REPORT}: {error.strerror}.")
    output.show_result(results, monitored.folder, as_json=as_json)
