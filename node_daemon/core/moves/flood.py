"""The tokens that a node invents under a `flood` fault.

They make no visit at that node, and it reports none of them. Each goes to a neighbour by the edges'
weights. One that a link or a fault would lose on the way is never sent, and so counts nowhere.
"""

import math
from collections.abc import Sequence

from msgspec import Struct

from node_daemon.config import Rules
from node_daemon.core.effects import Effect, Flood, Note
from node_daemon.core.moves.links import Links
from node_daemon.core.moves.neighbours import Moment, Neighbours, pick
from node_daemon.core.node import Move, TokenId, disturb
from node_daemon.core.randomness import Origin, Purpose, derive, node_id, token_id, uniform

_ROUNDING = 1e-9


class Invented(Struct, frozen=True, array_like=True, gc=False):
    token: TokenId
    to: str
    note: Note = b""
    fallback_note: Note = b""


class Flooder:
    def __init__(self, rules: Rules, key: int, salt: int = 0) -> None:
        """Set up a node's floods. `salt` tells apart the boots of a free-running node."""
        self._neighbours, self._links = Neighbours(rules), Links.of(rules)
        self._key, self._identity = key, node_id(rules.name) ^ salt

    def invent(self, step: int, effects: Sequence[Effect], moment: Moment) -> list[Invented]:
        """Return the tokens of one step, for all floods among the effects."""
        invented: list[Invented] = []
        edges = self._neighbours.reachable(moment)
        for flood in (one for one in effects if isinstance(one, Flood) and edges):
            stream = derive(self._identity, flood.fault)
            before, after = (
                math.floor(at * flood.tokens_per_step + _ROUNDING) for at in (step, step + 1)
            )
            for index in range(after - before):
                token = token_id(self._key, derive(stream, index), step, Origin.INSERTED)
                move = Move(token, pick(edges, uniform(self._key, token, step, Purpose.PLACE)))
                if self._arrives(move, step, effects, moment):
                    invented.append(Invented(token, move.to, flood.note, flood.fallback_note))
        return invented

    def _arrives(self, move: Move, step: int, effects: Sequence[Effect], moment: Moment) -> bool:
        for effect in effects:
            disturb(move, self._key, step, effect)
        if move.dropped_by is not None or move.to in moment.absent:
            return False
        return not (self._links and self._links.loses(self._key, move.token, step, move.to, moment))
