"""How much of a hop's time is due to faults, so that the rest can be put down to the network."""

from collections.abc import Container, Sequence

from msgspec import Struct

from node_daemon.core.node import Visit
from srrw.model.faults.hindrances import ANYWHERE, Hindrances


class FaultShares(Struct):
    by_token: dict[int, float] = {}
    """What faults add to the hop that each token is making, where that is known."""

    def hear(self, visit: Visit, latency: float | None, time: float, known: Hindrances) -> None:
        if not (self.by_token or known.disturbed.first(ANYWHERE, time, time)):
            return
        self.by_token.pop(visit.token, None)
        if not known.disturbed.first(ANYWHERE, time, time):
            return
        # A stay lasts as long as the node's step, which mixes the faults with the network.
        hold = max(0.0, 1 - (latency or 0.0))
        by_clock = hold * (1 / known.rate(visit.node, time) - 1)
        for move in visit.moves:
            if latency is None or move.to != visit.node:
                self.by_token[move.token] = by_clock + move.delay_ms / known.slot_ms

    def added(
        self, token: int, nodes: Sequence[str], since: float, until: float, known: Hindrances
    ) -> float | None:
        """Return the slots that faults added to a hop, or None if there is no telling."""
        if not known.disturbed.first(ANYWHERE, since, until):
            return 0.0
        if any(known.pauses.first(node, since - 1, until) for node in (*nodes, ANYWHERE)):
            return None
        return None if known.outages.first(ANYWHERE, since, until) else self.by_token.get(token)

    def keep_only(self, tokens: Container[int]) -> None:
        self.by_token = {token: slots for token, slots in self.by_token.items() if token in tokens}
