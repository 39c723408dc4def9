"""Where a token can go from a node, at a given moment.

1. A token stays with the node's laziness, and else picks a neighbour by the edges' weights.
2. On a trace, a token that does not stay picks again, among the edges that are up.
3. So does one that has picked a neighbour known to be down, unless the rules make it stay.
4. With no edge to pick, it stays.

A node of a trace that has no edge up may rest. Its own time then stands still.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Container
from itertools import accumulate

from msgspec import Struct

from node_daemon.config import Contacts, Rules
from node_daemon.core.randomness import Purpose, uniform


class Moment(Struct, frozen=True):
    step: int = 0
    """Of the trace."""
    absent: Container[str] = ()
    spell_offset: int = 0
    """With `step`, the time by which the links' bad spells go."""
    defers_drops: bool = False
    """Whether faults drop a confirmed move only as it is sent, and unseen, as in free mode."""


ANY_MOMENT = Moment()


def pick(edges: list[tuple[str, float]], draw: float) -> str:
    """Return the neighbour that a uniform draw picks by the edges' weights."""
    sums = list(accumulate(weight for _, weight in edges))
    return edges[bisect_right(sums, draw * sums[-1], hi=len(sums) - 1)][0]


class Neighbours:
    def __init__(self, rules: Rules) -> None:
        weights = list(accumulate((weight for _, weight in rules.neighbours), initial=0.0))
        moving = 1 - rules.laziness
        self.thresholds = [rules.laziness + moving * (sum_ / weights[-1]) for sum_ in weights[:-1]]
        """They cut [0, 1) into one interval for staying, and then one for each neighbour."""
        self.choices = [rules.name, *(name for name, _ in rules.neighbours)]
        self.can_change = bool(rules.contacts or rules.on_absence)
        self._rules = rules

    def destination(self, key: int, token: int, number: int, moment: Moment) -> str:
        draw = uniform(key, token, number, Purpose.STEP)
        choice = self.choices[bisect_right(self.thresholds, draw)]
        if not self.can_change or choice == self._rules.name:
            return choice
        if not (self._rules.contacts or choice in moment.absent):
            return choice
        if self._rules.on_absence == "stay" or not (reachable := self.reachable(moment)):
            return self._rules.name
        return pick(reachable, uniform(key, token, number, Purpose.DETOUR))

    def reachable(self, moment: Moment) -> list[tuple[str, float]]:
        edges, contacts = list(self._rules.neighbours), self._rules.contacts
        if contacts:
            step = moment.step % contacts.period
            both = zip(edges, contacts.changes, strict=True)
            edges = [edge for edge, changes in both if bisect_right(changes, step) % 2]
        return [edge for edge in edges if not (self._rules.on_absence and edge[0] in moment.absent)]


class Rests:
    """This tells in which steps of a trace a node has no edge up, and so rests."""

    def __init__(self, contacts: Contacts) -> None:
        self._period = contacts.period
        self._starts: list[int] = []
        self._ends: list[int] = []
        spans = (span for own in contacts.changes for span in zip(own[::2], own[1::2], strict=True))
        for start, end in sorted(spans):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], end)
            else:
                self._starts.append(start)
                self._ends.append(end)
        lengths = (end - start for start, end in zip(self._starts, self._ends, strict=True))
        self._awake_before = list(accumulate(lengths, initial=0))

    @classmethod
    def of(cls, rules: Rules) -> "Rests | None":
        return cls(rules.contacts) if rules.contacts and rules.contacts.rests else None

    def at(self, step: int) -> bool:
        return self.own_steps(step + 1) == self.own_steps(step)

    def own_steps(self, step: int) -> int:
        """Count the steps before this one in which the node did not rest."""
        periods, step = divmod(step, self._period)
        begun = bisect_right(self._starts, step)
        to_come = max(0, self._ends[begun - 1] - step) if begun else 0
        return periods * self._awake_before[-1] + self._awake_before[begun] - to_come

    def rested(self, time: float) -> float:
        """Return how long the node has rested until `time`, in steps of the trace."""
        step = math.floor(time)
        return step - self.own_steps(step) + (time - step) * self.at(step)


class TraceClock:
    """This clock tells where a free-running node is in its trace."""

    def __init__(self, trace_slots: Callable[[float], float], rests: Rests | None) -> None:
        self.step = 0
        self._trace_slots, self._rests = trace_slots, rests
        self._slots = 0.0

    def advance(self, now: float, slots: float) -> float:
        """Move on to the node's own time, in seconds and in slots. Return the slots rested."""
        time = self._trace_slots(now) + 0.5  # So the first visits fall in the middle of step 0.
        # The shared clock may jump, so only the node's own says how much time has passed.
        self.step, passed, self._slots = math.floor(time), max(0.0, slots - self._slots), slots
        return self._rests.rested(time) - self._rests.rested(time - passed) if self._rests else 0.0


class Absences:
    """The neighbours of a free-running node whose latest presence says that they are offline."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self._boots: dict[str, str] = {}

    def is_online(self, neighbour: str) -> bool:
        return neighbour in self._boots and neighbour not in self.names

    def hear(self, neighbour: str, boot: str, *, online: bool, retained: bool) -> None:
        if online:
            self._boots[neighbour] = boot
            self.names.discard(neighbour)
        elif retained or self._boots.get(neighbour, boot) == boot:
            self.names.add(neighbour)  # The will of an earlier boot may come after a restart.
