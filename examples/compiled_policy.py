"""A fast policy: srrw simulate --set policy.name=compiled_policy:Patient --corridor 10 30

It is `own_policy.py` again, with the same result, but the simulator compiles it.
"""

from controller_policies import compiled


@compiled
class Patient:
    """Forks after a wait of `patience` / π(u) steps, unless the token has forked recently."""

    class Token:
        resting = 0

    def __init__(self, place, patience=0.35, rest_visits=10):
        self.threshold = patience / place.stationary
        self.rest_visits = rest_visits
        self.last_fork = -self.threshold

    def decide(self, arrival, token):
        is_due = min(arrival.age, arrival.time - self.last_fork) >= self.threshold
        fork = 0.25 if is_due and not token.resting else 0.0
        if arrival.draw < fork:
            self.last_fork, token.resting = arrival.time, self.rest_visits
        token.resting = max(token.resting - 1, 0)
        return fork, 0.0
