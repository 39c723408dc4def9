"""The reports of several brokers, put in order of time, without I/O. Times are in slots.

1. The monitor keeps sending itself a mark through each broker. When one comes back, it has heard
   all that the broker had before.
2. Records wait here until every host has been heard up to their time. So while a host is hidden,
   and its reports wait at its broker, the ledger stands still. Then it goes on as if nothing had
   been cut. Only a monitor that gives a regime lets the ledger run a few steps ahead.
3. A report that has waited is dated by its host's clock.
4. If the wait is too long, or the broker comes back without the monitor's session, that time is a
   gap. A host that a known fault has killed makes no reports, so nothing waits for it.
"""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

from node_daemon.backoff import settling_time_s
from srrw.model.faults.hindrances import ANYWHERE
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit

LONGEST_WAIT_S, MAX_HELD = 600.0, 100_000
MARK_EVERY_S, LATE_STEPS, LATE_S = 0.05, 3, 0.1
"""A mark goes once a slot, but no more often than the first. It may take the other two together."""

RESTART_S = 0.3
"""A host's nodes take longer than this to start."""

MAX_DRIFT = 2e-4
GAP_SLOTS = 100
"""A gap that goes on is logged in pieces of this length, so that its steps can be closed."""

Timed = records.ReportReceived | records.Heartbeat | records.PresenceHeard | records.RulesChanged


@dataclasses.dataclass
class _Host:
    nodes: Sequence[str]
    heard_until: float
    given_up_until: float = -math.inf
    is_connected: bool = False
    is_new: bool = True
    """Its broker has only just started, or the monitor has."""
    is_stale: bool = True
    """What comes may have waited for an earlier monitor."""
    next_mark: float = -math.inf
    clock: tuple[float, float] | None = None
    """The least that a report's arrival was ahead of its host's clock, and when that was seen."""
    undated: list[records.ReportReceived] = dataclasses.field(default_factory=list)
    """Reports that have waited. The last of them tells most about the clock."""

    @property
    def settled_until(self) -> float:
        return max(self.heard_until, self.given_up_until)


