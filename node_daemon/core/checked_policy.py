"""Calls a node's policy, which may be a user's code, and raises `PolicyError` if it misbehaves."""

import math
import traceback

from controller_policies import Arrival, Place
from controller_policies.controller import MAX_NOTE_BYTES
from node_daemon.config import Rules
from node_daemon.errors import PolicyError


class CheckedPolicy:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        place = Place(rules.name, tuple(name for name, _ in rules.neighbours), rules.stationary)
        try:
            controller = rules.policy.start(place)
            self._decide, self._sent = controller.decide, getattr(controller, "sent", None)
        except Exception as error:
            raise self._failure(0, _raised(error)) from error

    def decide(self, arrival: Arrival) -> tuple[float, float]:
        try:
            odds = self._decide(arrival)
        except Exception as error:
            raise self._failure(arrival.time, _raised(error)) from error
        try:
            fork, terminate = odds
            valid = fork >= 0 and terminate >= 0 and fork + terminate <= 1 + 1e-12
        except (TypeError, ValueError):
            valid = False
        if not valid:
            fix = "Return two probabilities, to fork and to terminate, that add up to at most 1"
            raise self._failure(arrival.time, f"it returned {odds!r:.80}. {fix}")
        if not isinstance(arrival.note, bytes) or len(arrival.note) > MAX_NOTE_BYTES:
            raise self._failure(
                arrival.time, f"a token's note must be at most {MAX_NOTE_BYTES} bytes"
            )
        return fork, terminate

    def sent(self, token: int, to: str, time: float) -> None:
        try:
            if self._sent:
                self._sent(token, to)
        except Exception as error:
            raise self._failure(time, _raised(error)) from error

    def _failure(self, time: float, what: str) -> PolicyError:
        where = f"at node {self._rules.name!r}, step {math.floor(time)}"
        return PolicyError(f"the policy {self._rules.policy.title} failed {where}: {what}")


def _raised(error: Exception) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"it raised {error!r:.300} in {frame.name}, line {frame.lineno}"
