"""What a sweep's tables and figures call the varied values."""

import contextlib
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
    return text if len(text) <= MOST_CHARACTERS else f"{text[: MOST_CHARACTERS - 1]}…"


def _fault_words(table: Any) -> str:
    with contextlib.suppress(msgspec.ValidationError):
        fault = msgspec.convert(table, Fault)
        lasts = f" for {steps:,}" if (steps := getattr(fault, "steps", None)) else ""
        return fault.name or f"{fault_text(fault, most=3)}, step {fault.at:,}{lasts}"
    return keys_text(table)
