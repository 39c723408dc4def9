"""A monitor as a service: it listens until it is stopped, and follows `srrw apply`."""

import asyncio
import contextlib
import hashlib
import logging
import signal
import socket
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, NoReturn

from msgspec.structs import replace

from node_daemon.core.wire import Incoming, Wire
from node_daemon.errors import BrokerError
from node_daemon.mqtt.endpoint import credentials, endpoints
from node_daemon.runtime.health import busy, report_health
from node_daemon.tasks import race
from srrw.deployment.monitor.folders import Service, latest_terms, open_later_log, open_log
from srrw.deployment.monitor.metrics import Metrics, serving
from srrw.deployment.monitor.terms import Terms
from srrw.engines.monitor.free_monitor import FreeMonitor
from srrw.engines.monitor.progress import Progress
from srrw.engines.monitor.roster import Roster, in_order
from srrw.errors import InputError, some
from srrw.results.runlog import dates, records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.monitor_log import MonitorLog
from srrw.results.runlog.network import MonitorSign, Network

_PRESENCE_EVERY_S = 5.0

log = logging.getLogger(__name__)


class Monitored(NamedTuple):
    folder: Path
    audit: Audit
    failure: OSError | None
    """Why the log lacks the end of the run, if it does."""


async def monitor(
    bundled: Terms,
    network: Network,
    service: Service,
    progress: Progress,
    on_superseded: Callable[[Monitored], None],
) -> Monitored:
    """Listen until the steps are over or a signal comes. New terms start a new run."""
    if not bundled.spec.slot_ms:
        raise InputError("that run is in lockstep, where its own monitor is the only one.")
    endpoints(network.broker)
    credentials(network.broker)
    stop, first, terms = asyncio.Event(), service.out, latest_terms(bundled, service)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with serving(service.metrics) if service.metrics else contextlib.nullcontext() as metrics:
        while True:
            with contextlib.ExitStack() as stack:
                with busy():
                    if terms is bundled or first is None:
                        folder, audit, events = open_log(terms, service, stack)
                    else:
                        folder, audit, events = open_later_log(terms, first, service, stack)
                first = first or folder
                hosts = network.hosts if terms.is_for_the_same_rules(bundled) else terms.hosts
                run = _Run(terms, replace(network, hosts=hosts), audit, events, first, progress)
                await run.listen(stop, metrics)
            monitored = Monitored(folder, audit, events.failure)
            if run.next_terms is None or stop.is_set():
                return monitored
            terms = run.next_terms
            on_superseded(monitored)


class _Run:
    def __init__(
        self,
        terms: Terms,
        network: Network,
        audit: Audit,
        events: MonitorLog,
        first_folder: Path,
        progress: Progress,
    ) -> None:
        self.next_terms: Terms | None = None
        self._terms, self._network, self._audit, self._events = terms, network, audit, events
        self._wire, self._is_over = Wire(network.broker), asyncio.Event()
        self._roster = Roster(terms.digests, terms.digests.__getitem__, terms.code)
        place = f"{socket.gethostname()}{first_folder.resolve()}"
        self._monitor = FreeMonitor(
            network,
            audit,
            events,
            self._roster,
            lambda one: progress(int(one.slot), one.listener.population),
            session=hashlib.sha256(place.encode()).hexdigest()[:8],
            also={"terms": self._take_terms} if network.monitored and audit.header.endless else {},
        )

    async def listen(self, stop: asyncio.Event, metrics: Metrics | None) -> None:
        async def pass_on_the_stop() -> NoReturn:
            await stop.wait()
            self._is_over.set()
            await asyncio.Future[NoReturn]()

        monitor, access, spec = self._monitor, self._network.broker, self._terms.spec
        log.info("listening to run %s; the corridor is %s", access.run, list(spec.corridor or ()))
        end = records.End("finished", 0.0, broker=access.urls[0])
        try:
            await race(
                monitor.run(self._is_over),
                pass_on_the_stop(),
                monitor.keep_calling_roll(),
                report_health(monitor.brokers.connected.is_set),
                _log_changes(monitor),
                *([monitor.keep_giving_signs(self._sign)] if self._network.monitored else []),
                *([metrics.keep_up(monitor, self._events, self._network)] if metrics else []),
            )
        except BrokerError as error:
            end.ending, end.detail = "failed", str(error)
        end.seconds = max(0.0, self._audit.ledger.now * spec.slot_s)
        end.missing_nodes = self._roster.missing
        end.handler_error, end.date = self._roster.first_handler_error, dates.now()
        self._events.close(end)

    def _take_terms(self, message: Incoming) -> None:
        terms = Terms.unpacked(self._wire.decode(message, bytes, may_be_retained=True))
        if terms.revision <= (self.next_terms or self._terms).revision:
            return
        if self.next_terms is None and terms.is_for_the_same_rules(self._terms):
            self._terms = replace(self._terms, revision=terms.revision)
            return
        self.next_terms = terms
        self._roster.stop_checking_rules()  # The nodes get theirs next.
        self._is_over.set()

    def _sign(self) -> MonitorSign:
        return MonitorSign(self._events.failure is not None, self._terms.revision)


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
