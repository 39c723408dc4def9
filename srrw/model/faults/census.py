"""How free mode finds the live tokens for a shock, from the nodes' reports alone.

It works without a monitor. A token is alive until it is reported to have ended, or is overdue and a
known fault can have destroyed it, or has been silent for longer than the known faults explain.
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from node_daemon.core.messages import Report
from srrw.model.faults.hindrances import Hindrances

STEPS = 3
"""Every token that no fault holds up is reported within so many steps, and a little latency."""


class _Heard(NamedTuple):
    time: float
    nodes: tuple[str, ...] = ()
    """Where it was and where it went; empty once it has ended."""
    number: int = -1
    latency: float = 0.0
    delay: float = 0.0


class Sightings:
    """These are the latest word of each token, from reports that come in any order."""

    def __init__(self, slot_ms: float) -> None:
        self.longest_delay = 0.0
        """In slots, of the moves that it has heard of."""
        self._slot_ms = slot_ms
        self._latest: dict[int, _Heard] = {}

    def hear(self, report: Report, time: float) -> None:
        for kept in report.kept:
            if (old := self._latest.get(kept.token)) and old.nodes and old.number < kept.number:
                del self._latest[kept.token]
        for visit in report.visits:
            for move in visit.moves:
                delay = move.delay_ms / self._slot_ms
                self.longest_delay = max(self.longest_delay, delay)
                nodes = (visit.node, move.to) if move.dropped_by is None else ()
                self._note(
                    move.token, _Heard(time, nodes, visit.number, report.latency or 0, delay)
                )
            if not visit.moves:
                self._note(visit.token, _Heard(time))
        for token in report.removed:
            self._note(token, _Heard(time))

    def _note(self, token: int, heard: _Heard) -> None:
        # Reports come in any order, so an earlier visit may arrive after a later one or the end.
        known = self._latest.get(token)
        is_stale = known and heard.nodes and (not known.nodes or known.number > heard.number)
        if known and is_stale:
            heard = known._replace(time=max(known.time, heard.time))
        self._latest[token] = heard


class TokenCensus(Sightings):
    def __init__(self, hindrances: Hindrances) -> None:
        super().__init__(hindrances.slot_ms)
        self.doomed: dict[int, None] = {}
        """Tokens that a shock has ordered removed, and that no node has been heard to remove."""
        self._hindrances = hindrances
        self._kept_last = 0

    def expect(self, inserted: Iterable[tuple[int, str]], time: float) -> None:
        """Count a shock's new tokens, which the next shock may not have heard of yet."""
        self._latest |= {token: _Heard(time, (node,)) for token, node in inserted}

    @property
    def has_doubled(self) -> bool:
        return len(self._latest) > 2 * self._kept_last + 1000

    def forget(self, now: float, wait: float, outage_end: float = -math.inf) -> None:
        """Drop the tokens that have been silent for longer than `wait` and their own hold-ups."""

        def may_live(heard: _Heard) -> bool:
            resumed = self._hindrances.resumed(heard.nodes, heard.time, wait)
            own_wait = max(wait, STEPS * heard.latency) + heard.delay
            return resumed + own_wait >= now and resumed + heard.delay >= outage_end

        self._latest = {token: heard for token, heard in self._latest.items() if may_live(heard)}
        self._kept_last = len(self._latest)
        self.doomed = {token: None for token in self.doomed if token in self._latest}

    def alive(self, now: float, wait: float, offline: Collection[str] = ()) -> dict[int, float]:
        """Return each live token with the time from which a cull can reach it."""
        return {
            token: max(now, self._hindrances.resumed(heard.nodes, heard.time, now - heard.time))
            for token, heard in self._latest.items()
            if heard.nodes
            and token not in self.doomed
            and not self._was_destroyed(heard, now, wait, offline)
        }

    def _was_destroyed(
        self, heard: _Heard, now: float, wait: float, offline: Collection[str]
    ) -> bool:
        """Tell whether a crash or a silent trap has most likely taken the token."""
        blows, sender, receiver = self._hindrances.blows, heard.nodes[0], heard.nodes[-1]
        step, resumed = max(1.0, heard.latency), self._hindrances.resumed([sender], heard.time, 1)
        due = resumed + heard.delay + step
        # Its report took about the latency, and so will its move and the next report.
        visited, sent = heard.time - heard.latency, due - 2 * heard.latency
        if now > due + step / 2:
            at_sender = blows.first(sender, visited, min(sent + wait, now))
            return bool(at_sender or receiver in offline or blows.first(receiver, sent - step, now))
        # The shock shows only after its commands' way, by when the token may have been missed.
        shows = now + 0.5 + 2 * heard.latency
        if sent > visited and blows.first(sender, visited, min(sent - 0.01, now)):
            return shows > heard.time + 1
        is_gone = receiver in offline or blows.first(receiver, sent, now)
        return bool(is_gone) and shows > due - step + 1

    def _note(self, token: int, heard: _Heard) -> None:
        super()._note(token, heard)
        if not heard.nodes:
            self.doomed.pop(token, None)
