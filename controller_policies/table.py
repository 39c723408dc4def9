"""Probabilities by age, optionally with different ones in the regimes `low` and `high`."""

from controller_policies.controller import Stateless
from controller_policies.odds import Odds, Regime
from controller_policies.wac import Wac


class Table(Stateless, frozen=True, tag="table"):
    usual: Wac
    low: Wac | None = None
    high: Wac | None = None

    @property
    def needs_regime(self) -> bool:
        return self.low is not None or self.high is not None

    def odds(self, age: int, regime: Regime) -> Odds:
        special = self.low if regime is Regime.LOW else self.high if regime is Regime.HIGH else None
        return (special or self.usual).odds(age, regime)

    def thresholds(self) -> set[int]:
        return {
            age for rule in (self.usual, self.low, self.high) if rule for age in rule.thresholds()
        }
