"""Weak average-crossing: a node that has waited long for a visit forks the visitor."""

from itertools import pairwise

from controller_policies.controller import Stateless
from controller_policies.odds import ByAge, Odds, Regime, at_age


class Wac(Stateless, frozen=True, tag="wac"):
    """Fork with probability q(A), and terminate with q_term(A). Needs only the node's own age."""

    fork: ByAge
    terminate: ByAge = ()

    def __post_init__(self) -> None:
        for steps in (self.fork, self.terminate):
            if any(earlier >= later for (earlier, _), (later, _) in pairwise(steps)):
                raise ValueError("the ages must rise from each pair to the next")
        for age in self.thresholds():
            if sum(self.odds(age, Regime.IN)) > 1:
                raise ValueError(
                    f"at age {age} the probabilities to fork and to terminate add up to more than 1"
                )

    def odds(self, age: int, regime: Regime) -> Odds:
        return Odds(at_age(self.fork, age), at_age(self.terminate, age))

    def thresholds(self) -> set[int]:
        return {age for age, _ in self.fork + self.terminate}
