"""The law of a node's age at a visit, and so the rates at which a policy forks and terminates."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from controller_policies import Regime, TablePolicy
from srrw.model.graphs.graph import Floats
from srrw.model.theory.curve import Curve
from srrw.model.theory.sampling import Sample
from srrw.model.theory.tails import Tails, return_tails
from srrw.model.theory.walk import Walk

Action = Literal["fork", "terminate"]
Jumps = Mapping[int, float]
"""By how much a probability changes at each age."""


class Span(NamedTuple):
    """Bounds on the fork or termination probability over all nodes and ages, for the theorems."""

    cap: float = 0.0
    """q: its greatest value at any node and age."""
    first_age: int = 1
    """A_ub: below this age it is 0 at every node."""
    floor: float = 0.0
    last_age: int = 1
    """A_lb: from this age on it is at least `floor` at every node."""


def jumps(policy: TablePolicy, regime: Regime, action: Action) -> Jumps:
    changes, before = {}, 0.0
    for age in sorted({1, *policy.thresholds()} - {0}):
        now = getattr(policy.odds(age, regime), action)
        if now != before:
            changes[age], before = now - before, now
    return changes


def first_fork_age(policy: TablePolicy) -> int:
    """Return θ, the least age at which the policy forks, or if none its lowest threshold."""
    given = max(1, min(policy.thresholds(), default=1))
    return min((age for regime in Regime for age in jumps(policy, regime, "fork")), default=given)


@dataclass(frozen=True, eq=False)
class AgeLaw:
    """The law Pr(A ≥ a) of the age at nodes that are not traps, at ages where a policy changes."""

    sample: Sample
    mass: Floats
    """The share of all visits that each node of the sample stands for."""
    stationary: Floats
    columns: Mapping[TablePolicy, list[int]]
    """Every policy in use, with the positions in the sample of the nodes that run it."""
    ages: list[int]
    all_tails: Tails
    spared: Floats
    """The chance that a token's next step is not lost. Only then does an action make a change."""

    @classmethod
    def of(cls, walk: Walk, sample: Sample, policies: Mapping[int, TablePolicy]) -> "AgeLaw":
        """Work out the law at the sampled nodes. `policies` covers every node but the traps."""
        columns: dict[TablePolicy, list[int]] = defaultdict(
            list, {policy: [] for policy in policies.values()}
        )
        for column, node in enumerate(sample.nodes.tolist()):
            columns[policies[node]].append(column)
        ages = sorted({1, *(age for policy in columns for age in policy.thresholds())} - {0})
        tails = return_tails(walk, sample.nodes, ages)
        shares, spared = walk.stationary[sample.nodes], 1 - walk.move_losses[sample.nodes]
        return cls(sample, sample.mass, shares, columns, ages, tails, spared)

    @property
    def replicates(self) -> list["AgeLaw"]:
        """Return independent estimates, whose spread is the sampling error, or none if exact."""
        return [replace(self, mass=mass) for mass in self.sample.replicates]

    def tails(self, age: int) -> tuple[Floats, Floats]:
        """Return r_u(age) and h_u(age), the tails of each node's return time and hitting time."""
        row = self.ages.index(age)
        return self.all_tails.returning[row], self.all_tails.missed[row]

    def expectation(
        self, tables: Iterable[tuple[TablePolicy, Jumps]], *, paper: bool = False
    ) -> Curve:
        """Return the mean over visits of a probability that depends on a node's policy and age."""
        coefficients, bases = [np.zeros(0)], [np.zeros(0)]
        for policy, changes in tables:
            columns = self.columns[policy]
            for age, change in changes.items():
                returning, missed = self.tails(age)
                coefficients.append(change * self.mass[columns] * returning[columns])
                bases.append((returning if paper else missed)[columns])
        return Curve.of(np.concatenate(coefficients), np.concatenate(bases))

    def rate(self, regime: Regime, action: Action, *, paper: bool = False) -> Curve:
        tables = ((policy, jumps(policy, regime, action)) for policy in self.columns)
        return replace(self, mass=self.mass * self.spared).expectation(tables, paper=paper)

    def eligibility(self, age: int | None = None, *, paper: bool = False) -> Curve:
        """Return R(z, A), the chance that a visit finds a node that is no trap and at least A old.

        Without an age, each node counts from its own fork threshold.
        """
        tables = ((policy, {age or first_fork_age(policy): 1.0}) for policy in self.columns)
        return self.expectation(tables, paper=paper)

    def span(self, action: Action, *regimes: Regime) -> Span:
        """Return the action's bounds over the given regimes, or over all if none is given."""
        rules = [(policy, regime) for policy in self.columns for regime in regimes or Regime]
        firsts = [
            min(changes) for policy, regime in rules if (changes := jumps(policy, regime, action))
        ]
        if not firsts:
            return Span()

        def values(from_age: int) -> list[float]:
            return [
                getattr(policy.odds(max(age, from_age), regime), action)
                for policy, regime in rules
                for age in {1, *policy.thresholds()}
            ]

        return Span(max(values(1)), min(firsts), min(values(max(firsts))), max(firsts))
