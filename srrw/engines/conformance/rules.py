"""The rules that a node is held to, and the evidence that it has broken one."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from scipy.special import bdtr, bdtrc

PAGE = "docs/protocol.md"
FALSE_ALARM = 1e-6
"""The chance that a right node fails one test of its odds."""

SHOWN_MESSAGES, SHOWN_CHARACTERS = 4, 300


class Rule(NamedTuple):
    text: str
    heading: str
    """In the protocol's page, as an anchor."""


RULES = {
    "start": Rule("it connects, announces itself, and keeps running", "connecting"),
    "session": Rule("a clean session with a will; it subscribes, then announces", "connecting"),
    "begin": Rule("it waits for `begin` if told to, and makes its first tokens", "connecting"),
    "topics": Rule("its topics have the config's prefix, and encoded names", "topics"),
    "messages": Rule("each message has its envelope and QoS 1", "messages"),
    "reports": Rule("reports are numbered, and their running counts are right", "reports"),
    "visits": Rule("each token makes one visit, and leaves as reported", "a-visit"),
    "ids": Rule("ids keep all their digits, and a new one has its origin", "ids"),
    "ages": Rule("the age counts from the latest visit half a step old", "the-age"),
    "odds": Rule("it forks and terminates with the odds for the age", "wac"),
    "credit": Rule("it pays, forks and gambles as `credit` says", "credit"),
    "traps": Rule("a trap deletes with its probability, and does nothing else", "a-visit"),
    "neighbours": Rule("tokens stay by the laziness, and move by the weights", "a-visit"),
    "holds": Rule("a token is held for a step", "holding"),
    "notes": Rule("a token and its copy keep their note", "holding"),
    "payloads": Rule("a token and its copy keep their payload", "holding"),
    "duplicates": Rule("a visit that it has seen is counted and dropped", "taking-a-token"),
    "garbage": Rule("what is no neighbour's token is counted and dropped", "taking-a-token"),
    "regeneration": Rule("after its wait without a visit, it makes a token", "regeneration"),
    "reconnect": Rule("it comes back, and sends reports again, but no token", "reconnecting"),
    "restart": Rule("a restart has a new boot, a new meter and new ids", "connecting"),
    "senders": Rule("reports say where each token came from", "reports"),
    "large payloads": Rule("it passes on a payload of 512 KiB", "payloads"),
    "pace": Rule("it adds each move and hold to a token's journey", "the-pace"),
    "stalls": Rule("it sends a token on with a later tick", "stalls"),
    "receipts": Rule("it confirms a hand-over, and answers when asked", "receipts"),
    "roll call": Rule("it answers a roll call", "topics"),
    "guard": Rule("it refuses a link that floods, and no other", "the-guard"),
    "walks": Rule("it obeys `senders`, `contacts` and `links`, if it offers them", "a-visit"),
    "faults": Rule("it carries out each fault that it offers", "faults"),
}


class Message(NamedTuple):
    time: float
    """In seconds since the node's start."""
    is_own: bool
    """Whether the node sent it."""
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False

    def __str__(self) -> str:
        text = self.payload[:SHOWN_CHARACTERS].decode(errors="replace")
        more = "…" * (len(self.payload) > SHOWN_CHARACTERS)
        way = "from the node" if self.is_own else "to the node"
        return f"{self.time:.3f} s {way}, on {self.topic[:SHOWN_CHARACTERS]}: {text}{more}"


class ViolationError(Exception):
    def __init__(self, rule: str, problem: str, messages: Iterable[Message] = ()) -> None:
        super().__init__(problem)
        self.rule, self.problem = rule, problem
        self.messages = sorted(messages)[-SHOWN_MESSAGES:]


class AbsentError(Exception):
    """The node leaves out something optional."""


def require(holds: object, rule: str, problem: str, *messages: Message) -> None:
    if not holds:
        raise ViolationError(rule, problem, messages)


def require_share(
    rule: str, what: str, hits: int, trials: int, chance: float, messages: Iterable[Message]
) -> None:
    """Raise unless so many hits are plausible, by the exact binomial test."""
    below, above = bdtr(hits, trials, chance), bdtrc(hits - 1, trials, chance) if hits else 1.0
    if min(below, above) < FALSE_ALARM / 2:
        spread = math.sqrt(trials * chance * (1 - chance))
        expected = f"{trials * chance:.0f} ± {spread:.0f} are expected, at {chance:.3g} each"
        raise ViolationError(rule, f"{hits:,} of {trials:,} {what}, where {expected}", messages)
