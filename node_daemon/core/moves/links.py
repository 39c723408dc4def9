"""What a link does to the tokens that a node sends over it. It stands in for a real network.

1. A move fails with the link's loss. With spells it fails exactly while the link is bad.
2. In free mode a link carries one token at a time, at its bandwidth. The token then takes the
   latency, give or take the jitter.

Spells are Gilbert's two-state chain, with no state kept: at the points of a Poisson process the
link is drawn anew, and is bad with the chance of its loss. Each direction has spells of its own.
"""

import math
from bisect import bisect_right

from node_daemon.config import ByStep, Rules
from node_daemon.core.moves.neighbours import Moment
from node_daemon.core.randomness import Purpose, mix, node_id, uniform

BY_LINK = -2
"""A report gives this for a token that a link has lost, in place of a fault's number."""

TOKEN_BYTES = 200
"""About what a token's message has besides its payload."""

POINTS_PER_UNIT = 64
"""Room for the draws of one unit of the Poisson process, which has one point on average."""

UNIT_START = math.exp(-1)


class Links:
    def __init__(self, rules: Rules) -> None:
        self._links = dict(zip(dict(rules.neighbours), rules.links or (), strict=False))
        self._period = rules.contacts.period if rules.contacts else 1
        self._id = mix(node_id(rules.name))
        self._busy_until: dict[str, float] = {}

    @classmethod
    def of(cls, rules: Rules) -> "Links | None":
        return cls(rules) if rules.links else None

    def loses(self, key: int, token: int, number: int, to: str, moment: Moment) -> bool:
        link = self._links[to]
        if not (loss := self._at(link.loss, moment.step)):
            return False
        if not link.redraws_per_step:
            return uniform(key, token, number, Purpose.LINK) < loss
        time = (moment.step + moment.spell_offset) * link.redraws_per_step
        return _latest_draw(key, self._id ^ node_id(to), time) < loss

    def is_narrow(self, to: str) -> bool:
        """Say whether the time of a move depends on the token's size."""
        return bool(self._links[to].ms_per_megabyte)

    def arrival(self, to: str, size: int, draw: float, step: int, now: float) -> float:
        """Queue a token with a payload of this size, and return when it arrives, in seconds."""
        link = self._links[to]
        sending_ms = self._at(link.ms_per_megabyte, step) * (size + TOKEN_BYTES) / 1e6
        sent = self._busy_until[to] = max(now, self._busy_until.get(to, now)) + sending_ms / 1000
        jitter_ms = self._at(link.jitter_ms, step) * (2 * draw - 1)
        return sent + max(0.0, self._at(link.latency_ms, step) + jitter_ms) / 1000

    def _at(self, value: float | ByStep, step: int) -> float:
        if not isinstance(value, ByStep):
            return value
        return value.values[bisect_right(value.steps, step % self._period) - 1]


def _latest_draw(key: int, link: int, time: float) -> float:
    """Return the draw at the last point by this time.

    Each unit is drawn back from its end. A point d before that end is kept as exp(−d), so an
    exponential gap is a uniform factor.
    """
    unit = math.floor(time)
    index, point, by_now = POINTS_PER_UNIT * unit, 1.0, math.exp(time - unit - 1)
    while True:
        point *= uniform(key, link, index, Purpose.SPELL_GAP)
        if point < UNIT_START:
            unit -= 1
            index, point, by_now = POINTS_PER_UNIT * unit, 1.0, 1.0
        elif point <= by_now:
            return uniform(key, link, index, Purpose.SPELL)
        else:
            index += 1
