"""A free-running node, without I/O. It is handed the time, in monotonic seconds.

1. A token that arrives makes its visit at once, unless it is a second delivery of that visit.
2. The token, if it survives, and its copy are held for one slot of the node's own clock. Then each
   is sent on, or, after a lazy stay, visits again.
3. A node that has been connected for its waiting time without a visit regenerates a token.
4. A regime from the monitor expires after 30 slots. The node then uses its rule for `in`.

The caller passes in each event, calls `wake` at `next_wake`, and sends what `drain` returns.
"""

import heapq
import math
from collections import deque
from typing import NamedTuple

from controller_policies import Regime
from node_daemon.config import Free, Rules
from node_daemon.core.ages import HalfSlotAge, SlotClock
from node_daemon.core.effects import Clock, Effect
from node_daemon.core.messages import (
    MAX_TOKENS,
    Begin,
    Cull,
    EventCounts,
    Impose,
    Insert,
    Report,
    Traffic,
)
from node_daemon.core.node import Move, Node, Visit, Walker, Work
from node_daemon.core.randomness import Origin, token_id
from node_daemon.core.seen import SeenVisits
from node_daemon.core.wire import RejectedError

REGIME_LIFETIME_SLOTS = 30
MAX_EFFECTS = 256
VISITS_PER_REPORT = 100


class _Held(NamedTuple):
    due: float
    walker: Walker
    move: Move


