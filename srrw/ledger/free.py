"""The ledger of a free-running network, without I/O. Times are in slots since step 0.

1. A token is born when it is first heard of. Its id says how.
2. It ends in one way: death, termination, removal, or loss.
3. A token that has been silent too long is lost, as of the slot of its missed visit. If it turns
   up again, that is taken back.
4. Reports may come late, twice or out of order. So a slot's books stay open for `OPEN_SLOTS`.
5. Slots in which the monitor was deaf, or from which reports are missing, are marked unknown.
   The nodes' running counts then say how many of the tokens that vanished there had really died.
"""

import math
from collections import Counter
from collections.abc import Iterator

from msgspec import Struct, field

from node_daemon.core.messages import Report
from node_daemon.core.node import Outcome, Visit
from node_daemon.core.randomness import Origin, origin_of
from srrw.fields import MAX_POPULATION
from srrw.ledger.gaps import GapTracker
from srrw.ledger.steps import Loss, StepTotals

OPEN_SLOTS = 10_000
LATE_SLOTS = 2
"""How late an ordinary visit may be on a busy network."""


class _Life(Struct, array_like=True, gc=False):
    born_step: int
    time: float
    number: int = -1
    """The highest visit heard of, made at `time`."""
    nodes: tuple[str, ...] = ()
    """Where that visit was, and where the token went from there."""
    ended_step: int = 0
    silent: bool = False
    """It ended by silence alone, which may be taken back."""
    birth_heard: bool = False