class Backlog:
    def __init__(self, nodes: Mapping[str, Sequence[str]], audit: Audit, time: float) -> None:
        """Start to wait for the hosts that have these nodes."""
        self._hosts = {name: _Host(own, time) for name, own in nodes.items()}
        self._host_of = {node: host for host in self._hosts.values() for node in host.nodes}
        self._audit, self._slot_s = audit, audit.header.spec.slot_s
        self._held: list[tuple[float, int, Timed]] = []
        self._gaps: list[records.Unheard] = []
        self._order = itertools.count()
        self._released, self._is_over = -math.inf, False
        self.settled_until = time
        """Up to then every host has been heard, or given up on."""

    def hidden(self, time: float) -> list[str]:
        since = time - self._tolerance
        return [name for name, host in self._hosts.items() if host.heard_until < since]

    def is_holding(self, time: float) -> bool:
        return time > self.settled_until + self._tolerance

    def connected(self, name: str, time: float, *, kept_session: bool) -> None:
        host = self._hosts[name]
        host.is_connected, host.next_mark = True, -math.inf
        if not kept_session:
            self._start_afresh(host, time)

    def disconnected(self, name: str) -> Sequence[str]:
        """Note that a host's connection is lost, and return its nodes."""
        host = self._hosts[name]
        host.is_connected = False
        self._date(host)
        for node in host.nodes:  # What they sent meanwhile is lost through no fault of another.
            self.add(records.PresenceHeard(host.heard_until, node, "left"))
        return host.nodes

    def marks_due(self, time: float) -> list[str]:
        """Return the hosts to send a mark to now. Each has one under way at a time."""
        hosts = self._hosts.items()
        due = [name for name, host in hosts if host.is_connected and host.next_mark <= time]
        for name in due:
            self._hosts[name].next_mark = math.inf
        return due

    def hear_mark(self, name: str, sent: float, time: float) -> None:
        host = self._hosts[name]
        if host.is_stale:
            self._start_afresh(host, time)
        self._date(host)
        host.heard_until, host.is_new = max(host.heard_until, sent), False
        host.next_mark = sent + 0.9 * MARK_EVERY_S / self._slot_s
        self._settle()

    def add(self, record: Timed) -> None:
        heapq.heappush(self._held, (record.time, next(self._order), record))

    def add_report(self, node: str, record: records.ReportReceived) -> None:
        host, arrival = self._host_of[node], record.time
        if host.is_stale:
            return
        if record.report.clock is not None:
            ahead, seen = host.clock or (math.inf, arrival)
            latest = arrival - record.report.clock / self._slot_s
            host.clock = min(latest, ahead + MAX_DRIFT * (arrival - seen)), arrival
        host.undated.append(record)
        if host.heard_until >= arrival - self._tolerance or len(host.undated) > MAX_HELD:
            self._date(host)

    def advance(self, time: float, *, is_last: bool = False) -> None:
        """Stop waiting for hosts that are known to be dead, or have been hidden for too long."""
        ledger, since = self._audit.ledger, time - self._tolerance
        self._is_over, is_over = is_last, is_last or len(self._held) > MAX_HELD
        for name, host in self._hosts.items():
            known = ledger.hindrances
            if known and (death := known.dead_hosts.first(name, host.heard_until, time)):
                # Reports that were waiting at its broker have gone with it.
                heard = host.heard_until
                was_stalled = (
                    known.resumed(host.nodes, heard, max(0, death[0] - heard - 0.5)) > heard
                )
                if host.settled_until < death[0] - (0 if was_stalled else self._tolerance):
                    self._give_up(host, death[0] + ledger.patience)
                host.heard_until, host.is_new = min(death[1], time), True
            goes_on = host.heard_until < min(host.given_up_until, since)
            is_too_long = (time - host.settled_until) * self._slot_s > LONGEST_WAIT_S
            if goes_on and host.given_up_until < time + ledger.patience:
                self._give_up(host, time + ledger.patience + GAP_SLOTS)
            elif host.settled_until < since and (is_over or is_too_long):
                self._give_up(host, time + ledger.patience)
        self._settle()

    def release(self) -> Iterator[Timed | records.Unheard]:
        """Yield the records that the ledger may have now, in order."""
        while self._gaps:
            yield self._gaps.pop(0)
        lead = math.inf if self._is_over else self._tolerance * bool(self._audit.header.spec.switch)
        horizon = self.settled_until + lead
        while self._held and self._held[0][0] <= horizon:
            record = heapq.heappop(self._held)[2]
            record.time = self._released = max(record.time, self._released)
            yield record

    @property
    def _tolerance(self) -> float:
        return 1 + LATE_STEPS * self._audit.ledger.pace + (MARK_EVERY_S + LATE_S) / self._slot_s

    def _date(self, host: _Host) -> None:
        """Hold its reports as of when they were made, but for late ones from a time given up on."""
        for record in host.undated:
            arrival = record.time
            if host.clock and record.report.clock is not None:
                record.time = round(record.report.clock / self._slot_s + host.clock[0], 3)
            if record.time >= min(host.given_up_until, arrival - self._tolerance):
                self.add(record)
        host.undated = []

    def _start_afresh(self, host: _Host, time: float) -> None:
        missed_s = (time - host.heard_until) * self._slot_s
        if not (host.is_new and missed_s <= RESTART_S + self._tolerance * self._slot_s):
            # Its nodes may have lost the broker too. They back off, and then hold their reports.
            settling = 2 * settling_time_s(missed_s) / self._slot_s
            self._give_up(host, time + settling + self._audit.ledger.patience)
        host.heard_until, host.clock, host.is_stale = max(time, host.heard_until), None, False
        self._settle()

    def _give_up(self, host: _Host, until: float) -> None:
        self._date(host)
        since, known = host.settled_until, self._audit.ledger.hindrances
        if until > since:
            # If a known outage is the cause, the gap starts no earlier than its step.
            if outage := known and known.outages.first(ANYWHERE, since, since + self._tolerance):
                since = max(since, outage[0])
            self._gaps.append(records.Unheard(round(since, 3), round(until, 3)))
            host.given_up_until = until

    def _settle(self) -> None:
        self.settled_until = min(host.settled_until for host in self._hosts.values())
