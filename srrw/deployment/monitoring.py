"""`srrw monitor`: a listener that can run for weeks."""

import asyncio
import contextlib
import fcntl
import logging
import signal
import time
from pathlib import Path
from typing import NamedTuple

from node_daemon.config import BrokerAccess
from node_daemon.errors import BrokerError
from node_daemon.mqtt.endpoint import credentials, endpoints
from node_daemon.runtime.health import report_health
from node_daemon.runtime.tasks import race
from srrw.deployment.metrics import Metrics, serving
from srrw.errors import InputError, some
from srrw.monitor.free_monitor import FreeMonitor
from srrw.monitor.progress import Progress
from srrw.plan.certified_scenario import CertifiedScenario
from srrw.runlog import records
from srrw.runlog.folder import SCENARIO, replay
from srrw.runlog.log import EventLog, read_log
from srrw.runlog.opening import open_run
from srrw.scenario.files import to_toml

LOG_FILES = 8
_METRICS_EVERY_S = 1.0
_PRESENCE_EVERY_S = 5.0

log = logging.getLogger(__name__)


class Service(NamedTuple):
    out: Path | None
    resume: bool
    endless: bool
    metrics: str | None
    log_bytes: int


async def monitor(
    certified: CertifiedScenario, access: BrokerAccess, service: Service, progress: Progress
) -> Path:
    """Listens until the steps are over or a signal comes, and returns the run folder."""
    if not certified.spec.slot_ms:
        raise InputError("that run is in lockstep, where its own monitor is the only one.")
    endpoints(access)
    credentials(access)
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with contextlib.ExitStack() as stack:
        metrics = stack.enter_context(serving(service.metrics)) if service.metrics else None
        folder = _open_folder(certified, service, stack)
        audit = replay(folder, last_file_only=True)
        events = stack.enter_context(EventLog(folder, audit.line))
        housekeeping = _Housekeeping(service, events, metrics, progress)
        free_monitor = FreeMonitor(
            access, audit, events, frozenset(certified.model.graph.names), housekeeping.do
        )
        log.info(
            "listening to run %s; the corridor is %s",
            access.run,
            list(certified.spec.corridor or ()),
        )
        end = records.End("finished", 0.0, broker=access.urls[0])
        try:
            await race(
                free_monitor.run(stop),
                report_health(free_monitor.connection.connected.is_set),
            )
        except BrokerError as error:
            end.ending, end.detail = "failed", str(error)
        end.seconds = max(0.0, audit.ledger.now * certified.spec.slot_s)
        end.missing_nodes = free_monitor.listener.missing
        end.handler_error = free_monitor.listener.first_handler_error
        events.write(end)
    return folder


def _open_folder(
    certified: CertifiedScenario, service: Service, stack: contextlib.ExitStack
) -> Path:
    scenario, folder = to_toml(certified.resolved_scenario()), service.out
    if service.resume and folder is None:
        raise InputError("--resume needs the folder to go on in. Give it with --out.")
    if not (folder and service.resume and (folder / SCENARIO).is_file()):
        folder = open_run(folder, certified, "deployment", endless=service.endless)
    elif (header := read_log(folder)[0]).engine != "deployment" or (folder / SCENARIO).read_text(
        "utf-8"
    ) != scenario:
        raise InputError(f"{folder} is the log of another scenario. Give another --out.")
    elif not service.endless and header.endless:
        raise InputError(f"{folder} was started without --steps. Resume it without them.")
    try:
        fcntl.flock(stack.enter_context((folder / SCENARIO).open()), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"another monitor is writing to {folder}. Give another --out.") from None
    return folder


class _Housekeeping:
    """Once a slot: progress, rotating the log, the metrics, and logging who is missing."""

    def __init__(
        self, service: Service, events: EventLog, metrics: Metrics | None, progress: Progress
    ) -> None:
        self._service = service
        self._events = events
        self._metrics = metrics
        self._progress = progress
        self._metrics_at = 0.0
        self._presence_at = time.monotonic() + _METRICS_EVERY_S
        self._missing: list[str] | None = None
        self._opening_bytes = 0

    def do(self, free_monitor: FreeMonitor) -> None:
        listener = free_monitor.listener
        self._progress(int(free_monitor.slot), listener.population)
        if self._events.file_bytes - self._opening_bytes > self._service.log_bytes / LOG_FILES:
            free_monitor.rotate_log(LOG_FILES)
            self._opening_bytes = self._events.file_bytes
        now = time.monotonic()
        if self._metrics and now >= self._metrics_at:
            self._metrics_at = now + _METRICS_EVERY_S
            self._metrics.update(free_monitor)
        if now >= self._presence_at and free_monitor.connection.connected.is_set():
            self._presence_at = now + _PRESENCE_EVERY_S
            if (missing := listener.missing) != self._missing:
                self._missing = missing
                online = f"{len(listener.online):,} of {len(listener.nodes):,} nodes are online"
                log.info("%s%s", online, f"; missing: {some(missing)}" if missing else "")
