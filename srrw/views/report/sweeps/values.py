"""What a sweep's tables and figures call the varied values."""

import contextlib
import zlib
from typing import Any

import msgspec

from srrw.model.faults.kinds import Fault
from srrw.results.history.faults import fault_text
from srrw.studies.sweeps.rows import LABEL
from srrw.views.report.sweeps.measures import Row
from srrw.views.report.terminal import keys_text

MOST_CHARACTERS = 70


def value_of(row: Row, key: str) -> Any:
    """Return the value's label, or for faults a few words on them, or else the value itself."""
    value = row.get(key + LABEL, row[key])
    if key == "faults" and isinstance(value, list):
        return "; ".join(map(_fault_words, value)) or "no faults"
    return value


def short_text(row: Row, key: str) -> str:
    text = keys_text(value_of(row, key))
    if len(text) <= MOST_CHARACTERS:
        return text
    # Values that begin alike must not look the same.
    return f"{text[: MOST_CHARACTERS - 7]}… #{zlib.crc32(repr(row[key]).encode()) >> 16:04x}"


def _fault_words(table: Any) -> str:
    with contextlib.suppress(msgspec.ValidationError):
        fault = msgspec.convert(table, Fault)
        lasts = f" for {steps:,}" if (steps := getattr(fault, "steps", None)) else ""
        series = "".join(f", {key} {getattr(fault, key)}" for key in fault.series_keys)
        name = f"{fault.name}: " if fault.name else ""
        return f"{name}{fault_text(fault, most=MOST_CHARACTERS)}, step {fault.at:,}{lasts}{series}"
    return keys_text(table)
