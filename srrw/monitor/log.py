"""Writing and reading an event log."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import msgspec

from srrw.errors import InputError
from srrw.monitor.records import VERSION, Header, Record

LOG_NAME = "events.jsonl"
MAX_LINE_BYTES = 256 << 20

_encoder = msgspec.json.Encoder()
_decoder: msgspec.json.Decoder[Record] = msgspec.json.Decoder(Record)


class _Versioned(msgspec.Struct):
    version: int


class EventLog:
    """Appends to a folder's log, after whoever wrote to it last."""

    def __init__(self, folder: Path) -> None:
        self._file = (folder / LOG_NAME).open("a+b")
        self._line = self._last_line_number()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def write(self, record: Record) -> None:
        self._line += 1
        record.line = self._line
        self._file.write(_encoder.encode(record) + b"\n")

    def flush(self) -> None:
        self._file.flush()

    def _last_line_number(self) -> int:
        """Also cuts off the half line that a killed writer may have left."""
        size, span = self._file.seek(0, os.SEEK_END), 1 << 16
        while True:
            start = self._file.seek(max(0, size - span))
            *lines, unfinished = self._file.read().split(b"\n")
            if len(lines) > 1 or start == 0:
                break
            span *= 8
        self._file.truncate(size - len(unfinished))
        last = _parse(lines[-1]) if lines else None
        return last.line if last else 0


def read_log(folder: Path) -> tuple[Header, Iterator[Record]]:
    """The header, and the records after it. An unreadable line is left out, as if missing."""
    path = folder / LOG_NAME
    lines = _lines(path)
    first = next(lines, b"")
    try:
        version = msgspec.json.decode(first, type=_Versioned).version
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        version = VERSION
    if version > VERSION:
        raise InputError(
            f"{path} has version {version}, which this srrw cannot read. Upgrade srrw."
        )
    if not isinstance(header := _parse(first), Header):
        raise InputError(
            f"{path} does not start with the header of an event log. Restore it from a copy."
        )
    return header, filter(None, map(_parse, lines))


def _lines(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            while line := file.readline(MAX_LINE_BYTES):
                yield line
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Give the folder of a run."
        ) from None


def _parse(line: bytes) -> Record | None:
    try:
        return _decoder.decode(line)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
