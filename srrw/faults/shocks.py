"""A shock: which tokens it removes or inserts, and how free mode finds the tokens beforehand."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from node_daemon.core.messages import Report
from node_daemon.core.randomness import Origin, Purpose, token_id, uniform, word


class Shocked(NamedTuple):
    kept: list[int]
    removed: list[int]
    inserted: list[tuple[int, str]]
    """Each with its node."""


def shock(alive: Collection[int], to: int, nodes: Sequence[str], key: int, step: int) -> Shocked:
    """Removes tokens uniformly at random, or inserts new ones at uniformly chosen `nodes`."""
    ranked = sorted(alive, key=lambda token: word(key, token, step, Purpose.REMOVE))
    missing = to - len(alive) if nodes else 0
    new = (token_id(key, index, step, Origin.INSERTED) for index in range(missing))
    inserted = [(t, nodes[int(uniform(key, t, step, Purpose.PLACE) * len(nodes))]) for t in new]
    return Shocked(ranked[:to], ranked[to:], inserted)


class Census:
    """The live tokens, from the nodes' reports alone. It works without a monitor."""

    def __init__(self) -> None:
        self._latest: dict[int, tuple[float, bool]] = {}
        """For each token: when it was last heard of, and whether it has ended."""

    def hear(self, report: Report, time: float) -> None:
        for visit in report.visits:
            self._note(visit.token, time, has_ended=not visit.moves)
            for move in visit.moves:
                self._note(move.token, time, has_ended=move.dropped_by is not None)
        for token in report.removed:
            self._note(token, time, has_ended=True)

    def alive(self, since: float) -> list[int]:
        """The live tokens. Those not reported since this time count as lost, and are forgotten."""
        self._latest = {token: heard for token, heard in self._latest.items() if heard[0] >= since}
        return [token for token, (_, has_ended) in self._latest.items() if not has_ended]

    def _note(self, token: int, time: float, *, has_ended: bool) -> None:
        # Reports come in any order, so an earlier visit may arrive after the token's end.
        _, had_ended = self._latest.get(token, (time, False))
        self._latest[token] = time, has_ended or had_ended
