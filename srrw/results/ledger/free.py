"""The ledger of a free-running network, without I/O. Times are in slots since step 0.

1. A token counts as born when it is first reported. Its id gives its origin.
2. It ends in one way: death, termination, removal, or loss.
3. A token with no report for `patience` slots, which follows the pace and the faults in force, is
   lost, as of the slot of its missed visit, and never before the fault that took it. If it turns up
   again, the loss is undone.
4. Reports may come late, twice or out of order, so a step stays open to changes for `open_slots`.
5. Steps in which the monitor was disconnected, or from which reports are missing, are marked
   unknown. The nodes' running counts then say how many of the tokens that vanished there had died,
   been terminated or been removed. The rest are lost.
6. A token that its sender takes back goes on under a new id, which changes no count. If it is heard
   of under the old id too, before or later, one of the two is a copy.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import zip_longest

from msgspec import Struct, field

from node_daemon.core.clocks.pace import MAX_GROWTH
from node_daemon.core.messages import Kept, Report
from node_daemon.core.moves.links import BY_LINK
from node_daemon.core.node import Outcome, Visit
from node_daemon.core.randomness import Origin, origin_of
from srrw.model.faults.hindrances import ANYWHERE, Hindrances
from srrw.model.fields import MAX_POPULATION
from srrw.results.ledger.gaps import GapTracker
from srrw.results.ledger.hops import FaultShares
from srrw.results.ledger.steps import Loss, StepTotals

OPEN_SLOTS = 10_000
PATIENCE_STEPS = 10
MAX_OVERTAKEN = 100
LATE_SLOTS = 2
"""How late an ordinary visit may be on a busy network."""


class TokenState(Struct, array_like=True, gc=False):
    born_step: int
    time: float
    number: int = -1
    """The highest visit number reported so far. Its report came at `time`."""
    nodes: tuple[str, ...] = ()
    """Where that visit was, and where the token went from there."""
    ended_step: int = 0
    silent: bool = False
    """It counts as lost only because its reports stopped, so a later report revives it."""
    birth_heard: bool = False
    is_replaced: bool = False
    """It goes on under another id, so a report of its next visit shows a copy."""
    is_invented: bool = False


class FreeLedger(Struct):
    patience_slots: float
    joins_late: bool
    """Whether tokens may be older than the monitor. Those count as initial."""
    times_every_hop: bool = False
    """Whether hops count whose reports came out of order. Logs from before the pace skip them."""
    open_slots: int = OPEN_SLOTS
    gap_tracker: GapTracker = field(default_factory=GapTracker, name="hearing")
    alive: dict[int, TokenState] = {}
    ended: dict[int, TokenState] = {}
    open_steps: dict[int, StepTotals] = {}
    next_step: int = 0
    """The first step that is still open."""
    population: int = 0
    """Z at that step, before its insertions and removals."""
    reconciled_until: int = -1
    now: float = -1.0
    recent_hop_slots: float = 1.0
    latency: float | None = None
    """A running mean of the nodes' estimates, if they measure their pace."""
    silence: tuple[float, float] | None = None
    """The latest time without any report that was longer than the patience."""
    hindrances: Hindrances | None = None
    """None for logs whose `patience_slots` allows for all of a scenario's faults at all times."""
    shares: FaultShares = field(default_factory=FaultShares)
    kept_in_gaps: list[int] = []
    """The step of each token that was taken back under an id that the monitor never heard of."""
    oldest_time: float | None = None
    """No live token has an earlier `time`, so a long patience need not look at all in each slot."""

    @property
    def pace(self) -> float:
        """Return the slots that a step takes."""
        return max(1.0, self.latency or 0.0)

    @property
    def patience(self) -> float:
        extra = self.hindrances.extra_slots if self.hindrances else 0.0
        return max(self.patience_slots + extra, self.network_patience)

    @property
    def network_patience(self) -> float:
        """Return how many slots the network alone may keep a token from being heard of.

        An overloaded network is slow, not lossy, so patience grows with the time a hop takes.
        """
        return max(4 * self.recent_hop_slots, PATIENCE_STEPS * (self.latency or 0))

    @property
    def closable_before(self) -> int:
        """Return the first step that must stay open.

        A loss is known only after the patience, so its step stays open for longer than that.
        """
        least = min(math.ceil(2 * self.patience), OPEN_SLOTS)
        return math.floor(self.now) - max(self.open_slots, least)

    @property
    def is_joining(self) -> bool:
        """Say whether the monitor is still joining, so that newly heard tokens count as initial."""
        return self.joins_late and self.now < self.gap_tracker.first_gap_end

    def hear(self, report: Report, time: float) -> bool:
        """Count the report's events. Return False, and count nothing, for a repeated report."""
        self.now = max(self.now, time)
        quiet_slots = self.now - self.gap_tracker.last_heard
        if quiet_slots > self.patience_slots and quiet_slots > self.patience:
            self.silence = self.gap_tracker.last_heard, self.now
        if not self.gap_tracker.is_new(report, self.now):
            return False
        if report.latency is not None:
            self._follow_pace(min(report.latency, MAX_GROWTH * max(self.pace, quiet_slots)))
        for kept in report.kept:
            self._replace(kept)
        refused = dict(report.refused) if report.refused else ()
        for token in refused:
            self._note_arrival(token)
        for visit, sender in zip_longest(report.visits, report.senders[: len(report.visits)]):
            if sender:
                self._note_arrival(visit.token)
            self._visit(visit)
            if self.hindrances:
                self.shares.hear(visit, report.latency, self.now, self.hindrances)
        for token in report.removed:
            # A shock comes before the population is read, so it belongs to the next step.
            if totals := self._end(token, self.now + 1):
                totals.removed += 1
                totals.refused += token in refused
        return True

    def advance(self, time: float) -> None:
        """Count the tokens with no report for `patience` slots as lost."""
        self.now = max(self.now, time)
        self.gap_tracker.note_time(self.now)
        if self.hindrances:
            self.hindrances.advance(self.now)
        deadline = self.now - self.patience
        if self.oldest_time is not None and deadline <= self.oldest_time:
            return
        for token, state in [pair for pair in self.alive.items() if pair[1].time < deadline]:
            if totals := self._end(token, self._time_of_loss(token, state)):
                totals.losses += (Loss(nodes=state.nodes),)
                state.silent = True
        self.oldest_time = min((state.time for state in self.alive.values()), default=None)

    def disconnect(self) -> None:
        """Open a gap. If a known outage is the cause, the gap starts no earlier than its step."""
        gaps = self.gap_tracker
        if self.hindrances and not gaps.disconnected:
            outage = self.hindrances.outages.first(ANYWHERE, self.now, self.now + 1)
            if outage and outage[0] > gaps.last_heard:
                gaps.last_heard, self.now = outage[0], max(self.now, outage[0])
        gaps.disconnected = True

    def close(self, before_step: int, *, final: bool = False) -> Iterator[StepTotals]:
        """Close the steps before this one to further changes, and yield their totals in order.

        Unless `final` is set, a gap stays open for up to 1,000 slots after its end, so that the
        nodes can report their running counts.
        """
        while self.next_step < before_step:
            known = self.gap_tracker.is_known(self.next_step)
            if not known and self.next_step > self.reconciled_until:
                if not final and self.gap_tracker.gap_goes_on(
                    self.next_step, self.now - min(self.open_slots, OPEN_SLOTS / 10)
                ):
                    return
                self._reconcile(self.next_step)
            totals = self.open_steps.pop(self.next_step, None) or StepTotals(self.next_step)
            totals.population = self.population + totals.initial + totals.inserted - totals.removed
            totals.remaining = totals.population + totals.change - len(totals.losses)
            totals.known = known
            totals.faulted = totals.faulted or ((0, 0.0) if self.hindrances else None)
            self.population = totals.remaining
            self.next_step += 1
            if self.next_step % 100 == 0:
                self.gap_tracker.forget_before(self.next_step)
                self.ended = {
                    t: state
                    for t, state in self.ended.items()
                    if state.ended_step >= self.next_step
                }
                self.shares.keep_only(self.alive)
            yield totals

    def alive_after(self, step: int) -> list[int]:
        """Return the tokens alive after a step, which is the last closed one or a later one."""
        ended_later = {t: state for t, state in self.ended.items() if state.ended_step > step}
        return [t for t, state in (self.alive | ended_later).items() if state.born_step <= step]

    def positions(self) -> dict[int, str]:
        """Return the node at which each live token was last known."""
        return {token: state.nodes[-1] for token, state in self.alive.items() if state.nodes}

    def _time_of_loss(self, token: int, state: TokenState) -> float:
        due, known = state.time + 1, self.hindrances
        if known and self.gap_tracker.is_known(math.floor(due)):
            # The visit was made a report's way before it was heard of.
            visited = state.time + 1 - 2 * max(self.pace, self.recent_hop_slots)
            wait = self.patience + state.time - visited
            until = known.resumed(state.nodes, visited, wait) + wait
            outage = known.outages.first(ANYWHERE, due, until)
            held = max(0.0, self.shares.by_token.get(token, 0.0))
            # A process dies some time after its fault is due, and the gap begins only then.
            unheard = outage and (self.gap_tracker.gap_start_between(*outage) or outage[0])
            causes = known.first_blow(state.nodes, visited, wait, due, held), unheard
            if starts := [start for start in causes if start is not None]:
                return max(due, min(starts))
        # If a gap began while the visit was only a little late, it may have been made there.
        gap_start = self.gap_tracker.gap_start_between(due, due + LATE_SLOTS * self.pace)
        return due if gap_start is None else gap_start

    def _reconcile(self, first: int) -> None:
        """Add the events of the missing reports to the run of unknown steps that starts here."""
        last = first
        while last < self.now and not self.gap_tracker.is_known(last + 1):
            last += 1
        self.reconciled_until = last
        unheard, kept = self.gap_tracker.claim_unheard(first, last)
        kept += sum(step <= last for step in self.kept_in_gaps)
        self.kept_in_gaps = [step for step in self.kept_in_gaps if step > last]
        orphans = Counter(
            origin_of(token)
            for token, state in (self.alive | self.ended).items()
            if not state.birth_heard and first <= state.born_step <= last
        )
        # Tokens that were born and ended within these steps have not been counted at all.
        forks = max(0, unheard.forks + kept - orphans[Origin.FORK])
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
        # The new ids of kept tokens have passed for forks. Their old ones vanished, or are copies.
        kept = min(kept, forks + orphans[Origin.FORK], MAX_POPULATION)
        totals.forks -= kept
        totals.copies += max(0, kept - vanished)
        vanished = max(0, vanished - kept)
        # A faulty node may report huge counts. Cap them, since each loss takes memory.
        excess = max(0, vanished - len(silent) - MAX_POPULATION)
        totals.forks -= min(excess, forks)
        totals.regenerations -= max(0, excess - forks)
        totals.losses += (*silent[:vanished], *[Loss()] * (vanished - len(silent) - excess))

    def _follow_pace(self, latency: float) -> None:
        known = latency if self.latency is None else self.latency
        self.latency = known + (latency - known) / 20
        self.gap_tracker.allow_for(self.latency, self.now)
        totals = self._totals(self.now)
        totals.paced += 1
        totals.pace_slots += max(1.0, latency)
        totals.latency_slots += latency

    def _note_arrival(self, token: int) -> None:
        """Count a token that has come from a neighbour as invented, if it is new and no copy."""
        is_new = token not in self.alive and token not in self.ended
        if is_new and origin_of(token) is Origin.INSERTED and not self.is_joining:
            state = self._state_of(token)
            state.is_invented = True
            self._totals(state.born_step).invented += 1

    def _visit(self, visit: Visit) -> None:
        state = self._state_of(visit.token)
        totals = self._totals(max(self.now, state.born_step))
        totals.visits += 1
        if visit.follows_creation and not self.is_joining:
            totals.creations += 1
        if state.is_invented and visit.number == 0 and state.number > 0:  # It was a shock's.
            state.is_invented = False
            self._totals(state.born_step).invented -= state.born_step >= self.next_step
        state.birth_heard |= visit.number == 0
        hops = visit.number - state.number
        overtook = hops > 1 and self.times_every_hop and self.gap_tracker.steady_since < state.time
        if state.nodes and (hops == 1 or (overtook and hops <= MAX_OVERTAKEN)):
            self._time_hops(visit.token, state, hops)
        self._note(visit.token, visit, (visit.node,))
        for move in visit.moves:
            moved = self._state_of(move.token, not_before=state.born_step)
            moved.birth_heard |= move.token != visit.token
            self._note(move.token, visit, (visit.node, move.to))
            if move.dropped_by is not None and (at := self._end(move.token, self.now)):
                at.lost_on_links += move.dropped_by == BY_LINK
                at.losses += () if move.dropped_by == BY_LINK else (Loss(move.dropped_by),)
        if not visit.moves and (at := self._end(visit.token, self.now)):
            at.deaths += visit.outcome is Outcome.DEATH
            at.terminations += visit.outcome is not Outcome.DEATH

    def _replace(self, kept: Kept) -> None:
        old = self.alive.get(kept.token) or self.ended.get(kept.token)
        new = self._state_of(kept.goes_on_as)
        if old is None and self.now < self.gap_tracker.steady_since and not self.is_joining:
            self.kept_in_gaps.append(new.born_step)  # Its old id was born in the gap.
            return
        was_booked, born = new.birth_heard, self.open_steps.get(new.born_step)
        new.birth_heard, new.number = True, max(new.number, kept.number - 1)
        if was_booked or born is None or old is new:
            return
        is_initial = self.is_joining or not born.forks
        if is_initial and not (old and born.initial):
            return
        born.initial -= is_initial
        born.forks -= not is_initial
        born.copies += 1
        if old and old.number < kept.number:
            self._take_back(kept.token)
            if self.alive.pop(kept.token, None):
                born.copies -= 1
                self.ended[kept.token] = old
                old.number, old.ended_step, old.is_replaced = kept.number, born.step, True

    def _note(self, token: int, visit: Visit, nodes: tuple[str, ...]) -> None:
        state = self._state_of(token)
        if visit.number >= state.number:  # A late report of an old visit revives no token.
            self._take_back(token)
            state.number, state.time, state.nodes = visit.number, self.now, nodes

    def _time_hops(self, token: int, state: TokenState, hops: int) -> None:
        slots, start = self.now - state.time, state.time + 1
        added: float | None = 0.0
        if self.hindrances:
            added = self.shares.added(token, state.nodes, state.time, self.now, self.hindrances)
            if state.time < self.gap_tracker.steady_since:  # It may have waited out the gap.
                start = self.gap_tracker.gap_start_between(start, self.now) or start
        totals = self._totals(start)
        is_unexplained = added == 0 or (added is not None and slots - added > self.patience_slots)
        if self.silence and state.time <= self.silence[0] and is_unexplained:
            # In its middle a silence meets the fault that caused it, if one did.
            middle = self._totals(sum(self.silence) / 2)
            if self.gap_tracker.is_known(totals.step) and self.gap_tracker.is_known(middle.step):
                totals = middle
                totals.stalled_hops += hops
                totals.stalled_slots += slots - (added or 0.0)
                totals.silent_slots = self.silence[1] - self.silence[0]
        totals.hops += hops
        totals.hop_slots += slots
        if added != 0:
            left_out, less = totals.faulted or (0, 0.0)
            totals.faulted = left_out + hops * (added is None), less + (added or slots)
        if not state.silent or self.gap_tracker.steady_since < state.time:
            capped = min(slots / hops, 2 * self.patience)
            self.recent_hop_slots += (capped - self.recent_hop_slots) / 100

    def _state_of(self, token: int, not_before: int = 0) -> TokenState:
        if state := self.alive.get(token) or self.ended.get(token):
            return state
        origin = origin_of(token)
        if self.is_joining:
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
        state = self.alive[token] = TokenState(totals.step, self.now)
        return state

    def _end(self, token: int, time: float) -> StepTotals | None:
        """End the token, and return the step to count that in; None if it has ended already."""
        state = self._state_of(token)
        self._take_back(token)
        if token not in self.alive:
            return None
        self.ended[token] = self.alive.pop(token)
        totals = self._totals(max(time, state.born_step))
        state.ended_step = totals.step
        return totals

    def _take_back(self, token: int) -> None:
        if (state := self.ended.get(token)) is None:
            return
        self.oldest_time = None
        if state.is_replaced:
            state.is_replaced, self.alive[token] = False, self.ended.pop(token)
            is_open = state.ended_step > self.reconciled_until
            self._totals(state.ended_step if is_open else self.now).copies += 1
        if not state.silent:
            return
        state.silent = False
        self.alive[token] = self.ended.pop(token)
        if state.ended_step > self.reconciled_until and (
            totals := self.open_steps.get(state.ended_step)
        ):
            losses = list(totals.losses)
            losses.remove(Loss(nodes=state.nodes))
            totals.losses = tuple(losses)
        else:  # The loss can no longer be undone, so the token is counted again, as initial.
            self._totals(self.now + 1).initial += 1

    def _totals(self, time: float) -> StepTotals:
        step = math.floor(time) if time > self.next_step else self.next_step
        if (totals := self.open_steps.get(step)) is None:
            totals = self.open_steps[step] = StepTotals(step)
        return totals
