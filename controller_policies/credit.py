"""Paying tokens a wage that adds up to the same in every step, however many they are.

A node's ages add up to the time that has passed, and the shares π(u) add up to 1. So if each node
pays its visitors in proportion to π(u) and its age, the total pay of a step is the same on any
graph, wherever the tokens are. Each visit also costs a token the share `gain` of its credit, so all
credit together relaxes to `target`. A token with much credit forks and one with little may end,
which keeps about one token for each unit.
"""

import math
import struct
from typing import Annotated

from msgspec import Meta

from controller_policies.controller import Arrival, Place, Settings
from controller_policies.odds import Odds

FORK_ABOVE, GAMBLE_BELOW, GAMBLE_PRIZE = 1.4, 0.4, 0.9
MAX_PAY, MAX_PURSE = 10, 20
"""In units of `gain`, the mean pay of a visit. An outage must not leave a fortune to pay out."""

_NOTE = struct.Struct("<d")


class Credit(Settings, frozen=True, tag="credit"):
    target: Annotated[float, Meta(gt=0, le=1e9)]
    gain: Annotated[float, Meta(gt=0, le=0.1)]

    def start(self, place: Place) -> "_Paying":
        return _Paying(self, place)


class _Paying:
    def __init__(self, policy: Credit, place: Place) -> None:
        self._gain = policy.gain
        self._income = policy.gain * policy.target * place.stationary
        self._purse, self._last_paid = 0.0, -math.inf

    def decide(self, arrival: Arrival) -> Odds:
        # Visits under another policy earn nothing, so the time counts from the last of any visit.
        steps = min(arrival.time - self._last_paid, arrival.age + 0.5)
        self._purse = min(self._purse + self._income * steps, self._income + MAX_PURSE * self._gain)
        pay = min(self._purse, MAX_PAY * self._gain)
        self._purse, self._last_paid = self._purse - pay, arrival.time
        credit, odds = _read(arrival.note) * (1 - self._gain) + pay, Odds()
        if credit > FORK_ABOVE:
            credit, odds = credit / 2, Odds(fork=1.0)
        elif credit < GAMBLE_BELOW:
            credit, odds = GAMBLE_PRIZE, Odds(terminate=1 - credit / GAMBLE_PRIZE)
        arrival.note = _NOTE.pack(credit)
        return odds


def _read(note: bytes) -> float:
    """A note that no node could have written counts as a new token's."""
    credit: float = _NOTE.unpack(note)[0] if len(note) == _NOTE.size else 1.0
    return credit if GAMBLE_BELOW <= credit <= FORK_ABOVE else 1.0
