"""Adding up the message counts that senders report."""

from msgspec import Struct, field

from node_daemon.core.messages import Traffic

MAX_SENDERS = 50_000


class TrafficTotals(Struct):
    """Keeps each sender's highest counts. They only grow, so the order of arrival is irrelevant."""

    latest: dict[str, Traffic] = {}
    total: Traffic = field(default_factory=lambda: Traffic("total"))

    def read(self, reading: Traffic) -> None:
        known = self.latest.pop(reading.meter, None) or Traffic(reading.meter)
        self.latest[reading.meter] = known
        for count in ("published", "duplicates", "rejected", "handler_failures"):
            if (growth := getattr(reading, count) - getattr(known, count)) > 0:
                setattr(known, count, getattr(reading, count))
                setattr(self.total, count, getattr(self.total, count) + growth)
        if len(self.latest) > MAX_SENDERS:
            del self.latest[next(iter(self.latest))]  # The one that has been silent longest.
