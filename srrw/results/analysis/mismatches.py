"""Nodes that run other rules than those that were certified, and for how long they did."""

from collections.abc import Iterator

from msgspec import Struct

from srrw.errors import some

MAX_NAMES = 12
TOLERATED_SHARE, TOLERATED_SLOTS = 0.01, 2400
"""Both limit a mismatch that is over. A roll-out reaches the monitor before some nodes."""


class RulesHeard(Struct, frozen=True, omit_defaults=True):
    """What the online nodes announce."""

    differing: int = 0
    names: tuple[str, ...] = ()
    """The first few of those that differ."""
    unannounced: int = 0

    def describe(self) -> str:
        more = self.differing - len(self.names)
        names = some(self.names) + (f" and {more:,} more" if more else "")
        return f"node{'s' * (self.differing > 1)} {names}"


class Mismatches(Struct, omit_defaults=True):
    current: RulesHeard = RulesHeard()
    since: float = 0.0
    widest: RulesHeard = RulesHeard()
    """The state in which the most nodes differed."""
    earlier_slots: float = 0.0
    most_unannounced: int = 0

    def hear(self, heard: RulesHeard, time: float) -> None:
        self.earlier_slots, self.current, self.since = self._slots(time), heard, time
        self.most_unannounced = max(self.most_unannounced, heard.unannounced)
        if heard.differing >= self.widest.differing:
            self.widest = heard

    def flaws(self, now: float) -> Iterator[str]:
        if self._matters(now):
            yield (
                f"{self._describe(now)}, so the certificate does not apply. Roll out the bundles "
                "of the latest `srrw deploy`, and restart the nodes"
            )

    def notes(self, now: float) -> Iterator[str]:
        if self.widest.differing and not self._matters(now):
            yield self._describe(now)
        if self.most_unannounced:
            yield (
                f"the rules of {self.most_unannounced:,} of the nodes could not be checked, since "
                "they announce none, like daemons before version 0.2"
            )

    def _slots(self, now: float) -> float:
        return self.earlier_slots + (now - self.since if self.current.differing else 0.0)

    def _matters(self, now: float) -> bool:
        tolerated = min(TOLERATED_SHARE * max(now, 0), TOLERATED_SLOTS)
        return bool(self.current.differing) or self._slots(now) > tolerated

    def _describe(self, now: float) -> str:
        slots = max(1, round(self._slots(now)))
        return f"{self.widest.describe()} ran other rules than the scenario's for {slots:,} steps"
