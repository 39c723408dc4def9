"""`srrw monitor`: a listener that can run for months."""

import asyncio
import contextlib
import functools
import hashlib
import logging
import os
import signal
from pathlib import Path
from typing import NamedTuple, NoReturn

from node_daemon.errors import BrokerError
from node_daemon.mqtt.endpoint import credentials, endpoints
from node_daemon.runtime.health import busy, report_health
from node_daemon.tasks import race
from srrw.deployment.metrics import serving
from srrw.engines.monitor.free_monitor import FreeMonitor
from srrw.engines.monitor.progress import Progress
from srrw.engines.monitor.roster import Roster, in_order
from srrw.errors import NO_ROOM, InputError, some
from srrw.model.plan.certified_scenario import CertifiedScenario, digest_of
from srrw.model.scenario.files import to_toml
from srrw.results.runlog import dates, records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.folder import SCENARIO, claim, make_folder, refuse_if_used, replay
from srrw.results.runlog.log import LOG_NAME, log_files
from srrw.results.runlog.monitor_log import DRAFT_NAME, Keeping, MonitorLog
from srrw.results.runlog.network import Network
from srrw.results.runlog.opening import header_of

_PRESENCE_EVERY_S = 5.0

log = logging.getLogger(__name__)


class Service(NamedTuple):
    out: Path | None
    resume: bool
    endless: bool
    metrics: str | None
    keeping: Keeping


class Monitored(NamedTuple):
    folder: Path
    audit: Audit
    failure: OSError | None
    """Why the log lacks the end of the run, if it does."""


async def monitor(
    certified: CertifiedScenario, network: Network, service: Service, progress: Progress
) -> Monitored:
    """Listen until the steps are over or a signal comes."""
    if not certified.spec.slot_ms:
        raise InputError("that run is in lockstep, where its own monitor is the only one.")
    endpoints(access := network.broker)
    credentials(access)
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with contextlib.ExitStack() as stack:
        metrics = stack.enter_context(serving(service.metrics)) if service.metrics else None
        with busy():
            folder, audit, events = _open_log(certified, service, stack)
        model = certified.model
        digests = functools.cache(
            functools.partial(digest_of, model, is_emulated=network.supervised)
        )
        roster = Roster(model.graph.names, digests, network.code or None)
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
        corridor = list(certified.spec.corridor or ())
        log.info("listening to run %s; the corridor is %s", access.run, corridor)
        end = records.End("finished", 0.0, broker=access.urls[0])
        try:
            await race(
                free_monitor.run(stop),
                free_monitor.keep_calling_roll(),
                report_health(free_monitor.brokers.connected.is_set),
                _log_changes(free_monitor),
                *([metrics.keep_up(free_monitor, events, access)] if metrics else []),
            )
        except BrokerError as error:
            end.ending, end.detail = "failed", str(error)
        end.seconds = max(0.0, audit.ledger.now * certified.spec.slot_s)
        end.missing_nodes, end.handler_error = roster.missing, roster.first_handler_error
        end.date = dates.now()
        events.close(end)
    return Monitored(folder, audit, events.failure)


def _open_log(
    certified: CertifiedScenario, service: Service, stack: contextlib.ExitStack
) -> tuple[Path, Audit, MonitorLog]:
    scenario = to_toml(certified.resolved_scenario()).encode()
    folder = _claim_folder(certified, service, stack)
    if service.resume:
        _remove_stub(folder, scenario)
    if service.resume and (folder / SCENARIO).is_file():
        audit = replay(folder, last_file_only=True)
        if audit.header.engine != "deployment" or (folder / SCENARIO).read_bytes() != scenario:
            raise InputError(f"{folder} is the log of another scenario. Give another --out.")
        if not service.endless and audit.header.endless:
            raise InputError(f"{folder} was started without --steps. Resume it without them.")
    else:
        refuse_if_used(folder)
        header = header_of(certified, "deployment")
        header.line, header.endless = 1, service.endless
        header.open_slots = service.keeping.open_slots
        audit = Audit(header)
    events = MonitorLog(folder, audit, scenario, service.keeping)
    if events.failure and events.failure.errno not in NO_ROOM:
        raise InputError(
            f"cannot write to {folder}: {events.failure.strerror}. Give another --out."
        )
    return folder, audit, events


def _claim_folder(
    certified: CertifiedScenario, service: Service, stack: contextlib.ExitStack
) -> Path:
    if service.resume and service.out is None:
        raise InputError("--resume needs the folder to go on in. Give it with --out.")
    folder = service.out or make_folder(None, certified.model.name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
        if not claim(descriptor):
            raise InputError(f"another monitor is writing to {folder}. Give another --out.")
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise InputError(
                f"cannot make {folder}: {error.strerror}. Give another --out."
            ) from None
    return folder


def _remove_stub(folder: Path, scenario: bytes) -> None:
    """Remove the start of a file that a first start left, if it was killed or the disk was full."""
    names = {path.name for path in folder.glob("*")}
    if not names <= {SCENARIO, LOG_NAME, DRAFT_NAME}:
        return
    if SCENARIO in names and not scenario.startswith((folder / SCENARIO).read_bytes()):
        return
    if LOG_NAME in names:
        with log_files(folder)[0].open("rb") as file:
            first = file.readline(1 << 24)
        if first.endswith(b"\n") or not b'{"type":"header"'.startswith(first[:16]):
            return
    for name in names:
        (folder / name).unlink()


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
