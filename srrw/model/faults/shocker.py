"""Shocks in free mode, without I/O. Times are in slots since step 0.

1. A census starts just before a shock, or before the faults that may then still hold tokens up.
2. A shock waits for a whole census, and after an outage of the broker for a new one.
3. It keeps the tokens that a pause has frozen before any others, and inserts none at paused nodes.
4. It names the tokens that it removes, so that those which are held up go when they turn up.
"""

import math
from bisect import insort
from collections import deque
from collections.abc import Collection, Sequence
from itertools import islice

from msgspec import UNSET

from node_daemon.backoff import settling_time_s
from node_daemon.core.messages import MAX_TOKENS, Command, Cull, Insert, Report
from srrw.model.faults import kinds
from srrw.model.faults.census import STEPS, TokenCensus
from srrw.model.faults.hindrances import (
    AFTERMATH,
    ANYWHERE,
    Hindrances,
    Spans,
    added_slots,
    holds_up,
    span_of,
)
from srrw.model.faults.kinds import Fault, Incident
from srrw.model.faults.shocks import Shocked, shock, target_of

CONNECT_S = 0.3
"""The time allowed for subscribing to the reports."""

LATENCY_S = 0.15
"""What a census allows on top of its steps."""

MAX_WAIT_S = 10.0
"""The longest that a census which began too late waits for tokens that are held up."""

NAMED_TOKENS = 1000
"""A cull goes to every node, so it names at most this many tokens besides the frozen ones."""


