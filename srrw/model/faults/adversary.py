"""Traps or rogues whose places nobody is told. Each run draws them, as one more fault.

A node learns that it is one only as it learns of any fault, so no config depends on them.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import UNSET, Meta

from node_daemon.core.effects import FloodRate
from node_daemon.core.randomness import Purpose, derive, uniform
from srrw.errors import some
from srrw.model.faults.kinds import Flood, Incident, Nodes, OtherPolicy, Trap
from srrw.model.fields import TomlTable

MAX_TRAPS = 10_000

NUMBER = -1
"""Of its fault. The scenario's own keep their numbers, and so their draws."""

_STREAM = 1 << 32
"""Beyond those of the scenario's schedules."""


class Adversary(TomlTable, frozen=True, kw_only=True):
    traps: Annotated[int, Meta(ge=1, le=MAX_TRAPS)] = 1
    probability: Annotated[float, Meta(gt=0, le=1)] = 1.0
    nodes: Nodes | None = None
    kind: Literal["trap", "flood", "policy"] | None = None
    tokens_per_step: FloodRate | None = None
    forged: bool | None = None
    policy: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.kind != "flood" and (self.tokens_per_step or self.forged):
            raise ValueError('tokens_per_step and forged are for kind = "flood"')
        if (self.kind == "policy") != (self.policy is not None):
            raise ValueError('kind = "policy" and the key policy go together')
        if self.is_rogue and self.probability != 1:
            raise ValueError(f"probability is for traps, and not for a {self.kind}")

    @property
    def is_rogue(self) -> bool:
        return self.kind in ("flood", "policy")

    def fault(self, placement: "Placement") -> Trap | Flood | OtherPolicy:
        nodes = placement.nodes
        if self.policy is not None:
            return OtherPolicy(at=0, nodes=nodes, policy=self.policy)
        if self.kind == "flood":
            rate = self.tokens_per_step or 1.0
            return Flood(at=0, nodes=nodes, tokens_per_step=rate, forged=self.forged or UNSET)
        return Trap(at=0, nodes=nodes, probability=placement.probability)

    def incidents(self, placement: "Placement") -> list[Incident]:
        return [Incident(NUMBER, self.fault(placement), None)] if placement.nodes else []


class Placement(NamedTuple):
    nodes: tuple[str, ...] = ()
    """Sorted."""
    probability: float = 0.0


def draw(adversary: Adversary, candidates: Sequence[str], key: int) -> Placement:
    """Draw places for all the adversary's traps, at full strength. Each set is equally likely."""
    stream, moved, nodes = derive(key, _STREAM), dict[int, int](), []
    for index in range(adversary.traps):  # The start of a Fisher–Yates shuffle.
        other = index + int(uniform(stream, 0, index, Purpose.PLACE) * (len(candidates) - index))
        nodes.append(candidates[moved.get(other, other)])
        moved[other] = moved.get(index, index)
    return Placement(tuple(sorted(nodes)), adversary.probability)


def traps_text(
    nodes: Sequence[str], probability: float | None = None, kind: str | None = None
) -> str:
    if kind in ("flood", "policy"):
        what = "a flood from" if kind == "flood" else "another policy at"
        return f"{what} {some(nodes)}" if nodes else "no rogue"
    if not nodes:
        return "no unnamed trap"
    strength = "" if probability is None else f" of {probability:g}"
    idle = " (no deaths there, but no forks or terminations either)" * (probability == 0)
    return f"{'traps' if len(nodes) > 1 else 'a trap'}{strength} at {some(nodes)}{idle}"
