"""Making up for a neighbour that swallows tokens, at the place where it happens.

A node counts, for each neighbour, the tokens sent and received. In a reversible walk the two are
equal on average, so a neighbour that returns far fewer is a trap. From then on the node forks once
for each token that it sends there, and terminates each token that comes from there. Once all of a
trap's neighbours do so, every token that enters it is replaced exactly once, whether it dies or
not, and the trap no longer moves the population.

What is left to do is slow and gentle: fork when the node is very old, and terminate when its own
visit rate has long been too high.
"""

import math

from controller_policies.controller import Arrival, Place, Settings
from controller_policies.local_regime import Horizon, VisitRate
from controller_policies.odds import Odds, Probability

MEMORY_TOKENS = 400
"""An edge's counts are halved at this many, so a neighbour can change its ways."""

MAX_OWED = 8


class Conserve(Settings, frozen=True, tag="conserve"):
    fork_below: float
    terminate_above: float
    probability: Probability
    horizon: Horizon

    def start(self, place: Place) -> "_Conserving":
        return _Conserving(self, place)


class _Edge:
    def __init__(self) -> None:
        self.sent = self.received = 0.0
        self.swallows = False

    def count(self, sent: int, received: int) -> None:
        self.sent += sent
        self.received += received
        if self.sent > MEMORY_TOKENS:
            self.sent, self.received = self.sent / 2, self.received / 2
        # Suspicion takes more evidence than it takes to keep it, so the verdict does not flicker.
        deviations, share = (1.0, 0.85) if self.swallows else (2.5, 0.7)
        unlikely = self.sent - self.received > deviations * math.sqrt(self.sent + self.received)
        self.swallows = unlikely and self.received < share * self.sent


class _Conserving:
    def __init__(self, policy: Conserve, place: Place) -> None:
        self._policy = policy
        self._edges = {neighbour: _Edge() for neighbour in place.neighbours}
        self._rate = VisitRate(
            (policy.fork_below + policy.terminate_above) / 2, policy.horizon, place.stationary
        )
        self._owed = 0

    def decide(self, arrival: Arrival) -> Odds:
        estimate = self._rate.visit(arrival.time)
        if arrival.sender is not None:
            edge = self._edges[arrival.sender]
            edge.count(sent=0, received=1)
            self._owed -= edge.swallows
        if self._owed:
            owed, self._owed = self._owed, self._owed - (1 if self._owed > 0 else -1)
            return Odds(fork=1.0) if owed > 0 else Odds(terminate=1.0)
        if estimate < self._policy.fork_below:
            return Odds(fork=self._policy.probability)
        if estimate > self._policy.terminate_above:
            return Odds(terminate=self._policy.probability)
        return Odds()

    def sent(self, token: int, to: str) -> None:
        edge = self._edges[to]
        edge.count(sent=1, received=0)
        self._owed = min(self._owed + edge.swallows, MAX_OWED)
