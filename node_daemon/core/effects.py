"""What a fault does at one node. `fault` is its number, which reports give for a dropped token."""

from typing import Annotated

from msgspec import Meta, Struct

from controller_policies import BuiltInPolicy
from controller_policies.controller import MAX_NOTE_BYTES
from controller_policies.odds import Probability

Milliseconds = Annotated[float, Meta(ge=0, le=3_600_000)]
Rate = Annotated[float, Meta(ge=0.01, le=100)]
FloodRate = Annotated[float, Meta(gt=0, le=1000)]
Note = Annotated[bytes, Meta(max_length=MAX_NOTE_BYTES)]


class _Effect(Struct, frozen=True, kw_only=True, omit_defaults=True, tag_field="type"):
    fault: int


class _OnLinks(_Effect, frozen=True, kw_only=True):
    to: frozenset[str] | None = None
    """The neighbours whose links are affected; None for all."""

    def covers(self, neighbour: str) -> bool:
        return self.to is None or neighbour in self.to


class Trap(_Effect, frozen=True, tag="trap"):
    probability: Probability
    silent: bool = False
    """It reports nothing of the tokens that it deletes."""


class Clock(_Effect, frozen=True, tag="clock"):
    rate: Rate


class Drop(_OnLinks, frozen=True, tag="drop"):
    probability: Probability


class Duplicate(_OnLinks, frozen=True, tag="duplicate"):
    probability: Probability


class Delay(_OnLinks, frozen=True, tag="delay"):
    delay_ms: Milliseconds
    jitter_ms: Milliseconds


class Flood(_Effect, frozen=True, tag="flood"):
    tokens_per_step: FloodRate
    note: Note = b""
    fallback_note: Note = b""


class OtherPolicy(_Effect, frozen=True, tag="policy"):
    policy: BuiltInPolicy
    """Never a user's, since no message may name code."""


Effect = Trap | Clock | Drop | Duplicate | Delay | Flood | OtherPolicy
