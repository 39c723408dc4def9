"""The run folder of a monitor: a new one, or one to go on in.

New terms start a new run, in a folder within the first.
"""

import contextlib
import os
from pathlib import Path
from typing import NamedTuple

from broker_config.files import write_whole
from srrw.deployment.monitor.terms import TERMS_NAME, Terms, read_terms
from srrw.errors import NO_ROOM, InputError
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.folder import SCENARIO, as_json, claim, make_folder, refuse_if_used, replay
from srrw.results.runlog.log import LOG_NAME, log_files
from srrw.results.runlog.monitor_log import DRAFT_NAME, Keeping, MonitorLog
from srrw.results.runlog.opening import header_of


class Service(NamedTuple):
    out: Path | None
    resume: bool
    endless: bool
    metrics: str | None
    keeping: Keeping


def latest_terms(bundled: Terms, service: Service) -> Terms:
    """Return the terms that a monitor which resumes was sent last, unless its own are newer."""
    folders = service.out.glob("revision-*") if service.out and service.resume else ()
    return max([bundled, *filter(None, map(read_terms, folders))], key=lambda one: one.revision)


def open_later_log(
    terms: Terms, first: Path, service: Service, stack: contextlib.ExitStack
) -> tuple[Path, Audit, MonitorLog]:
    out = first / f"revision-{terms.revision}"
    opened = open_log(terms, service._replace(out=out, resume=True), stack)
    with contextlib.suppress(OSError):  # The broker has them too.
        write_whole(out / TERMS_NAME, as_json(terms))
    return opened


def open_log(
    terms: Terms, service: Service, stack: contextlib.ExitStack
) -> tuple[Path, Audit, MonitorLog]:
    scenario = terms.scenario.encode()
    folder = _claim_folder(terms, service, stack)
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
        header = header_of(terms.spec, "deployment")
        header.line, header.endless = 1, service.endless
        header.open_slots = service.keeping.open_slots
        audit = Audit(header)
    events = MonitorLog(folder, audit, scenario, service.keeping)
    if events.failure and events.failure.errno not in NO_ROOM:
        raise InputError(
            f"cannot write to {folder}: {events.failure.strerror}. Give another --out."
        )
    return folder, audit, events


def _claim_folder(terms: Terms, service: Service, stack: contextlib.ExitStack) -> Path:
    if service.resume and service.out is None:
        raise InputError("--resume needs the folder to go on in. Give it with --out.")
    folder = service.out or make_folder(None, terms.spec.scenario)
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
