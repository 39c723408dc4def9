"""Writing and reading an event log."""

import gzip
import os
import re
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Self

import msgspec

from node_daemon.errors import DECODE_ERRORS
from srrw.errors import InputError, writing_to
from srrw.results.runlog.records import VERSION, Header, Record

LOG_NAME = "events.jsonl"
MAX_LINE_BYTES = 256 << 20

_FILE_NAME = re.compile(r"events(?:-([0-9]+))?\.jsonl(?:\.gz)?")
_encoder = msgspec.json.Encoder()
_decoder: msgspec.json.Decoder[Record] = msgspec.json.Decoder(Record)


class _Versioned(msgspec.Struct):
    version: int
    revision: int = 0


def log_files(folder: Path) -> list[Path]:
    """Return the log's files that have not been rotated away, oldest first.

    They are `events.jsonl`, then `events-2.jsonl` and so on. All but the last may be compressed.
    While one is being compressed, it is in the folder twice.
    """
    found = sorted(path for path in folder.glob("events*") if _FILE_NAME.fullmatch(path.name))
    by_number = {file_number(path): path for path in found}
    return [by_number[number] for number in sorted(by_number)] or [folder / LOG_NAME]


class EventLog:
    """Appends to a folder's log, after whoever wrote to it last."""

    def __init__(self, folder: Path, after_line: int = 0) -> None:
        """Open the log's last file, to number new records after its last line and `after_line`.

        `after_line` is the highest number that a replay met, which damage can put anywhere.
        """
        self._file = log_files(folder)[-1].open("a+b")
        self._line = max(after_line, last_line_number(self._file))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with writing_to(Path(self._file.name)):
            self._file.close()
            if isinstance(error, OSError):
                raise error

    def write(self, record: Record) -> None:
        self._line += 1
        record.line = self._line
        self._file.write(as_line(record))

    def flush(self) -> None:
        self._file.flush()


def last_line_number(file: BinaryIO) -> int:
    """Return the last line's number, and cut off the half line that a killed writer may leave.

    Unreadable lines at the end keep their numbers, so that the damage shows in the audit.
    """
    size, span = file.seek(0, os.SEEK_END), 1 << 16
    while True:
        start = file.seek(max(0, size - span))
        *lines, unfinished = file.read().split(b"\n")
        backwards = enumerate(map(_parse, reversed(lines)))
        number = next((last.line + after for after, last in backwards if last), None)
        if number is not None or start == 0:
            break
        span *= 8
    file.seek(file.truncate(size - len(unfinished)))
    return number or 0


def as_line(record: Record) -> bytes:
    return _encoder.encode(record) + b"\n"


def read_log(folder: Path, *, last_file_only: bool = False) -> tuple[Header, Iterator[Record]]:
    """Return the header and the records after it. An unreadable line is left out, as if missing."""
    paths = log_files(folder)[-1 if last_file_only else 0 :]
    path, lines = paths[0], chain.from_iterable(map(_lines, paths))
    first = next(lines, b"")
    try:
        stored = msgspec.json.decode(first, type=_Versioned)
    except DECODE_ERRORS:
        stored = _Versioned(VERSION)
    if (version := stored.version) > VERSION:
        raise InputError(
            f"{path} has version {version}, which this srrw cannot read. Upgrade srrw."
        )
    if not isinstance(header := _parse(first), Header):
        raise InputError(
            f"{path} does not start with the header of an event log. Restore it from a copy."
        )
    header.revision = stored.revision
    return header, filter(None, map(_parse, lines))


def file_number(path: Path) -> int:
    return int(path.name.partition(".")[0].partition("-")[2] or 1)


def _lines(path: Path) -> Iterator[bytes]:
    try:
        if not path.exists() and (packed := path.with_name(f"{path.name}.gz")).exists():
            path = packed  # A running monitor has compressed it since the folder was listed.
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            while line := file.readline(MAX_LINE_BYTES):
                yield line
    except (gzip.BadGzipFile, EOFError, zlib.error):
        return  # The rest of the file shows as missing lines.
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Give the folder of a run."
        ) from None


def _parse(line: bytes) -> Record | None:
    try:
        return _decoder.decode(line)
    except DECODE_ERRORS:
        return None
