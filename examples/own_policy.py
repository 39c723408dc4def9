"""A policy of one's own: srrw simulate --set policy.name=own_policy:Patient --corridor 10 30

It keeps state in the node and a byte on the token, and runs unchanged in every engine.
"""


class Patient:
    """Forks after a wait of `patience` / π(u) steps, unless the token has forked recently."""

    def __init__(self, place, patience=0.35, rest_visits=10):
        self.threshold = patience / place.stationary
        self.rest_visits = rest_visits
        self.last_fork = -self.threshold

    def decide(self, arrival):
        resting = arrival.note[0] if arrival.note else 0
        is_due = min(arrival.age, arrival.time - self.last_fork) >= self.threshold
        fork = 0.25 if is_due and not resting else 0.0
        if arrival.draw < fork:
            self.last_fork, resting = arrival.time, self.rest_visits
        arrival.note = bytes([max(resting - 1, 0)])
        return fork, 0.0
