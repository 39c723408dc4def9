"""A table policy that needs no monitor: the node estimates the regime from its own visits."""

from typing import Annotated, ClassVar

from msgspec import Meta

from controller_policies.controller import Arrival, Lookback, Place, Settings
from controller_policies.hysteresis import Hysteresis
from controller_policies.odds import Odds, Regime
from controller_policies.table import Table

Horizon = Annotated[float, Meta(ge=1, le=1e9)]


def power(base: float, exponent: int) -> float:
    """Raise to a power by squaring.

    Unlike `**`, that gives the same bits on every machine and in compiled code.
    """
    result = 1.0
    while exponent:
        if exponent & 1:
            result *= base
        base *= base
        exponent >>= 1
    return result


class VisitRate:
    """This estimates the population Z as the node's smoothed visits per step, divided by π(u).

    After each step, rate += (visits − rate) / horizon. The updates for steps without visits are
    applied at the next visit, so a node does nothing while it waits.
    """

    def __init__(self, start: float, horizon: float, stationary: float) -> None:
        self._estimate = start
        self._keep = 1 - 1 / horizon
        self._gain = 1 / (horizon * stationary)
        self._step = 0
        self._visits = 0

    def visit(self, time: float) -> float:
        """Count a visit, and return the estimate as of the end of the previous step."""
        if steps := int(time + 0.5) - self._step:
            folded = self._estimate * self._keep + self._visits * self._gain
            self._estimate = folded * power(self._keep, steps - 1)
            self._step, self._visits = self._step + steps, 0
        self._visits += 1
        return self._estimate


class LocalRegime(Settings, frozen=True, tag="local"):
    table: Hysteresis | Table
    horizon: Horizon
    switch_low: float
    switch_high: float

    has_memory: ClassVar = False

    @property
    def lookback(self) -> Lookback:
        return Lookback(horizon=max(self.table.lookback.horizon, self.horizon))

    def start(self, place: Place) -> "_Estimating":
        return _Estimating(self, place)


class _Estimating:
    def __init__(self, policy: LocalRegime, place: Place) -> None:
        self._policy = policy
        midway = (policy.switch_low + policy.switch_high) / 2
        self._rate = VisitRate(midway, policy.horizon, place.stationary)

    def decide(self, arrival: Arrival) -> Odds:
        policy = self._policy
        regime = Regime.of(self._rate.visit(arrival.time), policy.switch_low, policy.switch_high)
        return policy.table.odds(arrival.age, regime)
