"""The event log of a monitor that runs for months.

1. It goes on in a new file at each eighth of its size. Each opens with the header and a checkpoint.
2. If it cannot be written, the monitor counts on in memory. Once there is room again, a new file
   starts with a checkpoint that stands for the lost records.
3. A log of totals leaves out all records, and has such a checkpoint every five minutes.
"""

import contextlib
import copy
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import BinaryIO, NamedTuple

from broker_config.files import write_whole
from srrw.results.ledger.free import OPEN_SLOTS
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog import archive, dates, records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.folder import SCENARIO
from srrw.results.runlog.log import LOG_NAME, as_line, file_number, last_line_number, log_files

DRAFT_NAME = ".events.draft"
RETRY_S = 5.0
TOTALS_EVERY_S = 300.0
MAX_UNSAVED_STEPS = 100_000
MAX_UNLOGGED_SPANS = 1000

_FEWEST_OPEN_SLOTS, _OPEN_SLOTS_FOR_TOTALS = 100, 200
_BYTES_FOR_AN_OPEN_SLOT = 2000
_FILE_MODE = 0o666  # The umask alone decides who may write.

log = logging.getLogger(__name__)


class Keeping(NamedTuple):
    most_bytes: int
    totals_only: bool = False

    @property
    def open_slots(self) -> int:
        """Return for how many slots the ledger keeps a step open.

        A checkpoint holds the ledger's open steps, so a small log can afford only a few.
        """
        most = _OPEN_SLOTS_FOR_TOTALS if self.totals_only else OPEN_SLOTS
        return max(_FEWEST_OPEN_SLOTS, min(self.most_bytes // _BYTES_FOR_AN_OPEN_SLOT, most))


class MonitorLog:
    """This writes a monitor's log within a limit on its size, and outlasts a full disk.

    The caller feeds the audit each record that it writes, and calls `flush` once a slot.
    """

    def __init__(
        self,
        folder: Path,
        audit: Audit,
        scenario: bytes,
        keeping: Keeping,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """Open the folder's log, or start one.

        `audit` has read that log, or else only a header with the line number 1.
        """
        self.failure: OSError | None = None
        """Why the log cannot be written at present."""
        self._folder, self._audit, self._scenario = folder, audit, scenario
        self._keeping, self._clock = keeping, clock
        self._line = audit.line
        self._file: BinaryIO | None = None
        self._file_limit = 0.0
        self._unwritten: list[bytes] = []
        self._unsaved_steps: deque[int | None] = deque(maxlen=MAX_UNSAVED_STEPS)
        self._saved_slot = audit.ledger.now
        self._due = clock() + TOTALS_EVERY_S
        self._archivist = ThreadPoolExecutor(1)
        self._tidying: list[Future[None]] = []
        audit.on_step = self._keep_step
        self._attempt(self._open)

    def write(self, record: records.Record) -> None:
        self._number(record)
        if not (self.failure or self._keeping.totals_only):
            self._unwritten.append(as_line(record))

    def flush(self) -> None:
        if self.failure:
            self._audit.unlogged[-1] = self._audit.unlogged[-1][0], self._step
        if not (self.failure or self._keeping.totals_only) or self._clock() >= self._due:
            self._attempt(self._save)

    def close(self, end: records.End) -> None:
        """Write the closing record, and close the log.

        If `failure` is set after this, the audit alone has the whole run.
        """
        self._due = -math.inf
        self.flush()
        self._number(end)
        self._audit.feed(end)
        if not self.failure:
            self._attempt(lambda: self._append(as_line(end)))
        self._close_file()
        self._archivist.shutdown()

    @property
    def _step(self) -> int:
        return max(0, math.floor(self._audit.ledger.now))

    def _number(self, record: records.Record) -> None:
        self._line += 1
        record.line = self._line

    def _keep_step(self, step: StepTotals) -> None:
        self._unsaved_steps.append(step.population if step.known else None)

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except OSError as error:
            self._close_file()
            self._unwritten.clear()
            if not self.failure:
                self._audit.unlogged.append((max(0, math.floor(self._saved_slot)), self._step))
                del self._audit.unlogged[:-MAX_UNLOGGED_SPANS]
                log.warning(
                    "cannot write the log in %s: %s. Counting goes on, and so does the log once "
                    "it can be written",
                    self._folder.absolute(),
                    error.strerror,
                )
            self.failure, self._due = error, self._clock() + RETRY_S
        else:
            if self.failure:
                first, last = self._audit.unlogged[-1]
                log.info("the log goes on. It lacks the reports of steps %d to %d", first, last)
            self.failure, self._due = None, self._clock() + TOTALS_EVERY_S
            self._saved_slot = self._audit.ledger.now
            self._unsaved_steps.clear()

    def _open(self) -> None:
        if not (path := log_files(self._folder)[-1]).exists():
            self._start_file(path, as_line(self._audit.header))
        elif path.suffix == ".gz":  # Somebody has deleted the last file.
            self._rotate(replaces=False)
        else:
            self._file = path.open("a+b")
            self._line = max(self._line, last_line_number(self._file))
            self._file_limit = self._keeping.most_bytes / archive.MAX_FILES

    def _save(self) -> None:
        if self._file is None or self._was_cut(self._file):
            self._rotate(replaces=True)
        elif self._keeping.totals_only:
            if self._file.tell() > self._file_limit:
                self._rotate(replaces=True)
            else:
                self._append(self._checkpoint(replaces=True))
        else:
            self._append(b"".join(self._unwritten))
            if self._file.tell() > self._file_limit:
                self._rotate(replaces=False)
        self._unwritten.clear()

    def _was_cut(self, file: BinaryIO) -> bool:
        """Say whether the file was deleted or cut short, as people do to make room on a disk."""
        status = os.fstat(file.fileno())
        if not status.st_size:
            Path(file.name).unlink(missing_ok=True)
        return not status.st_nlink or status.st_size < file.tell()

    def _append(self, lines: bytes) -> None:
        assert self._file is not None
        self._file.write(lines)
        self._file.flush()

    def _checkpoint(self, *, replaces: bool) -> bytes:
        checkpoint = self._audit.checkpoint()
        checkpoint.date, checkpoint.replaces = dates.now(), replaces
        checkpoint.populations = list(self._unsaved_steps) if replaces else []
        return self._own_line(checkpoint)

    def _own_line(self, record: records.Record) -> bytes:
        self._number(record)
        line = as_line(record)
        self._audit.feed(record)
        return line

    def _rotate(self, *, replaces: bool) -> None:
        wait(self._tidying)  # Or files that come faster than they are compressed would pile up.
        opening = self._own_line(copy.copy(self._audit.header))
        opening += self._checkpoint(replaces=replaces)
        last = log_files(self._folder)[-1]
        name = f"events-{file_number(last) + 1}.jsonl" if last.exists() else LOG_NAME
        self._start_file(self._folder / name, opening)
        # The rest is for the new file, and for the next one while this one is compressed.
        room = self._keeping.most_bytes - self._file_limit - len(opening)
        self._tidying = [self._archivist.submit(archive.tidy, self._folder, int(room))]

    def _start_file(self, path: Path, opening: bytes) -> None:
        self._close_file()
        self._folder.mkdir(parents=True, exist_ok=True)
        if not (self._folder / SCENARIO).exists():
            write_whole(self._folder / SCENARIO, self._scenario, _FILE_MODE, DRAFT_NAME)
        write_whole(path, opening, _FILE_MODE, DRAFT_NAME)
        self._file = path.open("ab")
        self._file_limit = len(opening) + self._keeping.most_bytes / archive.MAX_FILES

    def _close_file(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file = None
