"""Calls a node's policy, which may be a user's code, and raises `PolicyError` if it misbehaves."""

import math
import traceback
from collections.abc import Sequence

from msgspec.structs import replace

from controller_policies import Arrival, Idle, Place
from controller_policies.controller import MAX_NOTE_BYTES
from controller_policies.translation.marking import CalculationError, NotCompilableError
from node_daemon.config import Rules
from node_daemon.core.effects import Effect, OtherPolicy
from node_daemon.errors import PolicyError

MAX_TOTAL = 1 + 1e-12
"""Of the probabilities to fork and to terminate. It allows for rounding."""


class CheckedPolicy:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        place = Place(rules.name, tuple(name for name, _ in rules.neighbours), rules.stationary)
        try:
            self.controller = controller = rules.policy.start(place)
            self._decide, self._sent = controller.decide, getattr(controller, "sent", None)
        except Exception as error:
            raise self.raised(0, error) from error
        self.watches_moves = bool(self._sent)
        idles = hasattr(type(controller), "on_idle")
        self.first_idle_age = rules.policy.first_idle_age if idles else None
        """None if the policy has no `on_idle`."""

    def decide(self, arrival: Arrival) -> tuple[float, float]:
        try:
            odds = self._decide(arrival)
        except Exception as error:
            raise self.raised(arrival.time, error) from error
        try:
            fork, terminate = odds
            valid = fork >= 0 and terminate >= 0 and fork + terminate <= MAX_TOTAL
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise self.bad_odds(arrival.time, odds)
        if not isinstance(arrival.note, bytes) or len(arrival.note) > MAX_NOTE_BYTES:
            raise self.bad_note(arrival.time)
        return fork, terminate

    def sent(self, token: int, to: str, time: float) -> None:
        try:
            if self._sent:
                self._sent(token, to)
        except Exception as error:
            raise self.raised(time, error) from error

    def creates(self, idle: Idle) -> bool:
        try:
            probability = self.controller.on_idle(idle)  # type: ignore[attr-defined]
        except Exception as error:
            raise self.raised(idle.time, error) from error
        try:
            valid = 0 <= probability <= 1
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise self.bad_probability(idle.time, probability)
        return bool(idle.draw < probability)

    def raised(self, time: float, error: Exception) -> PolicyError:
        if isinstance(error, NotCompilableError):
            return PolicyError(f"the policy {self._rules.policy.title} {error}")
        if isinstance(error, CalculationError):
            return self._failure(time, str(error))
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return self._failure(time, f"it raised {error!r:.300} in {frame.name}, line {frame.lineno}")

    def bad_odds(self, time: float, odds: object) -> PolicyError:
        fix = "Return two probabilities, to fork and to terminate, that add up to at most 1"
        return self._failure(time, f"it returned {odds!r:.80}. {fix}")

    def bad_note(self, time: float) -> PolicyError:
        return self._failure(time, f"a token's note must be at most {MAX_NOTE_BYTES} bytes")

    def bad_probability(self, time: float, probability: object) -> PolicyError:
        fix = "Return the probability to create a token"
        return self._failure(time, f"on_idle returned {probability!r:.80}. {fix}")

    def _failure(self, time: float, what: str) -> PolicyError:
        where = f"at node {self._rules.name!r}, step {math.floor(time)}"
        return PolicyError(f"the policy {self._rules.policy.title} failed {where}: {what}")


class Policies:
    """These are a node's own policy, and those that faults put in its place.

    The node's own keeps its state meanwhile. Of several faults, the latest counts.
    """

    def __init__(self, rules: Rules) -> None:
        self.own, self._rules = CheckedPolicy(rules), rules
        self._imposed: dict[int, CheckedPolicy] = {}

    def under(self, effects: Sequence[Effect]) -> CheckedPolicy:
        others = {one.fault: one.policy for one in effects if isinstance(one, OtherPolicy)}
        if not others:
            return self.own
        fault, policy = next(reversed(others.items()))
        if fault not in self._imposed:
            self._imposed = {at: one for at, one in self._imposed.items() if at in others}
            self._imposed[fault] = CheckedPolicy(replace(self._rules, policy=policy))
        return self._imposed[fault]
