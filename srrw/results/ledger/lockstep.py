"""The ledger of a stepped run: the node at which each token is, checked against every report."""

from node_daemon.core.moves.links import BY_LINK
from node_daemon.core.node import Outcome
from node_daemon.core.randomness import Origin, origin_of
from srrw.results.ledger.steps import StepEvents, StepTotals, losses_by


class StepLedger:
    def __init__(self) -> None:
        self.positions: dict[int, str] = {}
        """For each live token, the node of its next visit."""
        self.first_mismatch: int | None = None
        """The first step whose visits were not those of the live tokens."""

    def book(self, record: StepEvents) -> StepTotals:
        totals = StepTotals(record.step, invented=len(record.invented), refused=len(record.refused))
        totals.removed = len(record.removed) + totals.refused
        self.positions.update(record.born)
        self.positions.update((token, node) for token, _, node in record.invented)
        totals.initial = sum(origin_of(token) is Origin.INITIAL for token, _ in record.born)
        totals.inserted = len(record.born) + totals.invented - totals.initial
        lost = record.stranded + record.swallowed
        for token in (*record.removed, *record.refused, *(token for token, _ in lost)):
            self.positions.pop(token, None)
        losses = [fault for _, fault in lost]

        totals.population = totals.visits = len(record.visits) + len(record.swallowed)
        visited = {visit.token: visit.node for visit in record.visits}
        if self.first_mismatch is None and (
            visited != self.positions or len(visited) != len(record.visits)
        ):
            self.first_mismatch = record.step

        self.positions = {}
        for visit in record.visits:
            if visit.outcome is not Outcome.PASS:
                totals.forks += visit.outcome is Outcome.FORK
                totals.deaths += visit.outcome is Outcome.DEATH
                totals.terminations += visit.outcome is Outcome.TERMINATION
            for move in visit.moves:
                if move.dropped_by is None:
                    self.positions[move.token] = move.to
                elif move.dropped_by == BY_LINK:
                    totals.lost_on_links += 1
                else:
                    losses.append(move.dropped_by)
        self.positions.update(record.created)
        totals.creations = len(record.created)
        totals.forks += totals.creations
        if record.regenerated:
            self.positions.update([record.regenerated])
            totals.regenerations = 1
        totals.losses, totals.remaining = losses_by(losses), len(self.positions)
        return totals
