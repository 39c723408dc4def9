"""Naming the nodes at which more tokens vanish than losses everywhere explain, and flooders.

Say that k of a step's n messages vanish. If the network is to blame, all sets of k are equally
likely, whatever its rate of loss in that step. For each node, bet against that: multiply a capital
by θ for each of the node's messages that vanished, and divide by the mean of that factor. An honest
node's capital then reaches 1 / α with a chance of at most α, however long and however often one
looks (Ville's inequality). The p-value is the number of nodes over the highest capital so far.

The j-th bet on a node adds the stake 1 / (j (j + 1)). These add up to 1, and they let a node that
turns bad after months be named all the same.

A second capital makes the same bet on the tokens that came from a node, of which k were invented.
"""

import math
from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from node_daemon.config import Name
from node_daemon.core.node import Count
from srrw.results.ledger.deliveries import Deliveries, SteppedDeliveries, sent_in
from srrw.results.ledger.steps import StepEvents

LEVEL, FLOOD_LEVEL = 0.01, 0.0001
"""A flood gives evidence in plenty, so its test takes little of the chance of a false name."""

MAX_SUSPECTS = 100
HEARD_LIFETIME_S = 30.0

ODDS = (4.0, 32.0)
"""The values of θ. Each gets half of the capital."""

TOLERATED_LOSS = 0.001
"""Each message costs the bet as much as this rate of loss would win. So on a network that loses
nothing else, a few accidents over months do not add up to an accusation."""

_LOG_ODDS = tuple(map(math.log, ODDS))
_LOG_FEES = tuple(math.log1p((odds - 1) * TOLERATED_LOSS) for odds in ODDS)
_NOTHING = -1e4
"""The logarithm of no capital. JSON has no infinity."""


class Suspect(Struct, frozen=True):
    node: Name
    sent: Count
    """The tokens that other nodes sent to it."""
    vanished: Count
    """Those of them that were never heard of again."""
    p_value: Annotated[float, Meta(ge=0, le=1)]
    """It allows for testing every node, at every step."""
    invented: Count = 0
    """The tokens that came from it, and that no node reported making, if it is named for those."""


Suspects = Annotated[tuple[Suspect, ...], Meta(max_length=MAX_SUSPECTS)]


class _Evidence(Struct, frozen=True, array_like=True):
    vanished: int = 0
    bets: int = 0
    sent: int = 0
    """The tokens sent to the node until the latest bet."""
    capitals: tuple[float, ...] = (_NOTHING,) * len(ODDS)
    highest: float = _NOTHING
    """These two are logarithms."""

    def after_bet(self, own: int, gone: int, total: int, lost: int, sent: int) -> "_Evidence":
        """Bet on a step in which `gone` of the node's `own` vanished, and `lost` of the `total`."""
        bets = self.bets + 1
        stake, capitals = -math.log(len(ODDS) * bets * (bets + 1)), []
        for odds, log_odds, fee, capital in zip(
            ODDS, _LOG_ODDS, _LOG_FEES, self.capitals, strict=True
        ):
            # Two bounds on the hypergeometric mean of θ^gone, by drawing with replacement.
            mean = min(
                own * math.log1p((odds - 1) * lost / total),
                lost * math.log1p((odds - 1) * own / total),
            )
            kept = capital - fee * (sent - self.sent)
            capitals.append(_log_sum((kept, stake)) + gone * log_odds - mean)
        highest = max(self.highest, _log_sum(capitals))
        return _Evidence(self.vanished + gone, bets, sent, tuple(capitals), highest)

    def without_a_token(self) -> "_Evidence":
        capitals = tuple(one - won for one, won in zip(self.capitals, _LOG_ODDS, strict=True))
        highest = self.highest - max(_LOG_ODDS)
        return _Evidence(max(0, self.vanished - 1), self.bets, self.sent, capitals, highest)


_NO_EVIDENCE = _Evidence()


