"""The age that a visit finds, and so the rates at which a policy forks and terminates."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal

import numpy as np

from controller_policies import Policy, Regime
from srrw.graphs.graph import Floats
from srrw.scenario.model import Model
from srrw.theory.curve import Curve
from srrw.theory.tails import return_tails
from srrw.theory.walk import Walk

Action = Literal["fork", "terminate"]
Jumps = Mapping[int, float]
"""By how much a probability changes at each age."""


def jumps(policy: Policy, regime: Regime, action: Action) -> Jumps:
    changes, before = {}, 0.0
    for age in sorted({1, *policy.thresholds()} - {0}):
        now = getattr(policy.odds(age, regime), action)
        if now != before:
            changes[age], before = now - before, now
    return changes


def first_fork_age(policy: Policy) -> int:
    """θ. A policy that never forks still has the threshold that its user gave it."""
    return min(
        jumps(policy, Regime.LOW, "fork"), default=max(1, min(policy.thresholds(), default=1))
    )


class AgeLaw:
    """Pr(A ≥ a) at each node that is no trap, for the ages at which some policy changes."""

    def __init__(self, model: Model, walk: Walk) -> None:
        names, traps = model.graph.names, model.scenario.traps
        self.nodes = np.array([i for i, name in enumerate(names) if name not in traps], np.intp)
        self.mass = walk.stationary[self.nodes]
        self.columns: dict[Policy, list[int]] = defaultdict(list)
        for column, node in enumerate(self.nodes):
            self.columns[model.policy_of(names[node])].append(column)
        ages = sorted({1, *(age for policy in self.columns for age in policy.thresholds())} - {0})
        self._rows = {age: row for row, age in enumerate(ages)}
        self._tails = return_tails(walk, self.nodes, ages)

    def tails(self, age: int) -> tuple[Floats, Floats]:
        """r_u(age) and h_u(age)."""
        return self._tails.returning[self._rows[age]], self._tails.missed[self._rows[age]]

    def expectation(self, tables: Iterable[tuple[Policy, Jumps]], *, paper: bool = False) -> Curve:
        """The mean over visits of a probability that depends on the node's policy and age."""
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
        return self.expectation(tables, paper=paper)

    def eligibility(self, age: int | None = None, *, paper: bool = False) -> Curve:
        """R(z, A). Without an age, each node counts from its own fork threshold."""
        tables = ((policy, {age or first_fork_age(policy): 1.0}) for policy in self.columns)
        return self.expectation(tables, paper=paper)
