"""What a worker does for a sweep: a run of a cell, and its row."""

import asyncio
import statistics
import tempfile
import threading
from pathlib import Path
from typing import Any

import msgspec

from node_daemon.errors import ConfigError, PolicyError
from srrw.certification.certify import certify_for_run
from srrw.emulator.emulation import Setup, emulate
from srrw.errors import InputError, RunError
from srrw.plan.certified_scenario import CertifiedScenario
from srrw.runlog.folder import examine
from srrw.runlog.summary import Summary
from srrw.scenario.model import Model
from srrw.simulator.simulation import one_run

Row = dict[str, Any]


class Cell:
    """A cell's scenario, which is certified once for all its runs."""

    def __init__(self, model: Model, *, emulate: bool) -> None:
        self._model, self._run = model, _emulated if emulate else one_run
        self._certified: CertifiedScenario | None = None

    def __call__(self, row: Row) -> Row:
        """Completes a row that has its seed."""
        try:
            self._certified = self._certified or certify_for_run(self._model)
            certified = self._certified.with_seed(row["seed"])
            return row | _numbers(self._run(certified), certified.spec.steps)
        except (InputError, RunError, PolicyError, ConfigError) as error:
            return row | {"error": str(error)}


def _emulated(certified: CertifiedScenario) -> Summary:
    with tempfile.TemporaryDirectory() as scratch:
        folder = asyncio.run(emulate(certified, Path(scratch), Setup(), threading.Event()))
        return examine(folder).summary


def _numbers(summary: Summary, planned_steps: int) -> Row:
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
    row["share_inside"] = _share_inside(summary, planned_steps)
    row |= {f"measured.{name}": value for name, value in summary.measurements.items()}
    if summary.placements:
        row["placement"] = summary.placements[0]
    if summary.suspects:
        row["suspects"] = [one.node for one in summary.suspects]
    return row | _recovery(summary) | {"reasons": "; ".join(summary.reasons)}


def _share_inside(summary: Summary, planned_steps: int) -> float | None:
    """Unlike `in_corridor`, it counts recoveries, and the steps after an explosion, as outside."""
    if summary.corridor is None:
        return None
    warm = planned_steps // 2 if summary.warmup is None else summary.warmup
    unknown = sum(max(0, last + 1 - max(first, warm)) for first, last in summary.gaps)
    inside = round((summary.in_corridor or 0) * summary.counted_steps)
    is_unmeasured = summary.warmup is None and summary.steps == planned_steps
    return (
        None if is_unmeasured or not (steps := planned_steps - warm - unknown) else inside / steps
    )


def _recovery(summary: Summary) -> Row:
    """A recovery that the run's end cut short counts with the steps that it had."""
    ended = [(one.end, one.steps) for one in summary.recoveries if one.end is not None]
    ended = [(end, steps) for end, steps in ended if summary.corridor and end < summary.steps]
    times = [summary.steps - end if steps is None else steps for end, steps in ended]
    return {
        "mean_recovery_steps": statistics.fmean(times) if times else None,
        "unrecovered_faults": sum(steps is None for _, steps in ended),
    }
