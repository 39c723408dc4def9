"""The lives of a stepped run's tokens, from the events of its steps."""

from node_daemon.core.moves.links import BY_LINK
from node_daemon.core.node import Outcome, Visit
from node_daemon.core.randomness import Origin, origin_of
from srrw.results.history.faults import Faults
from srrw.results.history.lives import Ending, Life, Trails
from srrw.results.ledger.steps import StepEvents


class SteppedLives:
    def __init__(self, faults: Faults, trails: Trails | None) -> None:
        self.lives: list[Life] = []
        self._faults, self._trails = faults, trails
        self._alive: dict[int, Life] = {}
        self._places: dict[int, str] = {}

    def add(self, events: StepEvents) -> None:
        step = events.step
        for token, node in events.born:
            is_initial = origin_of(token) is Origin.INITIAL
            self._bear(Life(token, None, "initial" if is_initial else "inserted", step, node), node)
        for token, sender, node in events.invented:
            self._bear(Life(token, None, "inserted", step, sender, is_invented=True), node)
        for token, fault in events.stranded:
            self._end(token, step, "lost", fault)
        for token in events.removed:
            self._end(token, step, "removed", self._faults.shock_by(step))
        for token in events.refused:
            self._end(token, step, "refused")
        for token, fault in events.swallowed:
            if self._trails:
                self._trails.note(token, step, self._places[token])
            self._end(token, step + 1, "lost", fault)
        for visit in events.visits:
            self._visit(visit, step)
        for token, node in events.created:
            self._bear(Life(token, None, "fork", step + 1, node), node)
        for token, node in filter(None, [events.regenerated]):
            self._bear(Life(token, None, "regeneration", step + 1, node), node)

    def _visit(self, visit: Visit, step: int) -> None:
        if self._trails:
            self._trails.note(visit.token, step, visit.node)
        for move in visit.moves:
            if move.token != visit.token:
                self._bear(Life(move.token, visit.token, "fork", step + 1, visit.node), visit.node)
            if move.dropped_by is None:
                self._places[move.token] = move.to
            else:
                self._alive[move.token].toward = move.to
                fault = None if move.dropped_by == BY_LINK else move.dropped_by
                self._end(move.token, step + 1, "lost", fault)
        if visit.outcome is Outcome.DEATH:
            self._end(visit.token, step + 1, "death", self._faults.trap_at(visit.node, step))
        elif visit.outcome is Outcome.TERMINATION:
            self._end(visit.token, step + 1, "termination")

    def _bear(self, life: Life, at: str) -> None:
        self._alive[life.token], self._places[life.token] = life, at
        self.lives.append(life)

    def _end(self, token: int, step: int, ending: Ending, fault: int | None = None) -> None:
        self._alive.pop(token).end(step, self._places.pop(token), ending, fault)
