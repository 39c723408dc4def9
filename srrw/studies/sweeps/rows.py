"""What a worker does for a sweep: a run of a cell, and its row."""

import asyncio
import statistics
import tempfile
import threading
from pathlib import Path
from typing import Any

import msgspec

from node_daemon.errors import ConfigError, PolicyError
from srrw.engines.emulator.emulation import Setup, emulate
from srrw.engines.simulator.simulation import one_run
from srrw.errors import InputError, RunError
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.model import Model
from srrw.results.runlog.folder import examine
from srrw.results.runlog.summarising.summary import Summary
from srrw.studies.certification.certify import certify_for_run

LABEL = " label"
"""After a varied key, it names the column with the label of the key's value."""

Row = dict[str, Any]


class Cell:
    """A cell's scenario, which is certified once for all its runs."""

    def __init__(self, model: Model, *, emulate: bool) -> None:
        self._model, self._run = model, _emulated if emulate else one_run
        self._certified: CertifiedScenario | None = None

    def __call__(self, row: Row) -> Row:
        """Run the cell with a row's seed, and return the row with the results or the error."""
        try:
            self._certified = self._certified or certify_for_run(self._model)
            certified = self._certified.with_seed(row["seed"])
            return row | _numbers(self._run(certified))
        except (InputError, RunError, PolicyError, ConfigError) as error:
            return row | {"error": str(error)}


def _emulated(certified: CertifiedScenario) -> Summary:
    with tempfile.TemporaryDirectory() as scratch:
        folder = asyncio.run(emulate(certified, Path(scratch), Setup(), threading.Event()))
        return examine(folder).summary


def _numbers(summary: Summary) -> Row:
    fields = msgspec.structs.asdict(summary)
    low, high = summary.corridor or (None, None)
    row: Row = {"verdict": summary.verdict, "corridor_low": low, "corridor_high": high}
    skipped = {
        "version",
        "policy",
        "seed",
        "runs",
        "corridor",
        "cost",
        "broker",
        "missing_nodes",
        "first_handler_error",
        "guarantee",
        "corridor_source",
        "pace_rule",
        "started_at",
        "ended_at",
    }
    row |= {
        key: value
        for key, value in fields.items()
        if isinstance(value, int | float | None) and key not in skipped
    }
    steps = [one.steps for one in summary.recoveries if one.end is not None]
    row["longest_recovery_steps"] = (
        None if None in steps else max(filter(None, steps), default=0 if steps else None)
    )
    row["guaranteed_in_corridor"] = summary.guarantee.in_corridor if summary.guarantee else None
    row["cost_ratio"] = summary.cost.ratio if summary.cost else None
    row |= {f"measured.{name}": value for name, value in summary.measurements.items()}
    if summary.placements:
        row["placement"] = summary.placements[0]
    if summary.suspects:
        row["suspects"] = [one.node for one in summary.suspects]
    return row | _recovery(summary) | {"reasons": "; ".join(summary.reasons)}


def _recovery(summary: Summary) -> Row:
    """Return a row's columns on recovery.

    One cut short by the run's end counts the steps it had.
    """
    ended = [
        (one, summary.steps - one.end)
        for one in summary.recoveries
        if summary.corridor and one.end is not None and one.end < summary.steps
    ]
    inside = [left if one.steps is None else one.steps for one, left in ended]
    # It may have settled in the run's last window, which is too short to show that.
    settled = [
        max(steps, left + 1 - (summary.settling_window or 1))
        if one.settled_steps is None
        else one.settled_steps
        for (one, left), steps in zip(ended, inside, strict=True)
    ]
    return {
        "mean_recovery_steps": statistics.fmean(inside) if ended else None,
        "unrecovered_faults": sum(one.steps is None for one, _ in ended),
        "mean_settled_steps": statistics.fmean(settled) if ended else None,
        "unsettled_faults": sum(one.settled_steps is None for one, _ in ended),
    }
