"""Hysteresis: fork when tokens are scarce, terminate when they are too many, and else pass."""

from controller_policies.controller import Stateless
from controller_policies.odds import Age, Odds, Probability, Regime


class Hysteresis(Stateless, frozen=True, tag="hysteresis"):
    """Regime `low`: fork with q from age A↓. Regime `high`: terminate with r from age A↑."""

    fork_age: Age
    fork_probability: Probability
    terminate_age: Age
    terminate_probability: Probability

    @property
    def needs_regime(self) -> bool:
        return True

    def odds(self, age: int, regime: Regime) -> Odds:
        if regime is Regime.LOW and age >= self.fork_age:
            return Odds(fork=self.fork_probability)
        if regime is Regime.HIGH and age >= self.terminate_age:
            return Odds(terminate=self.terminate_probability)
        return Odds()

    def thresholds(self) -> set[int]:
        return {self.fork_age, self.terminate_age}