class Suspicion(Struct, omit_defaults=True):
    waits_for_signs: bool = False
    """Whether evidence counts only once its node has shown that it is still online. A host that
    loses its power looks online until the broker gives up on it."""
    sent: dict[str, int] = {}
    confirmed: dict[str, _Evidence] = {}
    unconfirmed: dict[str, _Evidence] = {}
    of_floods: dict[str, _Evidence] = {}

    def add(self, step: Deliveries, heard: Iterable[str] = ()) -> None:
        """Add a step's deliveries to the evidence against each node.

        `heard` are the nodes that showed at the start of this step that they were online.
        """
        for node in self.unconfirmed.keys() & heard:
            self.confirmed[node] = self.unconfirmed.pop(node)
        for node, count in step.sent.items():
            self.sent[node] = self.sent.get(node, 0) + count
        total, lost = sum(step.sent.values()), sum(step.vanished.values())
        for node in step.sent if lost else ():
            before = self.unconfirmed.get(node) or self.confirmed.get(node, _NO_EVIDENCE)
            own, gone = step.sent[node], step.vanished.get(node, 0)
            after = before.after_bet(own, gone, total, lost, self.sent[node])
            waits = self.waits_for_signs and (node in step.vanished or node in self.unconfirmed)
            (self.unconfirmed if waits else self.confirmed)[node] = after
        total, made_up = sum(step.came.values()), sum(step.invented.values())
        for node, own in step.came.items():
            self.of_floods[node] = self.of_floods.get(node, _NO_EVIDENCE).after_bet(
                own, step.invented.get(node, 0), total, made_up, self.sent.get(node, 0)
            )

    def excuse(self, node: str) -> None:
        """Drop the unconfirmed evidence against a node that has been offline.

        It may have been offline ever since it was last heard.
        """
        self.unconfirmed.pop(node, None)

    def take_back(self, node: str) -> None:
        """Take one vanished token off the evidence against a node, because it has turned up."""
        for evidence in (self.unconfirmed, self.confirmed):
            if node in evidence:
                evidence[node] = evidence[node].without_a_token()
                return

    def suspects(self, nodes: int) -> list[Suspect]:
        """Return the suspects, the strongest case first. `nodes` is the size of the graph."""
        traps = _named(self.confirmed, nodes, LEVEL)
        floods = _named(self.of_floods, nodes, FLOOD_LEVEL)
        named = sorted(
            (-max(traps.get(node, 0), floods.get(node, 0)), node) for node in traps | floods
        )
        return [
            Suspect(
                node,
                self.sent.get(node, 0),
                self.confirmed.get(node, _NO_EVIDENCE).vanished,
                float(f"{nodes * math.exp(max(log_p, -690)):.3g}"),
                self.of_floods[node].vanished if node in floods else 0,
            )
            for log_p, node in named[:MAX_SUSPECTS]
        ]


def _named(evidence: dict[str, _Evidence], nodes: int, level: float) -> dict[str, float]:
    least = math.log(nodes / level) if nodes else math.inf
    return {node: one.highest for node, one in evidence.items() if one.highest >= least}


class SteppedSuspicion:
    def __init__(self) -> None:
        self.deliveries, self.suspicion = SteppedDeliveries(), Suspicion()

    def book(self, record: StepEvents) -> None:
        swallowed = (token for token, _ in record.swallowed)
        moves, inventors = sent_in(record.visits), [sender for _, sender, _ in record.invented]
        self.suspicion.add(self.deliveries.close(record.step, swallowed, moves, inventors))


class HeardSuspects:
    """This holds the suspects that a monitor last published, until they expire.

    A monitor repeats its suspects for as long as it has any.
    """

    def __init__(self) -> None:
        self._suspects: tuple[Suspect, ...] = ()
        self._until = -math.inf

    def hear(self, suspects: Suspects, now: float) -> None:
        self._suspects, self._until = suspects, now + HEARD_LIFETIME_S

    def at(self, now: float) -> list[Suspect]:
        return list(self._suspects) if now < self._until else []


def _log_sum(logarithms: Iterable[float]) -> float:
    *others, top = sorted(logarithms)
    return top + math.log1p(sum(math.exp(one - top) for one in others))