class FreeLedger(Struct):
    patience_slots: float
    joins_late: bool
    """Whether tokens may be older than the monitor. Those count as initial."""
    gap_tracker: GapTracker = field(default_factory=GapTracker, name="hearing")
    alive: dict[int, _Life] = {}
    ended: dict[int, _Life] = {}
    open_steps: dict[int, StepTotals] = {}
    next_step: int = 0
    """The first step that is still open."""
    population: int = 0
    """Z at that step, before its insertions and removals."""
    reconciled_until: int = -1
    now: float = -1.0
    recent_hop_slots: float = 1.0

    @property
    def patience(self) -> float:
        """An overloaded network is slow, not lossy, so patience grows with the time a hop takes."""
        return max(self.patience_slots, 4 * self.recent_hop_slots)

    def hear(self, report: Report, time: float) -> bool:
        """Returns whether the report was news."""
        self.now = max(self.now, time)
        if not self.gap_tracker.is_new(report, self.now):
            return False
        for visit in report.visits:
            self._visit(visit)
        for token in report.removed:
            # A shock comes before the population is read, so it belongs to the next step.
            if totals := self._end(token, self.now + 1):
                totals.removed += 1
        return True

    def advance(self, time: float) -> None:
        """Writes off the tokens that have been silent too long."""
        self.now = max(self.now, time)
        self.gap_tracker.note_time(self.now)
        deadline = self.now - self.patience
        for token, life in [pair for pair in self.alive.items() if pair[1].time < deadline]:
            due = life.time + 1
            # If a gap began while the visit was only a little late, it may have been made there.
            gap_start = self.gap_tracker.gap_start_between(due, due + LATE_SLOTS)
            if totals := self._end(token, due if gap_start is None else gap_start):
                totals.losses += (Loss(nodes=life.nodes),)
                life.silent = True

    def close(self, before_step: int, *, final: bool = False) -> Iterator[StepTotals]:
        """Closes the books of the steps before this one, and gives them in order.

        Unless it is `final`, a gap stays open until the nodes have had time to say what happened.
        """
        while self.next_step < before_step:
            known = self.gap_tracker.is_known(self.next_step)
            if not known and self.next_step > self.reconciled_until:
                if not final and self.gap_tracker.gap_goes_on(
                    self.next_step, self.now - OPEN_SLOTS / 10
                ):
                    return
                self._reconcile(self.next_step)
            totals = self.open_steps.pop(self.next_step, None) or StepTotals(self.next_step)
            totals.population = self.population + totals.initial + totals.inserted - totals.removed
            totals.remaining = totals.population + totals.change - len(totals.losses)
            totals.known = known
            self.population = totals.remaining
            self.next_step += 1
            if self.next_step % 100 == 0:
                self.gap_tracker.forget_before(self.next_step)
                self.ended = {
                    t: life for t, life in self.ended.items() if life.ended_step >= self.next_step
                }
            yield totals

    def _reconcile(self, first: int) -> None:
        """Books what the nodes did unheard in the stretch of unknown steps that starts here."""
        last = first
        while last < self.now and not self.gap_tracker.is_known(last + 1):
            last += 1
        self.reconciled_until = last
        unheard = self.gap_tracker.claim_unheard(first, last)
        orphans = Counter(
            origin_of(token)
            for token, life in (self.alive | self.ended).items()
            if not life.birth_heard and first <= life.born_step <= last
        )
        # Tokens that were born and gone again within the stretch have not been booked at all.
        forks = max(0, unheard.forks - orphans[Origin.FORK])
        regenerations = max(0, unheard.regenerations - orphans[Origin.REGENERATION])
        totals = self._totals(first)
        totals.forks += forks
        totals.regenerations += regenerations
        silent: list[Loss] = []
        for step in (one for at, one in self.open_steps.items() if at <= last):
            silent += (loss for loss in step.losses if loss.fault is None)
            step.losses = tuple(loss for loss in step.losses if loss.fault is not None)
        vanished = len(silent) + forks + regenerations
        for ending in ("deaths", "terminations", "removed"):
            explained = min(max(0, getattr(unheard, ending)), vanished)
            setattr(totals, ending, getattr(totals, ending) + explained)
            vanished -= explained
        # Counts beyond any real network's are a node's lie, and must not exhaust the memory.
        excess = max(0, vanished - len(silent) - MAX_POPULATION)
        totals.forks -= excess
        totals.losses += (*silent[:vanished], *[Loss()] * (vanished - len(silent) - excess))

    def _visit(self, visit: Visit) -> None:
        life = self._life(visit.token)
        totals = self._totals(max(self.now, life.born_step))
        totals.visits += 1
        life.birth_heard |= visit.number == 0
        if visit.number == life.number + 1 and life.nodes:
            self._time_hop(life)
        self._note(visit.token, visit, (visit.node,))
        for move in visit.moves:
            moved = self._life(move.token, not_before=life.born_step)
            moved.birth_heard |= move.token != visit.token
            self._note(move.token, visit, (visit.node, move.to))
            if move.dropped_by is not None and (at := self._end(move.token, self.now)):
                at.losses += (Loss(move.dropped_by),)
        if not visit.moves and (at := self._end(visit.token, self.now)):
            at.deaths += visit.outcome is Outcome.DEATH
            at.terminations += visit.outcome is not Outcome.DEATH

    def _note(self, token: int, visit: Visit, nodes: tuple[str, ...]) -> None:
        life = self._life(token)
        if visit.number >= life.number:  # An older report is no sign of life.
            self._take_back(token)
            life.number, life.time, life.nodes = visit.number, self.now, nodes

    def _time_hop(self, life: _Life) -> None:
        slots = self.now - life.time
        totals = self._totals(life.time + 1)
        totals.hops += 1
        totals.hop_slots += slots
        if not life.silent or self.gap_tracker.steady_since < life.time:
            self.recent_hop_slots += (min(slots, 2 * self.patience) - self.recent_hop_slots) / 100

    def _life(self, token: int, not_before: int = 0) -> _Life:
        if life := self.alive.get(token) or self.ended.get(token):
            return life
        origin = origin_of(token)
        if self.joins_late and self.now < self.gap_tracker.first_gap_end:
            origin = Origin.INITIAL
        match origin:
            case Origin.INITIAL:
                totals = self._totals(self.now + 1 if self.joins_late else 0)
                totals.initial += 1
            case Origin.INSERTED:
                totals = self._totals(self.now + 1)
                totals.inserted += 1
            case Origin.FORK:
                totals = self._totals(max(self.now, not_before))
                totals.forks += 1
            case Origin.REGENERATION:
                totals = self._totals(self.now)
                totals.regenerations += 1
        life = self.alive[token] = _Life(totals.step, self.now)
        return life

    def _end(self, token: int, time: float) -> StepTotals | None:
        """The step on which to book the token's end, or None if it has ended already."""
        life = self._life(token)
        self._take_back(token)
        if token not in self.alive:
            return None
        self.ended[token] = self.alive.pop(token)
        totals = self._totals(max(time, life.born_step))
        life.ended_step = totals.step
        return totals

    def _take_back(self, token: int) -> None:
        life = self.ended.get(token)
        if life is None or not life.silent:
            return
        life.silent = False
        self.alive[token] = self.ended.pop(token)
        if life.ended_step > self.reconciled_until and (
            totals := self.open_steps.get(life.ended_step)
        ):
            losses = list(totals.losses)
            losses.remove(Loss(nodes=life.nodes))
            totals.losses = tuple(losses)
        else:  # Those books are closed, so it has to enter again.
            self._totals(self.now + 1).initial += 1

    def _totals(self, time: float) -> StepTotals:
        step = max(math.floor(time), self.next_step)
        if step not in self.open_steps:
            self.open_steps[step] = StepTotals(step)
        return self.open_steps[step]
