"""Traps whose places nobody is told. Each run draws them, and they strike it as one more fault.

A node learns that it is such a trap only as it learns of any fault, so no config depends on them.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

from msgspec import Meta

from node_daemon.core.randomness import Purpose, derive, uniform
from srrw.errors import some
from srrw.model.faults.kinds import Incident, Nodes, Trap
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


class Placement(NamedTuple):
    nodes: tuple[str, ...] = ()
    """Sorted."""
    probability: float = 0.0

    @property
    def incidents(self) -> list[Incident]:
        if not self.nodes:
            return []
        return [Incident(NUMBER, Trap(at=0, nodes=self.nodes, probability=self.probability), None)]


def draw(adversary: Adversary, candidates: Sequence[str], key: int) -> Placement:
    """Draw places for all the adversary's traps, at full strength. Each set is equally likely."""
    stream, moved, nodes = derive(key, _STREAM), dict[int, int](), []
    for index in range(adversary.traps):  # The start of a Fisher–Yates shuffle.
        other = index + int(uniform(stream, 0, index, Purpose.PLACE) * (len(candidates) - index))
        nodes.append(candidates[moved.get(other, other)])
        moved[other] = moved.get(index, index)
    return Placement(tuple(sorted(nodes)), adversary.probability)


def traps_text(nodes: Sequence[str], probability: float | None = None) -> str:
    if not nodes:
        return "no unnamed trap"
    strength = "" if probability is None else f" of {probability:g}"
    idle = " (no deaths there, but no forks or terminations either)" * (probability == 0)
    return f"{'traps' if len(nodes) > 1 else 'a trap'}{strength} at {some(nodes)}{idle}"
