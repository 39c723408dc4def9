"""The faults and culls that have been imposed on a free-running node. Times are in seconds."""

import math

from node_daemon.core.effects import Clock, Effect, Flood
from node_daemon.core.messages import Cull
from node_daemon.core.wire import RejectedError

MAX_EFFECTS = 256


class Imposed:
    def __init__(self) -> None:
        self.effects: list[Effect] = []
        self.next_end = math.inf
        self._until: dict[int, tuple[Effect, float]] = {}
        self._keep, self._doomed, self._cull_until = frozenset[int](), frozenset[int](), -math.inf

    @property
    def clock_rate(self) -> float:
        return next((one.rate for one in reversed(self.effects) if isinstance(one, Clock)), 1.0)

    @property
    def has_flood(self) -> bool:
        return any(isinstance(one, Flood) for one in self.effects)

    def add(self, effect: Effect, until: float) -> None:
        if len(self._until) >= MAX_EFFECTS:
            raise RejectedError(f"the node already holds {MAX_EFFECTS} faults, its limit")
        self._set(self._until | {effect.fault: (effect, until)})

    def expire(self, now: float) -> None:
        self._set({fault: one for fault, one in self._until.items() if one[1] > now})

    def start_cull(self, cull: Cull, until: float) -> None:
        self._keep, self._doomed = frozenset(cull.keep or ()), cull.remove
        self._cull_until = -math.inf if cull.keep is None else until

    def spare_arrivals(self) -> None:
        self._cull_until = -math.inf

    def culls(self, token: int, now: float) -> bool:
        return token in self._doomed or (now < self._cull_until and token not in self._keep)

    def _set(self, until: dict[int, tuple[Effect, float]]) -> None:
        self._until, self.effects = until, [effect for effect, _ in until.values()]
        self.next_end = min((end for _, end in until.values()), default=math.inf)
