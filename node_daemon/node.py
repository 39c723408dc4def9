"""The rule of a visit. The daemons of both timings and the reference simulator all call it.

1. A visit has exactly one outcome. At a trap: death or pass. Elsewhere: fork, terminate or pass,
   with the odds that the policy gives for the node's age and the regime.
2. The token, if it survives, and its copy, if it has one, each take their own lazy step: stay
   with probability ε, else go to a neighbour chosen in proportion to the edge's weight.
3. A step along an edge meets whatever link faults are in force.

Nothing here keeps state, reads a clock or does I/O. The age is the caller's business.
"""

import enum
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Annotated

from msgspec import Meta, Struct

from controller_policies import Regime
from node_daemon.config import Rules
from node_daemon.effects import Delay, Drop, Duplicate, Effect, Trap
from node_daemon.randomness import Origin, Purpose, derive, run_key, token_id, uniform

TokenId = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Count = Annotated[int, Meta(ge=0, le=2**53)]


class Outcome(enum.StrEnum):
    PASS = "pass"
    FORK = "fork"
    TERMINATION = "termination"
    DEATH = "death"


class Move(Struct, array_like=True, omit_defaults=True, gc=False):
    """Where a token makes its next visit, and what the link does to its message."""

    token: TokenId
    to: str
    dropped_by: int | None = None
    duplicates: int = 0
    delay_ms: float = 0.0


class Visit(Struct, frozen=True, array_like=True, gc=False):
    """The report of one visit.

    `number` counts a token's visits, and a copy goes on from its parent's count. In lockstep a new
    token starts from the step of its birth, so there the number is the step.
    """

    node: str
    token: TokenId
    number: Count
    age: Count
    outcome: Outcome
    moves: tuple[Move, ...]


def step_thresholds(rules: Rules) -> list[float]:
    """Cuts [0, 1) into one stretch for staying, and then one for each neighbour."""
    weights = list(accumulate((weight for _, weight in rules.neighbours), initial=0.0))
    return [rules.laziness + (1 - rules.laziness) * (sum_ / weights[-1]) for sum_ in weights[:-1]]


class Node:
    def __init__(self, rules: Rules, run: int = 0) -> None:
        self.name = rules.name
        self.key = run_key(rules.seed, run)
        self._rules = rules
        self._thresholds = step_thresholds(rules)
        self._destinations = [rules.name, *(name for name, _ in rules.neighbours)]

    def visit(
        self, token: int, number: int, age: int, regime: Regime, effects: Sequence[Effect] = ()
    ) -> Visit:
        draw = uniform(self.key, token, number, Purpose.OUTCOME)
        outcome = self._decide(draw, age, regime, effects)
        moves: tuple[Move, ...] = ()
        if outcome is Outcome.PASS:
            moves = (self._step(token, number, effects),)
        elif outcome is Outcome.FORK:
            copy = token_id(self.key, token, number, Origin.FORK)
            moves = (self._step(token, number, effects), self._step(copy, number, effects))
        return Visit(self.name, token, number, age, outcome, moves)

    def trap_probability(self, effects: Sequence[Effect]) -> float | None:
        """ζ, or None at a node that is no trap. The latest trap fault overrides the config."""
        for effect in reversed(effects):
            if isinstance(effect, Trap):
                return effect.probability
        return self._rules.trap_probability

    def _decide(self, draw: float, age: int, regime: Regime, effects: Sequence[Effect]) -> Outcome:
        if (deadliness := self.trap_probability(effects)) is not None:
            return Outcome.DEATH if draw < deadliness else Outcome.PASS
        fork, terminate = self._rules.policy.odds(age, regime)
        if draw < fork:
            return Outcome.FORK
        return Outcome.TERMINATION if draw < fork + terminate else Outcome.PASS

    def _step(self, token: int, number: int, effects: Sequence[Effect]) -> Move:
        draw = uniform(self.key, token, number, Purpose.STEP)
        move = Move(token, self._destinations[bisect_right(self._thresholds, draw)])
        if move.to != self.name:
            for effect in effects:
                self._disturb(move, number, effect)
        return move

    def _disturb(self, move: Move, number: int, effect: Effect) -> None:
        if not isinstance(effect, Drop | Duplicate | Delay) or not effect.covers(move.to):
            return

        def draw(purpose: Purpose) -> float:
            # Each fault has a key of its own, so overlapping faults strike independently.
            return uniform(derive(self.key, effect.fault), move.token, number, purpose)

        match effect:
            case Drop() if move.dropped_by is None and draw(Purpose.DROP) < effect.probability:
                move.dropped_by = effect.fault
            case Duplicate() if draw(Purpose.DUPLICATE) < effect.probability:
                move.duplicates += 1
            case Delay():
                jitter_ms = effect.jitter_ms * (2 * draw(Purpose.DELAY) - 1)
                move.delay_ms += max(0.0, effect.delay_ms + jitter_ms)
