"""A user's own policy, which does as a test says and remembers what it was told."""

from node_daemon.config import Rules

PASS, FORK, TERMINATE = (0, 0), (1, 0), (0, 1)
NEVER, ALWAYS = 1e-12, 1 - 1e-12


class Scripted:
    title = "mine:Scripted"

    def __init__(self, odds=PASS, note=None):
        self.odds, self.note = odds, note
        self.places, self.arrivals, self.moves = [], [], []

    def start(self, place):
        self.places.append(place)
        return self

    def decide(self, arrival):
        self.arrivals.append(arrival)
        if self.note is not None:
            arrival.note = self.note
        return self.odds

    def sent(self, token, to):
        self.moves.append((token, to))


def rules(policy=None, laziness=NEVER, trap=None):
    """The node a, whose only neighbour is b."""
    return Rules("a", (("b", 1.0),), laziness, trap, policy or Scripted(), seed=1, stationary=0.25)
