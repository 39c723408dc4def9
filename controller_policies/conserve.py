"""Holding a narrow corridor with no coordinator, by two ideas that work best together.

*Make up for a trap where it strikes.* A node counts, for each neighbour, the tokens sent and
received. In a reversible walk the two are equal on average, so a neighbour that returns far fewer
is a trap. From then on the node forks once for each token that it sends there, and terminates each
token that comes from there. Once all of a trap's neighbours do so, every token that enters it is
replaced exactly once, whether it dies or not, and the trap no longer moves the population.

*Let tokens do the counting.* Among z tokens a node u is visited every 1 / (z π(u)) steps. A token
carries the running mean of age × π(u) over its visits, which estimates 1 / z from many nodes at
once. With the traps cancelled, a slow and gentle pull towards the target is all that is needed.
"""

import math
import struct

from controller_policies.controller import Arrival, Lookback, Place, Settings
from controller_policies.odds import Odds, Probability

MEMORY_TOKENS = 400
"""An edge's counts are halved above this many, so a node notices if a neighbour changes."""

LEARNING_CROSSINGS = 200
"""In each direction of an edge. A node has found its traps well before that."""

MAX_OWED = 8
MAX_PULL = 0.05
TOLERANCE = 0.15
"""A node ignores a relative error of up to this much, which is the noise of the estimate."""

_NOTE = struct.Struct("<d")


class Conserve(Settings, frozen=True, tag="conserve"):
    target: float
    gain: Probability
    horizon: float
    learn: bool

    @property
    def lookback(self) -> Lookback:
        crossings = LEARNING_CROSSINGS * self.learn
        return Lookback(
            horizon=self.horizon, rates=(self.gain,), crossings=crossings, tokens=self.target
        )

    @property
    def worst_note(self) -> bytes:
        return _NOTE.pack(math.nextafter(1e9, 0))

    def start(self, place: Place) -> "_Conserving":
        return _Conserving(self, place)


def is_trap_after(sent: float, received: float, was_trap: bool) -> tuple[float, float, bool]:
    """Return an edge's counts to keep after a token has crossed, and whether it leads to a trap."""
    if max(sent, received) > MEMORY_TOKENS:
        sent, received = sent / 2, received / 2
    # Marking a trap takes more evidence than keeping the mark, so that it does not flicker.
    deviations, share = (2.0, 0.8) if was_trap else (3.2, 0.65)
    unlikely = sent - received > deviations * math.sqrt(sent + received)
    return sent, received, unlikely and received < share * sent


class _Edge:
    def __init__(self) -> None:
        self.sent = self.received = 0.0
        self.swallows = False

    def count(self, *, sent: int = 0, received: int = 0) -> bool:
        """Count tokens on the edge, and say whether the neighbour now counts as a trap."""
        self.sent, self.received, self.swallows = is_trap_after(
            self.sent + sent, self.received + received, self.swallows
        )
        return self.swallows


class _Conserving:
    def __init__(self, policy: Conserve, place: Place) -> None:
        self._policy = policy
        self._stationary = place.stationary
        self._edges = {neighbour: _Edge() for neighbour in place.neighbours}
        self._owed = 0
        """Forks still to make; terminations if it is negative."""

    def decide(self, arrival: Arrival) -> Odds:
        if arrival.sender is not None and self._edges[arrival.sender].count(received=1):
            self._owed -= 1
        # The target over the estimated population: above 1 where tokens seem too few.
        scarcity = _read(arrival.note)
        scarcity += (
            arrival.age * self._stationary * self._policy.target - scarcity
        ) / self._policy.horizon
        error = (scarcity - 1 / scarcity) / 2
        pull = min(MAX_PULL, self._policy.gain * max(0.0, abs(error) - TOLERANCE) ** 2)
        odds = Odds(fork=pull) if error > 0 else Odds(terminate=pull)
        if self._owed:
            odds = Odds(fork=1.0) if self._owed > 0 else Odds(terminate=1.0)
            self._owed -= 1 if self._owed > 0 else -1
        elif arrival.draw < odds.fork:
            # Count the new copy in the estimate, or both tokens would fork for the same shortage.
            scarcity = 1 / (0.3 / scarcity + 0.7)
        arrival.note = _NOTE.pack(scarcity)
        return odds

    def sent(self, token: int, to: str) -> None:
        if self._policy.learn and self._edges[to].count(sent=1):
            self._owed = min(self._owed + 1, MAX_OWED)


def _read(note: bytes) -> float:
    scarcity: float = _NOTE.unpack(note)[0] if len(note) == _NOTE.size else 1.0
    return scarcity if 1e-9 < scarcity < 1e9 else 1.0
