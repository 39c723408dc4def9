"""A monitor as a service: it listens until it is stopped."""

import asyncio
import contextlib
import hashlib
import logging
import signal
from pathlib import Path
from typing import NamedTuple, NoReturn

from node_daemon.errors import BrokerError
from node_daemon.mqtt.endpoint import credentials, endpoints
from node_daemon.runtime.health import busy, report_health
from node_daemon.tasks import race
from srrw.deployment.monitor.folders import Service, open_log
from srrw.deployment.monitor.metrics import serving
from srrw.deployment.monitor.terms import Terms
from srrw.engines.monitor.free_monitor import FreeMonitor
from srrw.engines.monitor.progress import Progress
from srrw.engines.monitor.roster import Roster, in_order
from srrw.errors import InputError, some
from srrw.results.runlog import dates, records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.network import Network

_PRESENCE_EVERY_S = 5.0

log = logging.getLogger(__name__)


class Monitored(NamedTuple):
    folder: Path
    audit: Audit
    failure: OSError | None
    """Why the log lacks the end of the run, if it does."""


async def monitor(
    terms: Terms, network: Network, service: Service, progress: Progress
) -> Monitored:
    """Listen until the steps are over or a signal comes."""
    if not terms.spec.slot_ms:
        raise InputError("that run is in lockstep, where its own monitor is the only one.")
    endpoints(access := network.broker)
    credentials(access)
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with contextlib.ExitStack() as stack:
        metrics = stack.enter_context(serving(service.metrics)) if service.metrics else None
        with busy():
            folder, audit, events = open_log(terms, service, stack)
        roster = Roster(terms.digests, terms.digests.__getitem__, terms.code)
        free_monitor = FreeMonitor(
            network,
            audit,
            events,
            roster,
            lambda one: progress(int(one.slot), one.listener.population),
            session=hashlib.sha256(f"{audit.header.date}{folder.resolve()}".encode()).hexdigest()[
                :8
            ],
        )
        corridor = list(terms.spec.corridor or ())
        log.info("listening to run %s; the corridor is %s", access.run, corridor)
        end = records.End("finished", 0.0, broker=access.urls[0])
        try:
            await race(
                free_monitor.run(stop),
                free_monitor.keep_calling_roll(),
                report_health(free_monitor.brokers.connected.is_set),
                _log_changes(free_monitor),
                *([metrics.keep_up(free_monitor, events, network)] if metrics else []),
            )
        except BrokerError as error:
            end.ending, end.detail = "failed", str(error)
        end.seconds = max(0.0, audit.ledger.now * terms.spec.slot_s)
        end.missing_nodes, end.handler_error = roster.missing, roster.first_handler_error
        end.date = dates.now()
        events.close(end)
    return Monitored(folder, audit, events.failure)


async def _log_changes(free_monitor: FreeMonitor) -> NoReturn:
    roster = free_monitor.listener.roster
    missing: list[str] | None = None
    differing: list[str] = []
    while True:
        await free_monitor.brokers.connected.wait()
        await asyncio.sleep(1.0)
        if not free_monitor.brokers.connected.is_set():
            continue
        if missing != (missing := roster.missing):
            online = f"{len(roster.online):,} of {len(roster.nodes):,} nodes are online"
            log.info("%s%s", online, f"; missing: {some(missing)}" if missing else "")
        if differing != (differing := in_order(roster.with_other_rules)):
            log.warning("nodes with other rules than the scenario's: %s", some(differing) or "none")
        await asyncio.sleep(_PRESENCE_EVERY_S - 1.0)
