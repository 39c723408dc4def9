"""The lives of free-running tokens. The ledger says when each counts, and the reports say why."""

import math
from itertools import zip_longest

from node_daemon.core.messages import Report
from node_daemon.core.moves.links import BY_LINK
from node_daemon.core.node import Outcome, Visit
from node_daemon.core.randomness import Origin, origin_of
from srrw.results.history.faults import Faults
from srrw.results.history.lives import Life, Trails
from srrw.results.history.lives import Origin as OriginName
from srrw.results.ledger.free import FreeLedger, TokenState
from srrw.results.ledger.steps import Loss, StepTotals
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit

SETTLE_EVERY_STEPS = 1000

_ORIGINS: dict[Origin, OriginName] = {
    Origin.INITIAL: "initial",
    Origin.FORK: "fork",
    Origin.REGENERATION: "regeneration",
    Origin.INSERTED: "inserted",
}


class FreeLives:
    def __init__(self, header: records.Header, faults: Faults, trails: Trails | None) -> None:
        self.lives: list[Life] = []
        self.absences: list[tuple[str, int, int | None]] = []
        self.hosts: dict[str, str] = {}
        self.first_step: int | None = None
        """Of those whose reports are in the log."""
        self.skipped: list[tuple[int, int]] = []
        """The first and last step of each stretch for which a checkpoint stands."""
        self._faults, self._trails = faults, trails
        self._audit = Audit(header, self._close_step)
        self._audit.on_blame = self._blame
        self._open: dict[int, tuple[Life, TokenState]] = {}
        """The tokens whose lives may yet change, with the ledger's own record of each."""
        self._unknown: set[int] = set()
        self._blamed: dict[tuple[int, tuple[str, ...]], int] = {}
        self._replaced: dict[int, Life] = {}
        """By the old id, the life that goes on under the new one."""
        self._offline: dict[str, int] = {}
        self._nodes: dict[str, str] = {}
        """By meter, since a report with no visit does not name its node."""
        self._settled = 0

    def feed(self, record: records.Record) -> None:
        audit, ledger = self._audit, self._audit.ledger
        line, step = audit.line, max(0, math.floor(ledger.now))
        audit.feed(record)
        if audit.ledger is not ledger:
            self._adopt(audit.ledger, step)
        elif isinstance(record, records.ReportReceived) and record.line > line:
            self._hear(record.report, ledger)
        elif isinstance(record, records.PresenceHeard) and record.event == "left":
            self._offline.setdefault(record.node, step)
        elif isinstance(record, records.PresenceHeard):
            self.hosts |= {record.node: record.host} if record.host else {}
            if (since := self._offline.pop(record.node, None)) is not None:
                self.absences.append((record.node, since, step))
        if audit.ledger.next_step >= self._settled + SETTLE_EVERY_STEPS:
            self._settle()

    def finish(self) -> int:
        """Close the steps, and return the one after the last."""
        self._audit.close_steps()
        self._settle()
        stop = self._audit.ledger.next_step
        for life, state in self._open.values():
            if state.born_step < stop:
                life.ending = life.ended_at = life.fault = life.toward = None
                life.is_invented = state.is_invented
                self.lives.append(life)
        self.absences += ((node, since, None) for node, since in self._offline.items())
        return stop

    def _adopt(self, ledger: FreeLedger, since: int) -> None:
        """Go on from a checkpoint, which has the tokens of its time and nothing of their past."""
        step, states = max(0, math.floor(ledger.now)), ledger.ended | ledger.alive
        if self.first_step is None and not (self._open or self.lives):
            self.first_step = step
        else:
            self.skipped.append((since, step))
        for token, (life, old) in list(self._open.items()):
            if token in states:
                self._open[token] = life, states[token]
                continue
            del self._open[token]
            self._close(life, old, was_alive=not (life.ending or old.silent or old.is_replaced))
        for token in states:
            self._life_of(
                token,
                ledger,
                is_initial=states[token].born_step <= ledger.gap_tracker.first_gap_end,
            )

    def _hear(self, report: Report, ledger: FreeLedger) -> None:
        step, joins = max(0, math.floor(ledger.now)), ledger.is_joining
        for kept in report.kept:
            was_known = kept.token in self._open
            life = self._life_of(kept.goes_on_as, ledger, is_initial=joins)
            if life and life.parent is None and (state := self._open[life.token][1]).birth_heard:
                life.parent = kept.token
                if was_known or life.origin == "fork":
                    life.origin, life.born = "copy", state.born_step + 1
                    self._replaced[kept.token] = life
        for visit, sender in zip_longest(report.visits, report.senders[: len(report.visits)]):
            self._visit(visit, sender, step, ledger)
        if report.visits:
            self._nodes[report.traffic.meter] = report.visits[0].node
        refused, node = dict(report.refused), self._nodes.get(report.traffic.meter)
        for token in report.removed:
            if (life := self._life_of(token, ledger, is_initial=joins)) and not life.ending:
                at = node or [None, *self._open[token][1].nodes][-1]
                life.born_at = life.born_at or refused.get(token) or at
                shock = None if token in refused else self._faults.shock_by(step)
                life.end(step, at, "refused" if token in refused else "removed", shock)

    def _visit(self, visit: Visit, sender: str | None, step: int, ledger: FreeLedger) -> None:
        if self._trails:
            self._trails.note(visit.token, step, visit.node)
        if (life := self._life_of(visit.token, ledger, is_initial=ledger.is_joining)) is None:
            return
        if visit.number == 0 or (life.born_at is None and life.origin in ("copy", "initial")):
            life.born_at = visit.node
        elif life.born_at is None and self._open[visit.token][1].is_invented:
            life.born_at = sender
        for move in visit.moves:
            if (moved := self._life_of(move.token, ledger, is_initial=ledger.is_joining)) is None:
                continue
            if moved is not life:
                moved.parent, moved.born_at = visit.token, visit.node
            if move.dropped_by is not None and not moved.ending:
                fault = None if move.dropped_by == BY_LINK else move.dropped_by
                moved.end(step, visit.node, "lost", fault)
                moved.toward = move.to
        if not (visit.moves or life.ending):
            is_death = visit.outcome is Outcome.DEATH
            trap = self._faults.trap_at(visit.node, step) if is_death else None
            life.end(step, visit.node, "death" if is_death else "termination", trap)

    def _life_of(self, token: int, ledger: FreeLedger, *, is_initial: bool) -> Life | None:
        if token in self._open:
            return self._open[token][0]
        if (state := ledger.alive.get(token) or ledger.ended.get(token)) is None:
            return None
        if token in ledger.ended and state.ended_step < self._settled:
            return None
        origin = "initial" if is_initial else _ORIGINS[origin_of(token)]
        born = state.born_step + (origin in ("fork", "regeneration"))
        self._open[token] = Life(token, None, origin, born, None), state
        return self._open[token][0]

    def _close_step(self, totals: StepTotals) -> None:
        if not totals.known:
            self._unknown.add(totals.step)

    def _blame(self, step: int, loss: Loss, fault: int) -> None:
        self._blamed[step, loss.nodes] = fault

    def _settle(self) -> None:
        """Close the lives that have ended in steps which the ledger has closed."""
        ledger = self._audit.ledger
        for token, (life, state) in list(self._open.items()):
            if token not in ledger.alive and state.ended_step < ledger.next_step:
                del self._open[token]
                self._close(life, state)
        self._settled, self._unknown, self._blamed = ledger.next_step, set(), {}

    def _close(self, life: Life, state: TokenState, *, was_alive: bool = False) -> None:
        last = [None, *state.nodes][-1]
        if state.is_replaced:
            life.end(0, state.nodes[0] if state.nodes else None, "kept")
            if heir := self._replaced.pop(life.token, None):
                heir.origin = "kept"
        elif state.silent and state.ended_step not in self._unknown:
            fault = self._blamed.get((state.ended_step, state.nodes))
            struck = self._faults.crashed_by(fault) if fault is not None else ()
            life.end(0, next((node for node in state.nodes if node in struck), last), "lost", fault)
        elif state.silent or not life.ending:
            life.end(0, last, "unknown")
        ended_step = math.floor(state.time) if was_alive else state.ended_step
        life.is_invented = state.is_invented
        life.ended = max(life.born, ended_step + (life.ending not in ("removed", "refused")))
        self.lives.append(life)
