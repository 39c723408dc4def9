"""A shock: which tokens it removes or inserts."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from node_daemon.core.randomness import Origin, Purpose, token_id, uniform, word
from srrw.model.faults.kinds import Shock


class Shocked(NamedTuple):
    kept: list[int]
    removed: list[int]
    inserted: list[tuple[int, str]]
    """Each with its node."""


def target_of(shocks: Iterable[Shock], population: int, cap: int) -> int:
    """Return the population after the shocks of one step, which act in turn."""
    for one in shocks:
        population = population + (one.by or 0) if one.level is None else one.level
    return min(max(population, 0), cap)


def shock(alive: Collection[int], to: int, nodes: Sequence[str], key: int, step: int) -> Shocked:
    """Remove tokens uniformly at random, or insert new ones at uniformly chosen `nodes`."""
    ranked = sorted(alive, key=lambda token: word(key, token, step, Purpose.REMOVE))
    missing = to - len(alive) if nodes else 0
    new = (token_id(key, index, step, Origin.INSERTED) for index in range(missing))
    inserted = [(t, nodes[int(uniform(key, t, step, Purpose.PLACE) * len(nodes))]) for t in new]
    return Shocked(ranked[:to], ranked[to:], inserted)