class FreeNode:
    def __init__(
        self, rules: Rules, timing: Free, traffic: Traffic, now: float, work: Work | None = None
    ) -> None:
        self._node = Node(rules, work=work)
        self._timing = timing
        self._traffic = traffic
        self._clock = SlotClock(timing.slot_ms, now)
        self._age = HalfSlotAge(0.0)
        self._begun = False
        self._reachable_from = -math.inf
        self._births = 0
        self._regime, self._regime_until = Regime.IN, now
        self._effects: dict[int, tuple[Effect, float]] = {}
        self._keep, self._cull_until = frozenset[int](), now
        self._seen = SeenVisits(now)
        self._held: deque[_Held] = deque()  # due in slots of the node's own clock
        self._delayed: list[_Held] = []  # due in seconds
        self._sequence = 0
        self._events = EventCounts()
        self._tokens_out: list[tuple[str, Walker]] = []
        self._visits: list[Visit] = []
        self._removed: list[int] = []

    def begin(self, now: float) -> None:
        if not self._begun:
            self._begun = True
            self._age = HalfSlotAge(self._clock.read(now))
            for _ in range(self._timing.initial_tokens):
                self._give_birth(Origin.INITIAL, now)

    def receive(self, walker: Walker, now: float) -> None:
        if self._seen.has(walker.token, walker.number):
            self._traffic.duplicates += 1
        elif len(self._held) + len(self._delayed) >= MAX_TOKENS:
            raise RejectedError(f"the node already holds {MAX_TOKENS:,} tokens, its limit")
        elif now < self._cull_until and walker.token not in self._keep:
            self._seen.add(walker.token, walker.number, now)
            self._removed.append(walker.token)
        else:
            self._visit(walker, now)

    def reachable_from(self, time: float) -> None:
        """The wait for regeneration starts no earlier than this. Pass infinity while offline."""
        self._reachable_from = time

    def hear_regime(self, regime: Regime, now: float) -> None:
        self._regime = regime
        self._regime_until = now + REGIME_LIFETIME_SLOTS * self._clock.slot_s

    def obey(self, command: Begin | Insert | Cull | Impose, now: float) -> None:
        match command:
            case Begin():
                self.begin(now)
            case Insert(tokens):
                self._cull_until = now
                for token in tokens:
                    self.receive(Walker(token, 0), now)
            case Cull(keep):
                self._keep, self._cull_until = frozenset(keep), now + self._clock.slot_s
                self._held = deque(filter(self._spare, self._held))
                self._delayed = sorted(filter(self._spare, self._delayed))
            case Impose(effect, slots):
                if len(self._effects) >= MAX_EFFECTS:
                    raise RejectedError(f"the node already holds {MAX_EFFECTS} faults, its limit")
                self._effects[effect.fault] = (
                    effect,
                    now + (slots or math.inf) * self._clock.slot_s,
                )
                self._retune_clock(now)

    @property
    def next_wake(self) -> float:
        """When `wake` next has something to do; infinity if never."""
        return min(
            self._clock.when(self._held[0].due) if self._held else math.inf,
            self._delayed[0].due if self._delayed else math.inf,
            self._regeneration_time(),
            *(until for _, until in self._effects.values()),
        )

    def wake(self, now: float) -> None:
        if any(until <= now for _, until in self._effects.values()):
            self._effects = {key: kept for key, kept in self._effects.items() if kept[1] > now}
            self._retune_clock(now)
        while self._held and self._clock.when(self._held[0].due) <= now:
            self._release(self._held.popleft(), now)
        while self._delayed and self._delayed[0].due <= now:
            self._send(heapq.heappop(self._delayed))
        if self._regeneration_time() <= now:
            self._give_birth(Origin.REGENERATION, now)

    def drain(self) -> tuple[list[tuple[str, Walker]], list[Report]]:
        """Hands over the tokens to send, each with its destination, and the reports."""
        tokens, self._tokens_out = self._tokens_out, []
        reports = []
        while self._visits or self._removed:
            visits, removed = (
                tuple(self._visits[:VISITS_PER_REPORT]),
                tuple(self._removed[:MAX_TOKENS]),
            )
            del self._visits[:VISITS_PER_REPORT], self._removed[:MAX_TOKENS]
            self._events += EventCounts.of(visits, removed)
            reports.append(Report(self._sequence, self._traffic, self._events, visits, removed))
            self._sequence += 1
        return tokens, reports

    def _visit(self, walker: Walker, now: float) -> None:
        self._seen.add(walker.token, walker.number, now)
        slots = self._clock.read(now)
        regime = self._regime if now < self._regime_until else Regime.IN
        visit, leaving = self._node.visit(
            walker, self._age.visit(slots), slots, regime, self._in_force()
        )
        self._visits.append(visit)
        for move, one in zip(visit.moves, leaving, strict=True):
            if move.dropped_by is None:
                self._held.append(_Held(slots + 1, one, move))

    def _release(self, held: _Held, now: float) -> None:
        if held.move.to == self._node.name:
            self._visit(held.walker, now)
        elif held.move.delay_ms:
            heapq.heappush(self._delayed, held._replace(due=now + held.move.delay_ms / 1000))
        else:
            self._send(held)

    def _send(self, held: _Held) -> None:
        self._tokens_out += [(held.move.to, held.walker)] * (1 + held.move.duplicates)

    def _spare(self, held: _Held) -> bool:
        if held.walker.token not in self._keep:
            self._removed.append(held.walker.token)
        return held.walker.token in self._keep

    def _give_birth(self, origin: Origin, now: float) -> None:
        self._births += 1
        salt = int(self._traffic.meter, 16)  # Random, so ids differ across nodes and restarts.
        self._visit(Walker(token_id(self._node.key, salt, self._births, origin), 0), now)

    def _regeneration_time(self) -> float:
        wait = self._timing.regenerate_after_slots
        is_trap = self._node.trap_probability(self._in_force()) is not None
        if wait is None or is_trap or not self._begun:
            return math.inf
        silent_since = max(self._age.latest_visit, self._clock.read(self._reachable_from))
        return self._clock.when(silent_since + wait)

    def _in_force(self) -> list[Effect]:
        return [effect for effect, _ in self._effects.values()]

    def _retune_clock(self, now: float) -> None:
        rates = [effect.rate for effect in self._in_force() if isinstance(effect, Clock)]
        self._clock.set_rate(rates[-1] if rates else 1.0, now)
