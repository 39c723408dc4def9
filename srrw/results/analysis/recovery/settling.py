"""When the population stays inside after each fault, and how far it went until then.

It has **settled** at the first step from the fault's end at which it is inside, and from which at
no point of the following window more than a third of the steps have been outside. So a population
that shoots through the corridor has not settled, and one that often leaves a narrow corridor for a
step or two has. A step whose population is unknown counts as outside.

Faults with one name settle together, after the last of them has ended.
"""

import sys
from bisect import insort
from collections.abc import Sequence

from msgspec import Struct

from srrw.model.plan.run_spec import RunSpec
from srrw.results.analysis import counting
from srrw.results.analysis.recovery.episodes import Episode

UNKNOWN = -1
_NEVER = sys.maxsize


class Settling(Struct):
    """This finds the step at which the population settles after each fault.

    It judges a step only when it has seen the window that follows, so it lags behind the run.
    """

    recent: list[int] = []
    """The populations that are yet to be judged."""
    next_step: int = 0
    """The step after those."""
    opened: int = 0
    """How many episodes had started at the last step that was judged."""
    open: list[int] = []
    """The indices of those that have not settled. One stands for all of its name."""
    due: int = 0
    """None of them settles before this step."""
    last_unknown: int = -1
    group_ends: dict[str, int] = {}
    leaders: dict[str, int] = {}

    def note_end(self, episode: Episode) -> None:
        if name := episode.incident.fault.name:
            end = _NEVER if episode.end is None else episode.end
            self.group_ends[name] = max(self.group_ends.get(name, 0), end)

    def reopen(self, episodes: list[Episode], index: int) -> None:
        """Follow an episode again, because its end has moved."""
        self.note_end(episodes[index])
        if episodes[index].settled_at is not None:
            episodes[index].settled_at, self.due = None, 0
            insort(self.open, index)

    def add(
        self,
        spec: RunSpec,
        episodes: list[Episode],
        started: int,
        first: int,
        populations: Sequence[int],
    ) -> None:
        """Take the populations from step `first` on, by whose end so many episodes have started."""
        if self.open or self.opened < started:
            self.recent += populations
            self.next_step = first + len(populations)
            self._judge(spec, episodes, started, keep=spec.window - 1)

    def finish(self, spec: RunSpec, episodes: list[Episode], started: int) -> None:
        """Take the extremes of the last steps, which are too few to show that it stays."""
        self._judge(spec, episodes, started, keep=0)

    def _judge(self, spec: RunSpec, episodes: list[Episode], started: int, keep: int) -> None:
        first = step = self.next_step - len(self.recent)
        while step < self.next_step - keep:
            while self.opened < started and episodes[self.opened].incident.fault.at <= step:
                self._open(episodes)
            stop = self.next_step - keep
            if self.opened < started:
                stop = min(stop, episodes[self.opened].incident.fault.at)
            settled_at = self._first_stay(spec, first, step, stop)
            stop = stop if settled_at is None else settled_at + 1
            self._note_extremes(episodes, step, self.recent[step - first : stop - first])
            if settled_at is not None:
                self._close(episodes, settled_at)
            step = stop
        is_idle = not self.open and self.opened == started
        del self.recent[: None if is_idle else step - first]

    def _open(self, episodes: list[Episode]) -> None:
        index, self.opened = self.opened, self.opened + 1
        if name := episodes[index].incident.fault.name:
            if name in self.leaders and episodes[self.leaders[name]].settled_at is None:
                return
            self.leaders[name] = index
        self.due = min(self.due if self.open else _NEVER, self._end_of(episodes[index]))
        self.open.append(index)

    def _end_of(self, episode: Episode) -> int:
        if name := episode.incident.fault.name:
            return self.group_ends[name]
        return _NEVER if episode.end is None else episode.end

    def _first_stay(self, spec: RunSpec, first: int, start: int, stop: int) -> int | None:
        low, high = spec.corridor or (0, _NEVER)
        stop = min(stop, self.next_step - spec.window + 1)
        while self.open and (step := max(start, self.due)) < stop:
            stayed = counting.steps_stayed(self.recent, step - first, spec.window, low, high)
            if stayed == spec.window:
                return step
            self.due = step + stayed + 1
        return None

    def _note_extremes(self, episodes: list[Episode], step: int, populations: list[int]) -> None:
        if UNKNOWN in populations:
            self.last_unknown = step + len(populations) - 1 - populations[::-1].index(UNKNOWN)
            populations = [one for one in populations if one != UNKNOWN]
        if not populations:
            return
        lowest, highest = min(populations), max(populations)
        for index in reversed(self.open):
            one = episodes[index]
            if one.lowest is None or one.highest is None:
                one.lowest, one.highest = lowest, highest
            elif one.lowest <= lowest and highest <= one.highest:
                return  # An earlier episode has seen all that a later one has.
            else:
                one.lowest, one.highest = min(one.lowest, lowest), max(one.highest, highest)

    def _close(self, episodes: list[Episode], step: int) -> None:
        ends = {index: self._end_of(episodes[index]) for index in self.open}
        for index, end in ends.items():
            if end <= step:
                episodes[index].settled_at = step
                episodes[index].in_gap |= self.last_unknown >= end
        self.open = [index for index, end in ends.items() if end > step]
        self.due = min((ends[index] for index in self.open), default=0)
