"""When the edges of a changing graph are up, in steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

MAX_PERIOD = 10**9

Wholes = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Spans:
    """Half-open spans of steps, each with an owner. They are sorted, and an owner's never touch."""

    owners: Wholes
    starts: Wholes
    ends: Wholes

    @classmethod
    def merged(cls, owners: Wholes, starts: Wholes, ends: Wholes) -> "Spans":
        order = np.lexsort((starts, owners))
        owners, starts, ends = owners[order], starts[order], ends[order]
        offsets = owners * (2 * MAX_PERIOD)  # These put all owners on one line, far apart.
        reach = np.maximum.accumulate(ends + offsets)
        firsts = np.flatnonzero(starts + offsets > np.r_[-1, reach][:-1])
        lasts = np.r_[firsts[1:], len(owners)][: len(firsts)] - 1
        return cls(owners[firsts], starts[firsts], reach[lasts] - offsets[firsts])

    @cached_property
    def period(self) -> int:
        """Return the steps after which the trace repeats, which is when its last contact ends."""
        return int(self.ends.max(initial=1))

    def of(self, owner: int) -> list[int]:
        """Return the start and the end of each of an owner's spans, in turn."""
        own = slice(*np.searchsorted(self.owners, [owner, owner + 1]))
        changes: list[int] = np.column_stack([self.starts[own], self.ends[own]]).ravel().tolist()
        return changes

    def covers(self, owners: Wholes, step: int) -> NDArray[np.bool_]:
        """Say for each of these owners whether one of its spans has this step, as they repeat."""
        step %= self.period
        latest = np.searchsorted(self._line, owners * (2 * MAX_PERIOD) + step, side="right") - 1
        return np.asarray(
            (latest >= 0) & (self.owners[latest] == owners) & (self.ends[latest] > step)
        )

    @cached_property
    def _line(self) -> Wholes:
        return self.owners * (2 * MAX_PERIOD) + self.starts

    def owners_between(self, start: int, stop: int) -> Wholes:
        """Return the owners with a span that touches these steps, as the spans repeat."""
        start, stop = start % self.period, start % self.period + stop - start
        touches = ((self.starts < stop) & (self.ends > start)) | (self.starts < stop - self.period)
        return np.unique(self.owners[touches])

    def handed_to(self, heirs: Wholes) -> "Spans":
        """Return the spans under new owners.

        `heirs` has a row of new owners for each owner, with -1 for none.
        """
        owners = heirs[self.owners].ravel()
        starts, ends = (np.repeat(one, heirs.shape[1]) for one in (self.starts, self.ends))
        return Spans.merged(owners[owners >= 0], starts[owners >= 0], ends[owners >= 0])
