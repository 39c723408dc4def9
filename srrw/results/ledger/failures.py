"""Counting a free-running handler's failures at just those visits that the ledger counts.

Nodes go on after the last step, and work through gaps, so their running counts are too high.
"""

from msgspec import Struct

from node_daemon.core.messages import Report
from srrw.results.ledger.gaps import GapTracker
from srrw.results.ledger.traffic import TrafficTotals


def new_failures(report: Report, heard: GapTracker, totals: TrafficTotals) -> int:
    """Return the handler's failures since the node's previous report, or 0 if that was missed."""
    if not (failures := report.traffic.handler_failures):
        return 0
    sender, known = heard.senders.get(report.traffic.meter), totals.latest.get(report.traffic.meter)
    follows = report.sequence == (sender.expected if sender else 0)
    return failures - (known.handler_failures if known else 0) if follows else 0


class FailureCount(Struct):
    total: int = 0
    late_visits: set[tuple[int, int]] = set()
    """The token and number of each visit after the last step. A failure follows its visit."""

    def hear(self, report: Report, growth: int, *, is_late: bool) -> None:
        """Count a report's failures, except those at visits after the last step.

        `growth` is the rise in the node's running count, for daemons that name no visits.
        """
        if is_late:
            self.late_visits.update((visit.token, visit.number) for visit in report.visits)
        if report.failed:
            self.total += sum(visit not in self.late_visits for visit in report.failed)
        elif not is_late:
            self.total += max(0, growth)
