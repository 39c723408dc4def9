"""Hysteresis: fork when tokens are scarce, terminate when they are many, else leave them be."""

from typing import ClassVar

import msgspec

from controller_policies.odds import Age, Odds, Probability, Regime


class Hysteresis(
    msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="name", tag="hysteresis"
):
    """Regime `low`: fork with q from age A↓. Regime `high`: terminate with r from age A↑."""

    needs_regime: ClassVar[bool] = True

    fork_age: Age
    fork_probability: Probability
    terminate_age: Age
    terminate_probability: Probability

    def odds(self, age: int, regime: Regime) -> Odds:
        if regime is Regime.LOW and age >= self.fork_age:
            return Odds(fork=self.fork_probability)
        if regime is Regime.HIGH and age >= self.terminate_age:
            return Odds(terminate=self.terminate_probability)
        return Odds()

    def thresholds(self) -> set[int]:
        """The ages at which the odds may change."""
        return {self.fork_age, self.terminate_age}
