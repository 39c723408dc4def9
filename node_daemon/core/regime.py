"""How long a free-running node trusts the monitor's regime, and what it does without one."""

import math

from msgspec.structs import replace

from controller_policies import Credit, Policy, Regime, TablePolicy
from node_daemon.config import Rules
from node_daemon.core.effects import Effect
from node_daemon.core.moves.neighbours import Moment
from node_daemon.core.node import Node, Visit, Walker, Work

SHORTEST_LIFETIME_STEPS, LONGEST_LIFETIME_STEPS = 2.5, 30.0
TOLERATED_CHANGE = 0.5
"""A stale regime may change the logarithm of the population by this much before it expires."""


def lifetime_steps(policy: Policy, regime: Regime) -> float:
    """Return for how many steps a node trusts a regime.

    The likelier the regime makes a fork or a termination, the sooner it expires.
    """
    if not isinstance(policy, TablePolicy):
        return SHORTEST_LIFETIME_STEPS
    rate = max(max(policy.odds(age, regime)) for age in {1, *policy.thresholds()})
    steps = TOLERATED_CHANGE / rate if rate else math.inf
    return min(max(steps, SHORTEST_LIFETIME_STEPS), LONGEST_LIFETIME_STEPS)


class HeardRegime:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._regime, self._heard, self._lifetime = Regime.IN, -math.inf, 0.0

    def hear(self, regime: Regime, slots: float) -> None:
        if regime is not self._regime or not self._lifetime:
            self._lifetime = lifetime_steps(self._policy, regime)
        self._regime, self._heard = regime, slots

    def at(self, slots: float, step_slots: float) -> Regime | None:
        """Return the regime that was last heard, or None once it has expired."""
        return self._regime if slots < self._heard + self._lifetime * step_slots else None


class Fallback:
    """This runs the node under a local policy.

    That policy has a note of its own, and leaves the usual one alone.
    """

    def __init__(self, rules: Rules, policy: Credit, work: Work | None) -> None:
        self._node = Node(replace(rules, policy=policy), work=work)

    def visit(
        self, walker: Walker, age: int, time: float, effects: list[Effect], moment: Moment
    ) -> tuple[Visit, list[Walker]]:
        swapped = walker._replace(note=walker.fallback_note)
        visit, leaving = self._node.visit(swapped, age, time, Regime.IN, effects, moment)
        return visit, [one._replace(note=walker.note, fallback_note=one.note) for one in leaving]
