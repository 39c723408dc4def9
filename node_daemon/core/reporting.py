"""What a free-running node has done and not yet told, and the reports that tell it."""

from typing import TypeVar

from node_daemon.core.messages import (
    CARRIED_PER_MESSAGE,
    MAX_TOKENS,
    EventCounts,
    Kept,
    Report,
    Traffic,
)
from node_daemon.core.node import Visit, Work

VISITS_PER_REPORT = 100

_NO_EVENTS = EventCounts()

Item = TypeVar("Item")


class Reporter:
    def __init__(self, traffic: Traffic, work: Work | None) -> None:
        self.visits: list[Visit] = []
        self.senders: list[str | None] = []
        """One for each visit."""
        self.removed: list[int] = []
        self.refused: list[tuple[int, str]] = []
        self.kept: list[Kept] = []
        self._traffic, self._work = traffic, work
        self._sequence = self._kept_total = 0
        self._events = EventCounts()

    def drain(self, latency: float | None) -> list[Report]:
        reports: list[Report] = []
        carried, failed = (
            (self._work.drain(), self._work.drain_failures()) if self._work else ([], [])
        )
        while self.visits or self.removed or self.refused or self.kept or carried or failed:
            visits, senders, kept = _take(self.visits), _take(self.senders), _take(self.kept)
            removed = _take(self.removed, MAX_TOKENS - VISITS_PER_REPORT)
            if refused := _take(self.refused):
                removed += tuple(token for token, _ in refused)
            if (events := EventCounts.of(visits, removed)) != _NO_EVENTS:
                self._events += events
            self._kept_total += len(kept)
            report = Report(
                self._sequence,
                self._traffic,
                self._events,
                visits,
                removed,
                None if latency is None else round(latency, 3),
                _take(carried, CARRIED_PER_MESSAGE),
                _take(failed),
                kept,
                self._kept_total,
                senders=senders if any(senders) else (),
                refused=refused,
            )
            reports.append(report)
            self._sequence += 1
        return reports


def _take(waiting: list[Item], most: int = VISITS_PER_REPORT) -> tuple[Item, ...]:
    if not waiting:
        return ()
    taken = tuple(waiting[:most])
    del waiting[:most]
    return taken
