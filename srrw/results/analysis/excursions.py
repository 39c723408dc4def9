"""The stretches that a run's population spent outside its corridor, in bounded memory."""

import heapq
from dataclasses import dataclass

import numpy as np

from srrw.results.analysis.blocks import Wholes
from srrw.results.ledger.steps import StepTotals

JOINED_STEPS = 20
"""A return to the corridor for at most so many steps does not end a stretch."""

MOST_KEPT, STEPS_AT_ONCE = 100, 4096
UNKNOWN = -1


@dataclass
class Excursion:
    is_below: bool
    first: int
    last: int
    steps: int
    """Those of its steps that were outside."""
    area: int
    """The sum of their distances from the corridor, by which stretches are ranked."""
    extreme: int
    extreme_at: int


class Excursions:
    def __init__(self, corridor: tuple[int, int] | None) -> None:
        self.count = 0
        self.warmup: int | None = None
        """Steps before it are left out, and all are while it is None."""
        self._corridor = corridor
        self._kept: list[Excursion] = []
        self._latest: dict[bool, Excursion] = {}
        self._first, self._waiting = 0, list[int]()

    def add(self, step: StepTotals) -> None:
        if step.step != self._first + len(self._waiting) or len(self._waiting) >= STEPS_AT_ONCE:
            self._flush()
            self._first = step.step
        self._waiting.append(step.population if step.known else UNKNOWN)

    def add_all(self, first: int, populations: Wholes) -> None:
        self._flush()
        self._scan(first, populations)

    def worst(self) -> list[Excursion]:
        self._flush()
        return heapq.nlargest(MOST_KEPT, self._kept, key=lambda one: one.area)

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._scan(self._first, np.array(waiting, np.int64))

    def _scan(self, first: int, populations: Wholes) -> None:
        if self._corridor is None or self.warmup is None:
            return
        skipped = max(0, self.warmup - first)
        first, populations, (low, high) = first + skipped, populations[skipped:], self._corridor
        for is_below, distances in ((True, low - populations), (False, populations - high)):
            outside = np.flatnonzero((distances > 0) & (populations != UNKNOWN))
            breaks = np.flatnonzero(np.diff(outside) > JOINED_STEPS + 1) + 1
            for own in np.split(outside, breaks) if outside.size else ():
                furthest = int(own[distances[own].argmax()])
                span = first + int(own[0]), first + int(own[-1]), len(own)
                depth = int(distances[own].sum()), int(populations[furthest]), first + furthest
                self._note(Excursion(is_below, *span, *depth))

    def _note(self, new: Excursion) -> None:
        old = self._latest.get(new.is_below)
        if old is None or new.first - old.last > JOINED_STEPS + 1:
            if len(self._kept) >= 4 * MOST_KEPT:
                worst = heapq.nlargest(MOST_KEPT, self._kept, key=lambda one: one.area)
                self._kept = [*{id(one): one for one in (*worst, *self._latest.values())}.values()]
            self._latest[new.is_below], self.count = new, self.count + 1
            self._kept.append(new)
            return
        old.last, old.steps, old.area = new.last, old.steps + new.steps, old.area + new.area
        if new.extreme < old.extreme if new.is_below else new.extreme > old.extreme:
            old.extreme, old.extreme_at = new.extreme, new.extreme_at
