"""Virtual time, in seconds, and the processes that live in it."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any

Action = Callable[..., object]


class Events:
    """This queue runs actions in order of time, and those of one time in the order of adding."""

    def __init__(self) -> None:
        self.now = 0.0
        self._queue: list[tuple[float, int, Action, tuple[Any, ...]]] = []
        self._order = itertools.count()

    def at(self, time: float, action: Action, *arguments: Any) -> None:
        heapq.heappush(self._queue, (max(time, self.now), next(self._order), action, arguments))

    def run_until(self, time: float) -> None:
        queue = self._queue
        while queue and queue[0][0] < time:
            self.now, _, action, arguments = heapq.heappop(queue)
            action(*arguments)
        self.now = max(self.now, time)


class Process:
    """A simulated process puts off its actions while it is paused, and drops them once killed."""

    def __init__(self, events: Events, wake: Callable[[], object]) -> None:
        self.events = events
        self.is_alive = True
        self._wake = wake
        self._alarm = math.inf
        self._backlog: list[tuple[Action, tuple[Any, ...]]] | None = None

    def call(self, action: Action, *arguments: Any) -> None:
        if self._backlog is not None:
            self._backlog.append((action, arguments))
        elif self.is_alive:
            action(*arguments)

    def wake_at(self, time: float) -> None:
        """Set an alarm to wake the process at `time`, unless an earlier alarm is set already."""
        if time < self._alarm:
            self._alarm = time
            self.events.at(time, self.call, self._ring, time)

    def pause(self) -> None:
        if self.is_alive:
            self._backlog = self._backlog or []

    def resume(self) -> None:
        backlog, self._backlog = self._backlog or [], None
        for action, arguments in backlog:
            self.call(action, *arguments)

    def kill(self) -> None:
        self.is_alive, self._backlog = False, None

    def _ring(self, time: float) -> None:
        if time == self._alarm:
            self._alarm = math.inf
            self._wake()
