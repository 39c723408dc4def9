"""What a free-running node has done and not yet told, and the reports that tell it."""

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


class Reporter:
    def __init__(self, traffic: Traffic, work: Work | None) -> None:
        self.visits: list[Visit] = []
        self.removed: list[int] = []
        self.kept: list[Kept] = []
        self._traffic, self._work = traffic, work
        self._sequence = self._kept_total = 0
        self._events = EventCounts()

    def drain(self, latency: float | None) -> list[Report]:
        reports, carried = [], self._work.drain() if self._work else []
        failed = self._work.drain_failures() if self._work else []
        while self.visits or self.removed or self.kept or carried or failed:
            visits, removed = (
                tuple(self.visits[:VISITS_PER_REPORT]),
                tuple(self.removed[:MAX_TOKENS]),
            )
            kept = tuple(self.kept[:VISITS_PER_REPORT])
            del self.visits[:VISITS_PER_REPORT], self.removed[:MAX_TOKENS]
            del self.kept[:VISITS_PER_REPORT]
            self._events += EventCounts.of(visits, removed)
            self._kept_total += len(kept)
            rounded = None if latency is None else round(latency, 3)
            ready, carried = tuple(carried[:CARRIED_PER_MESSAGE]), carried[CARRIED_PER_MESSAGE:]
            named, failed = tuple(failed[:VISITS_PER_REPORT]), failed[VISITS_PER_REPORT:]
            counts = self._sequence, self._traffic, self._events
            reports.append(
                Report(*counts, visits, removed, rounded, ready, named, kept, self._kept_total)
            )
            self._sequence += 1
        return reports
