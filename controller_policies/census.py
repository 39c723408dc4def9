"""A baseline after the idea of DecAFork (Egger et al., arXiv 2407.11762), not their algorithm.

A node remembers when it last saw each token, and how long returns have taken. For each other
token it takes the share of returns that took longer than that token has now been away. That share
is about ½ on average for a live token and falls to 0 for a dead one, so twice the sum, plus the
visitor, estimates the population. The estimate is too low, as it omits tokens that never came here.
"""

from bisect import bisect_right, insort
from collections import deque

from controller_policies.controller import Arrival, Lookback, Place, Settings
from controller_policies.odds import Odds, Probability

MAX_RETURNS = 256
MIN_RETURNS = 5
MAX_TOKENS = 1024


class Census(Settings, frozen=True, tag="census"):
    fork_below: float
    fork_probability: Probability

    @property
    def lookback(self) -> Lookback:
        return Lookback(returns=MAX_RETURNS, tokens=2.5 * self.fork_below)

    def start(self, place: Place) -> "_Counting":
        return _Counting(self)


class _Counting:
    def __init__(self, policy: Census) -> None:
        self._policy = policy
        self._last_seen: dict[int, float] = {}  # The token that has been away longest is first.
        self._returns: deque[float] = deque()
        self._sorted: list[float] = []

    def decide(self, arrival: Arrival) -> Odds:
        last = self._last_seen.pop(arrival.token, None)
        # A lazy stay is not a return, so it neither adds a return time nor triggers a fork.
        is_news = arrival.sender is not None
        if is_news and last is not None:
            self._learn(arrival.time - last)
        scarce = (
            is_news
            and len(self._sorted) >= MIN_RETURNS
            and self._estimate(arrival.time) < self._policy.fork_below
        )
        self._last_seen[arrival.token] = arrival.time
        if len(self._last_seen) > MAX_TOKENS:
            del self._last_seen[next(iter(self._last_seen))]
        return Odds(fork=self._policy.fork_probability) if scarce else Odds()

    def _learn(self, steps: float) -> None:
        if len(self._returns) == MAX_RETURNS:
            self._sorted.remove(self._returns.popleft())
        self._returns.append(steps)
        insort(self._sorted, steps)

    def _estimate(self, time: float) -> float:
        known, longer = len(self._sorted), 0
        for last in reversed(self._last_seen.values()):
            if time - last >= self._sorted[-1]:
                break
            longer += known - bisect_right(self._sorted, time - last)
        return 1 + 2 * longer / known
