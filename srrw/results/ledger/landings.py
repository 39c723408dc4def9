"""Whether each shock of a free-running network reached its target, and in time."""

import heapq
from collections.abc import Iterator

from msgspec import Struct

from srrw.results.ledger.steps import StepTotals

MAX_NOTES = 3
LANDING_STEPS, LANDING_SLOTS = 4, 2
"""The time for a command's way, the cull and a report's way."""

PACE_HOPS = 20
"""The network's own pace is a running mean over about this many hops."""

BLUR_TOKENS = 2
"""A miss of up to this many is not noted, if forks and deaths at the same time explain it."""


class _Landing(Struct):
    at: int
    to: int
    deadline: float
    events: int
    """The forks and deaths since just before the shock."""
    in_time: int | None = None
    """The population when it last took effect before the deadline, or else at its step."""
    is_hit: bool = False
    late: tuple[int, int | None] | None = None
    """The step at which it last took effect after the deadline, and the population there."""

    def describe(self) -> str:
        text = f"the shock to {self.to:,} at step {self.at} "
        if self.in_time is None:
            return text + "fell in a gap, so the population that it left is unknown"
        text += f"missed by {abs(self.in_time - self.to):,}: it left {self.in_time:,} tokens"
        if self.late:
            step, population = self.late
            text += f". The rest of it took effect by step {step}"
            text += "" if population is None else f", with {population:,} left"
        return text


class Landings(Struct):
    upcoming: list[int] = []
    """A heap of the steps that have a shock."""
    targets: dict[int, int | None] = {}
    current: _Landing | None = None
    misses: list[_Landing] = []
    missed: int = 0
    pace: float = 1.0
    last_events: int = 0

    def add(self, at: int, to: int | None) -> None:
        """Expect a shock at step `at`, with no target if it only changes the population.

        Of several shocks at one step, the last one counts.
        """
        if at not in self.targets:
            heapq.heappush(self.upcoming, at)
        self.targets[at] = to

    def observe(self, step: StepTotals) -> None:
        while self.upcoming and self.upcoming[0] <= step.step:
            at = heapq.heappop(self.upcoming)
            deadline = at + LANDING_STEPS * self.pace + LANDING_SLOTS
            to = self.targets.pop(at)
            self._start(None if to is None else _Landing(at, to, deadline, self.last_events))
        self.last_events = step.forks + step.regenerations + step.deaths + step.terminations
        if landing := self.current:
            self._follow(landing, step)
            landing.events += self.last_events
        left_out, less = step.faulted or (0, 0.0)
        if hops := step.hops - left_out:
            weight = min(1.0, hops / PACE_HOPS)
            self.pace += weight * (max(1.0, (step.hop_slots - less) / hops) - self.pace)

    def notes(self) -> Iterator[str]:
        last = [self.current] if self.current and not self.current.is_hit else []
        yield from (one.describe() for one in (self.misses + last)[:MAX_NOTES])
        if (more := self.missed + len(last) - MAX_NOTES) > 0:
            yield f"{more:,} more of the shocks missed their targets or fell in gaps"

    def _start(self, landing: _Landing | None) -> None:
        if self.current and not self.current.is_hit:
            self.missed += 1
            self.misses = [*self.misses, self.current][:MAX_NOTES]
        self.current = landing

    def _follow(self, landing: _Landing, step: StepTotals) -> None:
        if not (step.is_shocked or step.step == landing.at):
            return
        population = step.population if step.known else None
        if step.step > landing.deadline:
            landing.late = step.step, population
            if not landing.is_hit or population is None:
                return
            if abs(population - landing.to) <= landing.events:
                return
            landing.late = None  # It seemed to have hit, and then took the population elsewhere.
        landing.in_time, blur = population, min(BLUR_TOKENS, landing.events)
        landing.is_hit = population is not None and abs(population - landing.to) <= blur
