"""`srrw monitor`."""

import contextlib
import enum
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from srrw.cli import networks, options, output, scenarios
from srrw.errors import InputError

if TYPE_CHECKING:
    from srrw.deployment.monitor.service import Monitored
    from srrw.deployment.monitor.terms import Terms
    from srrw.results.runlog.network import Network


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
    from srrw.deployment.monitor.folders import Service
    from srrw.deployment.monitor.service import monitor
    from srrw.results.runlog.monitor_log import Keeping

    if math.isnan(log_mb):
        raise InputError("--log-mb takes a number, such as 128.")
    date_the_log()
    with busy():
        terms, network = _terms(target, broker, steps)
    keeping = Keeping(round(log_mb * 1e6), totals_only=log is Detail.TOTALS)
    service = Service(out, resume, steps is None, metrics, keeping)
    with output.progress(steps) as progress:
        monitored = asyncio.run(monitor(terms, network, service, progress, _finish_aside))
    _finish(monitored, as_json=as_json)


def _terms(
    target: str, broker: options.BrokerOptions, steps: int | None
) -> tuple["Terms", "Network"]:
    """Return the terms in the monitor's bundle if they fit, and else certify its scenario."""
    from srrw.deployment.monitor.terms import Terms, read_terms
    from srrw.results.runlog.folder import SCENARIO

    folder = networks.folder_of(target, "monitor")
    terms = None if steps else read_terms(folder)
    if terms and terms.scenario.encode() == (folder / SCENARIO).read_bytes():
        return terms, networks.network_in(folder, broker)
    model, network = networks.find_network(target, broker, steps, "monitor")
    return Terms.of(scenarios.certify_and_warn(model), network), network


def _finish_aside(monitored: "Monitored") -> None:
    """Write a run's results in another process, since the next run has to be listened to."""
    import multiprocessing

    output.note(f"new rules have ended the run in {monitored.folder}.")
    multiprocessing.get_context("spawn").Process(target=_write, args=(monitored.folder,)).start()


def _write(folder: Path) -> None:
    from srrw.results.runlog.folder import finish_run
    from srrw.views.report.page import write_report

    try:
        write_report(folder, finish_run(folder))
    except (OSError, InputError) as error:
        output.note(f"warning: cannot write the results to {folder}: {error}")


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