class Shocker:
    def __init__(
        self,
        names: Sequence[str],
        slot_s: float,
        key: int,
        pace: float,
        handler_ms: float,
        expects_injections: bool,
    ) -> None:
        """Start with no faults scheduled and no census.

        `key` decides which tokens a shock removes, and the ids and places of new ones. `pace` is a
        first guess at the slots that a step takes; a census learns it from the reports. With
        `expects_injections` it takes a census during every pause, since it could not make up for
        that later.
        """
        self._names, self._slot_s, self._key, self._pace = names, slot_s, key, pace
        self._handler_slots = handler_ms / 1000 / slot_s
        self._expects_injections = expects_injections
        self._lead_slots = self._census_slots + CONNECT_S / slot_s
        self._known = Hindrances(1000 * slot_s, self._census_slots)
        """The faults that have begun. Later ones must not change a shock."""
        self._shocks: deque[Incident] = deque()
        self._injected: set[Incident] = set()
        self._hindered, self._pauses = Spans(), Spans()
        self._outage_end = self._network_back = -math.inf
        self._now = -math.inf
        self._census: TokenCensus | None = None
        self._listening_since = self._whole_since = math.inf

    def schedule(self, incident: Incident, *, is_injected: bool) -> None:
        fault, (start, end) = incident.fault, span_of(incident)
        if isinstance(fault, kinds.Shock):
            insort(self._shocks, incident, key=lambda one: one.fault.at)
            self._injected |= {incident} if is_injected else set()
        elif holds_up(fault) or incident.halts_all:
            start -= self._lead_slots + self._handler_slots
            longest = self._lead_slots + added_slots(fault, 1000 * self._slot_s)
            self._hindered.add([ANYWHERE], start, end + AFTERMATH * longest)
            if self._expects_injections and isinstance(fault, kinds.STALLS):
                self._pauses.add([ANYWHERE], start, end)

    def note_start(self, incident: Incident) -> None:
        self._known.add(incident)
        fault, (start, end) = incident.fault, span_of(incident)
        for node in incident.crashed:
            self._known.restarting.setdefault(node, start)
        if incident.is_outage and not isinstance(fault, kinds.MonitorCrash):
            down_s = (end - start) * self._slot_s
            if isinstance(fault, kinds.Outage):
                down_s = fault.down_ms / 1000
            self._outage_end = max(self._outage_end, start + down_s / self._slot_s)
            settling_slots = 2 * settling_time_s(down_s) / self._slot_s
            self._network_back = max(self._network_back, self._outage_end + settling_slots)
            self._whole_since = math.inf

    def node_arrived(self, node: str, now: float) -> None:
        self._known.hear_presence(node, now, online=True)

    def notice_slots(self, fault: Fault, now: float) -> float:
        """Return how long before its step a fault must be injected."""
        self._known.advance(now)
        if isinstance(fault, kinds.Shock):
            return self._lead_slots + self._catching_up_slots
        return self._lead_slots if isinstance(fault, kinds.STALLS) else 0.0

    def listening(self, since: float) -> None:
        self._listening_since, self._whole_since = since, math.inf

    def hear(self, report: Report, now: float) -> None:
        if self._census:
            if self._ready_time <= now:  # A pace that grows later takes nothing from it.
                self._whole_since = min(self._whole_since, now)
            self._census.hear(report, now)
            if report.latency is not None:
                self._pace += (max(1.0, report.latency) - self._pace) / 5
            if self._census.has_doubled:
                self._census.forget(now, self._silent_slots(now))

    @property
    def next_preparation(self) -> float:
        if self._census:
            pause = self._pauses.first(ANYWHERE, self._now, self._now)
            return pause[1] if pause else math.inf
        return self._census_start

    def prepare(self, now: float) -> bool | None:
        """Return whether the reports are wanted from now on, or None if that has not changed."""
        self._now = now
        self._known.advance(now)
        if (wanted := self._census_start <= now) == bool(self._census):
            return None
        self._census = TokenCensus(self._known) if wanted else None
        self.listening(math.inf)
        return wanted

    @property
    def next_strike(self) -> float:
        if not (self._shocks and self._census):
            return math.inf
        return max(self._shocks[0].fault.at - 0.5, -0.1, self._ready_time)

    def strike(
        self, now: float, up: Collection[str], cap: int
    ) -> tuple[list[Incident], list[tuple[str, Command]]]:
        """Return the shocks of the next step that has any, and the commands that carry them out."""
        step, struck = self._shocks[0].fault.at, []
        while self._shocks and self._shocks[0].fault.at == step:
            struck.append(self._shocks.popleft())
        self._injected.difference_update(struck)
        census = self._census
        assert census is not None, "a shock is due only after its census"
        faults = [one.fault for one in struck if isinstance(one.fault, kinds.Shock)]
        census.forget(now, self._silent_slots(now), self._outage_end)
        alive = census.alive(now, self._known.extra_slots + 1, set(self._names).difference(up))
        paused = {node for node in up if self._known.pauses.first(node, now, now)}
        nodes = sorted(set(up) - paused or up)
        to, sets_level = target_of(faults, len(alive), cap), any(one.by is UNSET for one in faults)
        kept, removed, inserted = shock(alive, to, nodes, self._key, step)
        ranked = sorted(kept + removed, key=lambda token: -alive[token])
        shocked = Shocked(ranked[:to], ranked[to:], inserted)
        commands: list[tuple[str, Command]] = []
        if removed or (sets_level and to == 0):  # That also takes tokens that the census missed.
            frozen = sum(alive[token] > now for token in shocked.removed)
            # A shock by a number must spare the tokens that were born after the census.
            spares = paused if sets_level or len(removed) > NAMED_TOKENS else set(self._names)
            commands += self._culls(census, shocked, frozen, spares)
        census.expect(inserted, now)
        return struck, commands + [(node, Insert((token,))) for token, node in inserted]

    def _culls(
        self, census: TokenCensus, shocked: Shocked, frozen: int, sparing: set[str]
    ) -> list[tuple[str, Command]]:
        """Return a cull for every node, and mark the removed tokens as doomed.

        The `sparing` nodes are told only which tokens to remove. A paused one obeys late, when a
        list of tokens to keep would lack all younger ones.
        """
        most = min(len(census.doomed) + frozen + NAMED_TOKENS, MAX_TOKENS - len(shocked.kept))
        census.doomed |= dict.fromkeys(shocked.removed)
        named = frozenset(islice(census.doomed, max(0, most)))
        cull, late = Cull(tuple(shocked.kept), named), Cull(None, named)
        return [(node, late if node in sparing else cull) for node in self._names]

    @property
    def _census_slots(self) -> float:
        return STEPS * self._pace + LATENCY_S / self._slot_s

    def _silent_slots(self, now: float) -> float:
        self._known.advance(now)
        return self._census_slots + self._known.extra_slots + self._handler_slots

    @property
    def _catching_up_slots(self) -> float:
        delay = max(self._known.extra_slots, self._census.longest_delay if self._census else 0.0)
        return min(delay + self._handler_slots, MAX_WAIT_S / self._slot_s)

    @property
    def _census_start(self) -> float:
        pause = self._pauses.first(ANYWHERE, self._now)
        starts = [pause[0] if pause else math.inf]
        if self._shocks:
            due = self._shocks[0].fault.at - 0.5
            starts.append(start := due - self._lead_slots - self._handler_slots)
            if hindered := self._hindered.first(ANYWHERE, start, due):
                starts.append(hindered[0])
        return min(starts)

    @property
    def _ready_time(self) -> float:
        since = max(self._listening_since, self._network_back)
        ready = since + self._census_slots
        if since < -0.5:  # It hears every token's birth, once that report has come.
            return min(ready, self._pace - 1.1, self._whole_since)
        if self._shocks and self._shocks[0] in self._injected:
            return ready + self._catching_up_slots
        is_after_outage = self._network_back > self._listening_since
        return min(ready + self._catching_up_slots * is_after_outage, self._whole_since)
