"""What a fault does at one node. `fault` is its number, which reports give for a dropped token."""

from typing import Annotated

from msgspec import Meta, Struct

from controller_policies.odds import Probability

Milliseconds = Annotated[float, Meta(ge=0, le=3_600_000)]
Rate = Annotated[float, Meta(ge=0.01, le=100)]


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


Effect = Trap | Clock | Drop | Duplicate | Delay
