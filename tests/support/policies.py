"""Users' policies that use all that they are given."""

import math

from controller_policies import Regime, compiled

WINDOW = 3


class Plain:
    def __init__(self, place, eagerness=1):
        self.level, self.favourite = eagerness * place.stationary, place.neighbours[0]
        self.owed = 0

    def decide(self, arrival):
        assert type(arrival.age) is type(arrival.time) is type(arrival.token) is int
        if arrival.sender == self.favourite:
            arrival.note = (arrival.note + bytes([arrival.token % 251]))[-4:]
        fork = self.level * ((sum(arrival.note) + self.owed + arrival.time) % 3) / 4
        return fork * (arrival.age > 1), 0.3 * (arrival.regime is Regime.HIGH)

    def on_idle(self, idle):
        return 0.1 * (idle.regime is Regime.LOW and (idle.age + idle.time + self.owed) % 2)


class Watching(Plain):
    def sent(self, token, to):
        self.owed += token % 7 + (to == self.favourite)


def squashed(value, limit=0.4):
    return limit * math.tanh(value**1.5)


@compiled
class Compiled:
    DECAY = 0.9

    class Token:
        heat = 1
        moves = 0

    def __init__(self, place, eagerness=1):
        self.name, self.level = place.name, eagerness * place.stationary
        self.ages = [1] * (WINDOW + len(place.neighbours))
        self.visits = 0

    def mean_age(self):
        total = 0
        for index in range(len(self.ages)):
            total += self.ages[index]
        return total / len(self.ages)

    def decide(self, arrival, token):
        self.ages[self.visits % len(self.ages)] = arrival.age
        self.visits += 1
        token.moves += arrival.sender is not None
        token.heat = self.DECAY * token.heat + math.log(self.mean_age()) * self.level
        if arrival.regime is Regime.HIGH or (token.moves * 1103515245.0**2 + 7) % 11 == 3:
            return 0, squashed(token.heat, limit=0.2)
        fork = squashed(token.heat) if arrival.time % 2 else 0
        if arrival.draw < fork:
            token.heat /= 2
        return fork, 0

    def on_idle(self, idle):
        return min(0.1, self.ages[-1] / 50, idle.time) * (idle.regime == "low" and idle.age > 2)
