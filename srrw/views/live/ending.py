"""How a run has ended, from the files in its folder."""

from collections import deque
from pathlib import Path
from typing import NamedTuple

import msgspec

from srrw.results.runlog.folder import POPULATION, REPORT, SUMMARY
from srrw.results.runlog.network import SIGN_STEPS


class _Verdict(msgspec.Struct):
    verdict: str
    reasons: list[str]


class Ending(NamedTuple):
    text: str
    history: list[tuple[int, int | None]]
    """The last steps, with their populations."""


def read_ending(folder: Path) -> Ending | None:
    """Return the ending, or None while the summary is not written."""
    try:
        summary = msgspec.json.decode((folder / SUMMARY).read_bytes(), type=_Verdict)
        with (folder / POPULATION).open(encoding="ascii") as file:
            next(file, None)
            rows = [line.strip().split(",") for line in deque(file, SIGN_STEPS)]
        history = [(int(step), int(count) if count else None) for step, count in rows]
    except (OSError, ValueError, msgspec.DecodeError):
        return None
    reasons = "; ".join(reason.rstrip(".") for reason in summary.reasons)
    where = f"report: {folder / REPORT}" if (folder / REPORT).is_file() else f"files: {folder}"
    return Ending(f"The run has ended. {summary.verdict}: {reasons}.\n{where}", history)
