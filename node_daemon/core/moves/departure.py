"""A free-running node that has been told to stop hands its tokens on, without I/O.

1. Its tokens go in turn to the neighbours that are online, as soon as their handlers have finished.
2. Each is a confirmed hand-over. A neighbour that fails to confirm one gets no more.
3. Neighbours that give no receipts come last, since a token that is sent there is gone.
"""

import itertools
from collections.abc import Callable, Iterable

from node_daemon.core.moves.handovers import Handovers
from node_daemon.core.node import Walker


class Departure:
    def __init__(
        self, handovers: Handovers, neighbours: Iterable[str], is_ready: Callable[[Walker], bool]
    ) -> None:
        self.waiting: list[Walker] = []
        self._handovers, self._is_ready = handovers, is_ready
        self._neighbours, self._turns = list(neighbours), itertools.count()

    def take_back(self, walker: Walker, receiver: str) -> None:
        self.waiting.append(walker)
        self._neighbours = [one for one in self._neighbours if one != receiver]

    def hand_on(self, now: float, step_s: float) -> list[tuple[str, Walker]]:
        """Return the tokens that can leave now, each with its destination."""
        takers, sent, waiting, self.waiting = self._takers(now), [], self.waiting, []
        for walker in waiting:
            if takers and self._is_ready(walker):
                to = takers[next(self._turns) % len(takers)]
                sent.append((to, self._handovers.offer(to, walker, now, step_s)))
            else:
                self.waiting.append(walker)
        return sent

    def is_over(self, now: float) -> bool:
        """Say whether every token has left, or is whole and has no neighbour to take it."""
        if self._handovers.offers or not all(map(self._is_ready, self.waiting)):
            return False
        return not (self.waiting and (self._takers(now) or self._handovers.awaits_echo))

    def _takers(self, now: float) -> list[str]:
        known = self._handovers
        avoided, is_online = known.avoided(now), known.absences.is_online
        online = [one for one in self._neighbours if is_online(one) and one not in avoided]
        return [one for one in online if one not in known.without_receipts] or online
