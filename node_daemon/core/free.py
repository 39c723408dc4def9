"""A free-running node, without I/O. It is handed the time, in monotonic seconds.

1. A token that arrives makes its visit at once, unless it is a second delivery of that visit.
2. The token, if it survives, and its copy are held so that their next visit comes a step later, as
   `clocks/pace.py` says. Then each is sent on, or, after a lazy stay, visits again.
3. A node that has been connected for its waiting time without a visit regenerates a token, once
   an echo from the broker has shown that the network is not merely slow.
4. A regime from the monitor expires, as `regime.py` says. The node then uses its fallback policy.
5. A connected node whose policy has `on_idle` asks it once in each step without a visit, as
   `clocks/idling.py` says.
6. A trace goes by a clock that all nodes share, a step of it in each slot. While a node rests, it
   holds its tokens for a step at a time, and none of its ages and waits grow.
7. With confirmed hand-overs, a token that cannot leave stays, as `moves/handovers.py` says. One
   that a neighbour may have all the same goes on under a new id.
8. A node that is told to stop makes no more visits, and hands its tokens on, as
   `moves/departure.py` says.
9. A stall adds to no age, and tokens wait it out, as `clocks/stalls.py` says.
10. A guard may refuse a token before its visit, as `moves/guard.py` says.

Ages and waits count steps. Only the length of a fault counts slots.

The caller passes in each event, calls `wake` at `next_wake`, and sends what `drain` returns.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Container, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from controller_policies import Idle, Regime
from node_daemon.config import LEAST_QUEUE_BYTES, Free, Rules
from node_daemon.core.clocks.ages import HalfStepAge, Silence, SlotClock
from node_daemon.core.clocks.idling import IdleSteps
from node_daemon.core.clocks.pace import Journey, Pace
from node_daemon.core.clocks.stalls import Stalls
from node_daemon.core.imposed import Imposed
from node_daemon.core.messages import (
    MAX_TOKENS,
    Begin,
    Cull,
    Impose,
    Insert,
    Keep,
    Kept,
    Receipt,
    Report,
    Traffic,
)
from node_daemon.core.moves.departure import Departure
from node_daemon.core.moves.flood import Flooder
from node_daemon.core.moves.handovers import Handovers
from node_daemon.core.moves.neighbours import Moment, TraceClock
from node_daemon.core.node import Move, Node, Outcome, Visit, Walker, Work, disturb, silent_trap
from node_daemon.core.randomness import Origin, Purpose, token_id, uniform
from node_daemon.core.regime import Fallback, HeardRegime
from node_daemon.core.reporting import Reporter
from node_daemon.core.seen import SeenVisits
from node_daemon.core.wire import RejectedError

HANDLER_POLL_SLOTS = 0.1
LONGEST_WAIT_STEPS = 30
"""After so long a stall, a node with confirmed hand-overs works on alone."""


class _Held(NamedTuple):
    due: float
    order: int
    walker: Walker
    move: Move


class FreeNode:
    def __init__(
        self,
        rules: Rules,
        timing: Free,
        traffic: Traffic,
        now: float,
        work: Work | None = None,
        trace_slots: Callable[[float], float] = lambda now: 0.0,
        max_held_bytes: int = LEAST_QUEUE_BYTES,
        unacknowledged_since: Callable[[], float] = lambda: math.inf,
    ) -> None:
        """Set up the node. `trace_slots` turns its time into the slots since the trace began."""
        self._confirms = bool(rules.handover)
        self.handovers = Handovers(confirms=self._confirms)
        self.departure: Departure | None = None
        self._work, self._keeps, self._max_held_bytes = work, False, max_held_bytes
        self._trace_slots = trace_slots
        self._traffic = traffic
        self._clock = SlotClock(timing.slot_ms, now)
        self._age = HalfStepAge(0.0)
        self._measures = timing.pace != "clock"
        self._pace = Pace(measures=self._measures)
        longest_wait_steps = LONGEST_WAIT_STEPS if self._confirms else math.inf
        self._stalls = Stalls(self._pace, self._clock, unacknowledged_since, longest_wait_steps)
        self._begun = False
        self._reachable_from = -math.inf
        self._idle_steps = itertools.count()
        self._last_visit_slots = -1.0
        self._wants_echo = False
        self._births = 0
        self._salt = int(traffic.meter, 16)  # Random, so draws differ across nodes and restarts.
        self._imposed = Imposed()
        self._keeps_ending = False
        self._seen = SeenVisits(now)
        self._held: list[_Held] = []  # a heap, due in slots of the node's own clock
        self._delayed: list[_Held] = []  # a heap, due in seconds
        self._largest_payload = 0
        self._order = itertools.count()
        self._reporter = Reporter(traffic, work)
        self._tokens_out: list[tuple[str, Walker]] = []
        self._resting_until = -math.inf
        self._flood_steps, self._next_flood_slots = itertools.count(), math.inf
        self._start_policy(rules, now)
        self._take_timing(timing)

    def revise(self, rules: Rules, timing: Free, now: float) -> None:
        """Go on under these rules. A token that was to take an edge which has gone stays."""
        if rules != self._rules:
            self._start_policy(rules, now)
            choices = set(self._node.neighbours.choices)
            self.handovers.keep_only(choices)
            self._held = [one if one.move.to in choices else self._stay(one) for one in self._held]
        self._take_timing(timing)
        self._restart_silence(self._clock.read(now))

    def _start_policy(self, rules: Rules, now: float) -> None:
        self._rules, self._node = rules, Node(rules, work=self._work)
        self._first_step = self._pace.steps
        self._regime = HeardRegime(rules.policy)
        self._idle = IdleSteps(self._node.first_idle_age(self._imposed.effects))
        self._flooder: Flooder | None = None
        self._trace = TraceClock(self._trace_slots, self._node.rests) if rules.contacts else None
        if self._trace:
            self._trace.advance(now, self._clock.read(now))

    def _take_timing(self, timing: Free) -> None:
        self._timing, policy = timing, timing.fallback
        self._silence = Silence(timing.regenerate_after_slots or math.inf)
        self._fallback = Fallback(self._rules, policy, self._work) if policy else None

    def _stay(self, held: _Held) -> _Held:
        walker = held.walker._replace(sender=None)
        return held._replace(walker=walker, move=Move(walker.token, self._node.name))

    def begin(self, now: float, saved: Iterable[Walker] = (), *, is_first: bool = True) -> None:
        """Start, once: with the tokens that it saved, and the initial ones if it `is_first`."""
        if not self._begun:
            self._begun = True
            self._follow_trace(now)
            self._age = HalfStepAge(self._pace.visit(self._clock.read(now)))
            self._restart_silence(self._clock.read(now) - 1)
            for _ in range(self._timing.initial_tokens if is_first else 0):
                self._give_birth(Origin.INITIAL, now)
            for walker in saved:
                self._arrive(self._renamed(walker), now)

    def leave(
        self, now: float, also_leaving: Container[str] = (), unsent: Iterable[Walker] = ()
    ) -> None:
        """Make no more visits, and start to hand on the tokens, with those that are `unsent`."""
        reachable = self._node.neighbours.reachable(Moment(self._trace.step if self._trace else 0))
        others = (name for name, _ in reachable if name not in also_leaving)
        self.departure = Departure(self.handovers, others, self._is_ready)
        self.departure.waiting += unsent
        for held in sorted((*self._held, *self._delayed)):
            self.departure.waiting.append(held.walker._replace(sender=self._node.name))
        self._held, self._delayed, self._begun = [], [], True
        self.wake(now)

    def receive(self, walker: Walker, now: float) -> None:
        self.handovers.absences.names.discard(walker.sender or "")
        if self._seen.has(walker.token, walker.number):
            self._traffic.duplicates += 1
        elif self.departure and walker.confirm:
            return  # Its sender keeps it.
        elif self.handovers.refuses(walker, now):
            return
        elif self._holdings >= MAX_TOKENS:
            raise RejectedError(f"the node already holds {MAX_TOKENS:,} tokens, its limit")
        elif walker.payload and self._has_no_room_for(walker):
            raise RejectedError(f"the node already holds {self._max_held_bytes >> 20} MB of tokens")
        elif self._culls(walker, now) or self._is_refused(walker, now):
            self._seen.add(walker.token, walker.number, now)
        elif self.departure:
            self._seen.add(walker.token, walker.number, now)
            self.departure.waiting.append(walker._replace(sender=self._node.name))
        else:
            self._arrive(
                walker._replace(confirm=False, due=None) if walker.confirm else walker, now
            )
        if walker.confirm:
            self.handovers.confirm(walker, now)

    def hear_receipt(self, sender: str, receipt: Receipt, now: float) -> None:
        self.handovers.hear(sender, receipt, self._seen, now)

    def _has_no_room_for(self, walker: Walker) -> bool:
        """Say whether the payloads that the node holds have reached its limit.

        They are added up only if they could have, which is rare.
        """
        self._largest_payload = max(self._largest_payload, len(walker.payload))
        if self._holdings * self._largest_payload < self._max_held_bytes:
            return False
        payloads = (walker.payload for walker in self.tokens)
        # The size of a payload that a handler is still working on is not known yet.
        sizes = (len(one) if isinstance(one, bytes) else self._largest_payload for one in payloads)
        return sum(sizes) >= self._max_held_bytes

    def reachable_from(self, time: float) -> None:
        """Start the wait for regeneration no earlier than `time`. Pass infinity while offline."""
        self._reachable_from = time
        self.handovers.reachable_from(time)
        self._restart_silence(self._last_visit_slots)

    def hear_regime(self, regime: Regime, now: float) -> None:
        self._regime.hear(regime, self._clock.read(now))

    def obey(self, command: Begin | Insert | Cull | Impose | Keep, now: float) -> None:
        match command:
            case Begin():
                self.begin(now)
            case Insert(tokens):
                self._imposed.spare_arrivals()
                for token in tokens:
                    self.receive(self._node.new_walker(token, 0), now)
            case Cull():
                self._imposed.start_cull(command, now + self._longest_move_s)
                for heap in (self._held, self._delayed):
                    heap[:] = sorted(one for one in heap if not self._culls(one.walker, now))
            case Impose(effect, slots):
                self._imposed.add(effect, now + (slots or math.inf) * self._clock.slot_s)
                self._follow_effects(now)
            case Keep(ending=True):
                self._keeps_ending = True
            case Keep():
                self._keeps = self._keeps_ending = True
                for walker in self.tokens:
                    self._save(walker)

    @property
    def tokens(self) -> list[Walker]:
        """Return the tokens that the node has, with those whose receipts have yet to come."""
        held = [one.walker for one in (*self._held, *self._delayed)]
        held += (one.walker for one in self.handovers.offers.values())
        return held + (self.departure.waiting if self.departure else [])

    @property
    def _holdings(self) -> int:
        leaving = len(self.departure.waiting) if self.departure else 0
        return len(self._held) + len(self._delayed) + len(self.handovers.offers) + leaving

    @property
    def next_wake(self) -> float:
        """Return when `wake` next has something to do. A node that leaves needs it all the time."""
        if self.departure:
            return math.inf
        slots = min(self._idle.next_birth, self._next_flood_slots)
        if self._held and self._held[0].due < slots:
            slots = self._held[0].due
        return min(
            self._clock.when(slots),
            self.handovers.next_wake if self._confirms else math.inf,
            self._delayed[0].due if self._delayed else math.inf,
            self._regeneration_time(),
            self._idle_time(),
            self._imposed.next_end,
        )

    def wake(self, now: float) -> None:
        if self._imposed.next_end <= now:
            self._imposed.expire(now)
            self._follow_effects(now)
        if self.handovers.offers:
            self._take_back_overdue(now)
        if self.departure:
            self._tokens_out += self.departure.hand_on(now, self._step_s)
        else:
            self._go_on(now)

    def _follow_effects(self, now: float) -> None:
        self._clock.set_rate(self._imposed.clock_rate, now)
        first = min(self._next_flood_slots, self._clock.read(now))
        self._next_flood_slots = first if self._imposed.has_flood else math.inf
        if (age := self._node.first_idle_age(self._imposed.effects)) != self._idle.first_age:
            self._idle = IdleSteps(age)
            self._idle.restart(max(self._last_visit_slots, self._clock.read(self._reachable_from)))

    def _flood(self, now: float) -> None:
        slots, step = self._clock.read(now), self._pace.step
        self._next_flood_slots = max(self._next_flood_slots + step, slots)
        self._flooder = self._flooder or Flooder(self._rules, self._node.key, self._salt)
        number = next(self._flood_steps)
        moment = Moment(self._trace.step if self._trace else number, self.handovers.absences.names)
        for one in self._flooder.invent(number, self._imposed.effects, moment):
            walker = self._node.new_walker(one.token, 1)._replace(
                sender=self._node.name, note=one.note, fallback_note=one.fallback_note
            )
            self._tokens_out.append((one.to, walker))

    def _go_on(self, now: float) -> None:
        self._catch_up(now)
        if self._imposed.effects and self._clock.when(self._next_flood_slots) <= now:
            self._flood(now)
        while self._held and self._clock.when(self._held[0].due) <= now:
            self._release(heapq.heappop(self._held), now)
        while self._delayed and self._delayed[0].due <= now:
            self._send(heapq.heappop(self._delayed), now)
        if self._clock.when(self._idle.next_birth) <= now:
            self._idle.next_birth = math.inf
            self._give_birth(Origin.FORK, now)
        if self._idle_time() <= now:
            self._take_idle_step(self._clock.read(now))
        if self._regeneration_time() > now:
            return
        if not self._measures:
            self._give_birth(Origin.REGENERATION, now)
        else:
            self._silence.ask(self._clock.read(now))
            self._wants_echo = True

    def take_echo_request(self) -> bool:
        """Say, once, whether the node wants an echo.

        If so, the caller makes a round trip to the broker, and then calls `hear_echo`.
        """
        wanted = self._wants_echo or self.handovers.wants_echo
        self._wants_echo = self.handovers.wants_echo = False
        return wanted

    def hear_echo(self, now: float) -> None:
        self.handovers.awaits_echo = False
        self._idle.confirm(self._clock.read(now), self._silent_step)
        if not self.departure and self._silence.is_long_enough(self._clock.read(now)):
            self._give_birth(Origin.REGENERATION, now)

    def drain(self) -> tuple[list[tuple[str, Walker]], list[Report]]:
        """Hand over the tokens to send, each with its destination, and the reports."""
        tokens, self._tokens_out = self._tokens_out, []
        return tokens, self._reporter.drain(self._pace.latency)

    def drain_receipts(self) -> list[tuple[str, Receipt]]:
        """Hand over the receipts to send, but for those that a fault drops."""
        receipts = self.handovers.outbox
        if not receipts:
            return []
        self.handovers.outbox = []
        return [one for one in receipts if not (self._imposed.effects and self._is_dropped(one[0]))]

    def _is_dropped(self, to: str) -> bool:
        """Say whether a fault drops a message of a hand-over, which nobody is told of."""
        move, number = Move(self._salt >> 1, to), next(self._order)
        for effect in self._imposed.effects:
            disturb(move, self._node.key, number, effect)
        return move.dropped_by is not None

    @property
    def _step_s(self) -> float:
        return self._pace.step * self._clock.slot_s

    @property
    def _silent_step(self) -> float:
        """Return the slots that a step takes, with the stalls that no visit would show."""
        return self._pace.step / self._stalls.progress

    @property
    def _longest_move_s(self) -> float:
        """Return how long a move may take. Jitter makes some take up to twice the mean."""
        return max(1.0, 2 * (self._pace.latency or 0.0)) * self._clock.slot_s

    def _catch_up(self, now: float) -> None:
        self._follow_trace(now)
        if self._held:
            self._pace.notice_stall(self._held[0].due, self._clock.read(now))

    def _follow_trace(self, now: float) -> None:
        if not self._trace:
            return
        slots = self._clock.read(now)
        if rested := self._trace.advance(now, slots):
            self._pace.leave_out(rested, slots)
            self._silence.postpone(rested)
            self._idle.postpone(rested)
        if self._node.is_resting(self._trace.step):
            self._resting_until = now + self._clock.slot_s

    def _arrive(self, walker: Walker, now: float) -> None:
        slots = self._clock.read(now)
        self._catch_up(now)
        walker = self._stalls.arrive(walker, now)
        journey = self._pace.arrive(walker.token, walker.number, walker.journey, slots)
        self._visit(walker, journey, now)

    def _visit(self, walker: Walker, journey: Journey | None, now: float) -> None:
        self._seen.add(walker.token, walker.number, now)
        if self._keeps:
            self._save(walker)
        slots = self._clock.read(now)
        absent: Container[str] = self.handovers.absences.names
        if self._confirms:
            self.handovers.ask_those_that_owe(now, self._step_s)
            absent = self.handovers.avoided(now)
        moment = Moment(self._trace.step if self._trace else 0, absent, 0, True)
        if rests := self._node.is_resting(moment.step):
            visit, leaving = self._node.keep_waiting(walker)
        else:
            visit, leaving = self._decide(walker, journey, slots, moment)
        if not (visit.outcome is Outcome.DEATH and silent_trap(self._imposed.effects)):
            self._reporter.visits.append(visit)
            self._reporter.senders.append(walker.sender)
        if self._keeps_ending and not leaving:
            self._save(walker)
        for move, one in zip(visit.moves, leaving, strict=True):
            if move.dropped_by is None:
                hold, onward = self._pace.hold(journey, moves=move.to != self._node.name)
                stamp = self._stalls.stamp(walker, slots + hold, rests=rests) if journey else None
                leaves = Walker(*one[:5], onward, one.fallback_note, False, stamp)
                heapq.heappush(self._held, _Held(slots + hold, next(self._order), leaves, move))
            elif self._keeps_ending:
                self._save(one)

    def _decide(
        self, walker: Walker, journey: Journey | None, slots: float, moment: Moment
    ) -> tuple[Visit, list[Walker]]:
        counted = self._stalls.counted_steps(walker, slots) if self._measures else None
        steps = self._pace.visit(slots, counted)
        age, regime = self._age.visit(steps), self._regime.at(slots, self._pace.step)
        if journey and walker.stamp is None and self._pace.latency is None:
            age = min(age, walker.number + 1)  # Only the token has counted steps so far.
        self._restart_silence(slots)
        if self._node.links:  # Without a trace, spells go by the node's own steps.
            offset = self._salt % 2**30 + (0 if self._trace else math.floor(steps))
            moment = replace(moment, spell_offset=offset)
        time, effects = steps - self._first_step, self._imposed.effects
        if regime is None and self._fallback:
            return self._fallback.visit(walker, age, time, effects, moment)
        return self._node.visit(walker, age, time, regime or Regime.IN, effects, moment)

    def _release(self, held: _Held, now: float) -> None:
        is_cut_off = self._confirms and now < self._reachable_from
        if self._measures and not is_cut_off and self._stalls.must_wait(now):
            walker, due = self._stalls.put_off(held.walker, held.due, now)
            heapq.heappush(self._held, held._replace(due=due, walker=walker))
        elif self._confirms and not self._is_ready(held.walker):
            self._wait_for_handler(held, now)
        elif held.move.to == self._node.name:
            self._visit(held.walker, held.walker.journey, now)
        elif (arrival := self._cross_link(held, now) if self._node.links else now) is None:
            self._wait_for_handler(held, now)
        elif (due := arrival + held.move.delay_ms / 1000) > now:
            heapq.heappush(self._delayed, held._replace(due=due))
        else:
            self._send(held, now)

    def _is_ready(self, walker: Walker) -> bool:
        return not self._work or self._work.size(walker.payload) is not None

    def _wait_for_handler(self, held: _Held, now: float) -> None:
        heapq.heappush(self._held, held._replace(due=self._clock.read(now) + HANDLER_POLL_SLOTS))

    def _cross_link(self, held: _Held, now: float) -> float | None:
        """Return when the token is over its link, or None while that hangs on its handler."""
        links, walker, to = self._node.links, held.walker, held.move.to
        assert links is not None
        size = self._work.size(walker.payload) if self._work and links.is_narrow(to) else 0
        if size is None:
            return None
        draw = uniform(self._node.key, walker.token, walker.number, Purpose.DELAY)
        return links.arrival(to, size, draw, self._trace.step if self._trace else 0, now)

    def _send(self, held: _Held, now: float) -> None:
        walker, move = held.walker, held.move
        if self._confirms:
            if move.to in self.handovers.avoided(now):
                self._arrive(walker._replace(sender=None, journey=None), now)
                return
            walker = self.handovers.offer(move.to, walker, now, self._step_s)
            if self._imposed.effects and self._is_dropped(move.to):
                return
        self._tokens_out += [(move.to, walker)] * (1 + move.duplicates)

    def _take_back_overdue(self, now: float) -> None:
        for receiver, walker in self.handovers.wake(now):
            if self.departure:
                again = self._renamed(walker)._replace(sender=self._node.name)
                self.departure.take_back(again, receiver)
            elif not self._culls(walker, now):
                self._arrive(self._renamed(walker), now)

    def _renamed(self, walker: Walker) -> Walker:
        """Give a new id to a token that a neighbour may have too, and tell the monitor."""
        self._births += 1
        token = token_id(self._node.key, self._salt, self._births, Origin.FORK)
        self._reporter.kept.append(Kept(walker.token, walker.number, token))
        self._save_if_ending(walker)
        return walker._replace(token=token, sender=None, journey=None)

    def _save(self, walker: Walker) -> None:
        if self._work:
            self._work.keep(str(walker.token), walker.payload)

    def _culls(self, walker: Walker, now: float) -> bool:
        if not self._imposed.culls(walker.token, now):
            return False
        self._reporter.removed.append(walker.token)
        self._save_if_ending(walker)
        return True

    def _is_refused(self, walker: Walker, now: float) -> bool:
        guard, sender = self._node.guard, walker.sender
        if not (guard and sender and guard.refuses(sender, self._clock.read(now), self._pace.step)):
            return False
        self._reporter.refused.append((walker.token, sender))
        self._save_if_ending(walker)
        return True

    def _save_if_ending(self, walker: Walker) -> None:
        if self._keeps_ending:
            self._save(walker)

    def _give_birth(self, origin: Origin, now: float) -> None:
        self._births += 1
        token = token_id(self._node.key, self._salt, self._births, origin)
        self._arrive(self._node.new_walker(token, 0), now)

    def _idle_time(self) -> float:
        if self._idle.first_age is None or not self._begun:
            return math.inf
        return max(self._clock.when(self._idle.due(self._silent_step)), self._resting_until)

    def _take_idle_step(self, slots: float) -> None:
        regime = self._regime.at(slots, self._pace.step)
        draw = uniform(self._node.key, self._salt, next(self._idle_steps), Purpose.CREATE)
        time = self._pace.steps - self._first_step + self._idle.age
        idle = Idle(self._idle.age, time, regime or Regime.IN, draw)
        falls_back = regime is None and self._fallback is not None
        creates = not falls_back and self._node.creates(idle, self._imposed.effects)
        self._idle.take(slots, self._silent_step, creates=creates)
        self._wants_echo |= creates

    def _regeneration_time(self) -> float:
        is_trap = self._node.trap_probability(self._imposed.effects) is not None
        if is_trap or not self._begun:
            return math.inf
        return max(
            self._clock.when(self._silence.due(self._silent_step)),
            self._resting_until,
        )

    def _restart_silence(self, slots: float) -> None:
        self._last_visit_slots = slots
        since = max(slots, self._clock.read(self._reachable_from))
        self._silence.restart(since)
        self._idle.restart(since)
