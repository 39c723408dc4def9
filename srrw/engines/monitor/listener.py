"""The monitor of a free-running network, without I/O. It is handed the time, in monotonic seconds.

1. It logs each report with the slot in which it came, and logs a heartbeat in every slot.
2. It logs each loss of the broker and each new subscription. The ledger marks the gap from those.
3. It accepts a report only from a node of the graph, and only of that node's own visits.
4. If the policy needs a regime, it publishes one at each change, and again well before it expires.
   It publishes none during a gap, since its count of tokens may then be too low.
5. A monitor that was frozen has missed as much as one that was stopped, so that is a gap too.
6. It logs each change in which nodes announce other rules than the scenario's.
7. It logs each node that comes or goes, so that a crash is not taken for a silent trap.
8. It logs the injected faults that `injections.py` accepts.
9. With a broker on each host, records pass through `backlog.py`, which alone marks the gaps.

The caller passes in each event, calls `wake` at `next_wake`, and publishes what `drain` returns.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from operator import itemgetter

from controller_policies import Regime
from node_daemon.backoff import settling_time_s
from node_daemon.core.clocks.ages import SlotClock
from node_daemon.core.messages import Presence, Report, Traffic
from node_daemon.core.regime import SHORTEST_LIFETIME_STEPS
from node_daemon.core.wire import Incoming, RejectedError, Wire
from srrw.engines.monitor.backlog import Backlog, Timed
from srrw.engines.monitor.headcount import Headcount, LiveCount
from srrw.engines.monitor.injections import Injections
from srrw.engines.monitor.roster import Roster, in_order
from srrw.results.analysis.mismatches import MAX_NAMES, RulesHeard
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.network import Request

LEAD_S = 0.2
"""In an emulation, the time from the first subscription until the nodes are told to begin."""

LONG_WAIT_S = 10.0
"""After the last step, a longer patience is waited out only for tokens that are still unheard."""


class Listener:
    def __init__(
        self,
        wire: Wire,
        roster: Roster,
        audit: Audit,
        write: Callable[[records.Record], None],
        boot_id: str,
        now: float,
        hosts: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """Set up a listener that resumes from the end of the log, which `audit` has read.

        `write` appends to that log, and `boot_id` is the machine's. `hosts` has the nodes of each
        host, if each has a broker.
        """
        self.audit = audit
        self.roster = roster
        self.traffic = Traffic()
        self.headcount: Headcount | None = None
        """Only a monitor that people look at needs one."""
        self._hosts = hosts or {}
        self._host_of = {node: host for host, nodes in self._hosts.items() for node in nodes}
        self._backlog: Backlog | None = None
        self._spec = audit.header.spec
        self._wire = wire
        self._write = write
        self._boot_id = boot_id
        self._disconnected_at: float | None = None
        self._logged_traffic = copy.copy(self.traffic)
        self._regime, self._regime_slot = Regime.IN, -math.inf
        self._regimes_out: list[Regime] = []
        self._frozen_after = math.inf
        self._injections = Injections(self._spec, roster.nodes)
        self.clock: SlotClock | None = None
        """Reads slots since step 0. None until the first subscription."""
        if last := audit.last_subscribed:
            self.clock = self._resumed_clock(last, now)
            self.record(records.Disconnected())  # Opens the gap, even if it never reconnects.

    @property
    def topics(self) -> list[str]:
        wire = self._wire
        return [wire.any_below("report"), wire.any_below("presence"), wire.topic("fault")]

    @property
    def population(self) -> int:
        return len(self.audit.ledger.alive)

    @property
    def has_exploded(self) -> bool:
        return self.population > self._spec.max_population

    def slot(self, now: float) -> float:
        return round(self.clock.read(now), 3) if self.clock else 0.0

    def has_heard_enough(self, now: float) -> bool:
        """Say whether the monitor may stop listening.

        It listens up to `patience` + 1 slots past the last step, to tell live tokens from lost.
        """
        ledger, spec = self.audit.ledger, self._spec
        if self.audit.header.endless or (past := self.slot(now) - spec.steps - 1) < 0:
            return False
        usual = max(spec.patience_slots, ledger.network_patience, LONG_WAIT_S / spec.slot_s)
        if self._backlog and self._backlog.settled_until < spec.steps - 1 and past < usual:
            return False
        return self.slot(now) >= spec.steps + ledger.patience + 1 or (
            past >= usual and all(token.time >= spec.steps for token in ledger.alive.values())
        )

    def is_in_gap(self, now: float) -> bool:
        """Say whether some tokens may not have been heard from, so `population` may be too low."""
        gaps = self.audit.ledger.gap_tracker
        if self.clock is None or (self._backlog and self._backlog.is_holding(self.slot(now))):
            return True
        return gaps.disconnected or self.slot(now) < gaps.steady_since

    def misses_reports(self, now: float) -> bool:
        """Say whether a report has lately gone missing, so a token that has ended may count."""
        ledger = self.audit.ledger
        return ledger.gap_tracker.has_hole_after(self.slot(now) - ledger.patience)

    def hidden_hosts(self, now: float) -> list[str]:
        return self._backlog.hidden(self.slot(now)) if self._backlog else list(self._hosts)

    def hidden_nodes(self, now: float) -> set[str]:
        return {node for host in self.hidden_hosts(now) for node in self._hosts[host]}

    def live_count(self, now: float) -> LiveCount:
        assert self.headcount is not None
        by_ledger = None if self.is_in_gap(now) or self.misses_reports(now) else self.population
        return self.headcount.count(self.slot(now), by_ledger, self.hidden_nodes(now))

    def tokens_in_sight(self, now: float) -> int:
        assert self.headcount is not None
        return self.headcount.count(self.slot(now), None, self.hidden_nodes(now)).at_least

    def is_silent(self, now: float) -> bool:
        """Say whether no report has come for two slots.

        That means extinction or a dead link, which only a ping can tell apart.
        """
        return self.slot(now) - self.audit.ledger.gap_tracker.last_heard > 2

    def connected(self, now: float) -> None:
        slot_s, self._frozen_after = self._spec.slot_s, math.inf
        if self.clock is None:
            lead_s = 0 if self.audit.ledger.joins_late else LEAD_S + slot_s / 2
            self.clock = SlotClock(self._spec.slot_ms, now + lead_s)
        outage_s = 0.0
        if self._disconnected_at is not None:  # Nodes back off, and then hold back their reports.
            outage_s = 2 * settling_time_s(now - self._disconnected_at)
        origin_s = self.clock.when(0)
        self.record(records.Subscribed(self.slot(now), outage_s / slot_s, origin_s, self._boot_id))

    def disconnected(self, now: float) -> None:
        self._disconnected_at = now
        self.roster.forget(list(self.roster.online))
        self.record(records.Disconnected())

    def host_connected(self, host: str, now: float, *, kept_session: bool) -> None:
        if self._backlog is None:
            self.connected(now)
            self._backlog = Backlog(self._hosts, self.audit, self.slot(now))
        self._backlog.connected(host, self.slot(now), kept_session=kept_session)

    def host_disconnected(self, host: str) -> None:
        if self._backlog:
            self.roster.forget(self._backlog.disconnected(host))

    def marks_due(self, now: float) -> list[str]:
        """Return the hosts through whose brokers the caller is to send `now` to `hear_mark`."""
        return self._backlog.marks_due(self.slot(now)) if self._backlog else []

    def hear_mark(self, host: str, sent: float, now: float) -> None:
        if self._backlog:
            self._backlog.hear_mark(host, self.slot(sent), self.slot(now))
            self._release()

    def receive(self, message: Incoming, now: float) -> None:
        """Take in a message. If it is invalid, count it and raise `RejectedError`."""
        self._notice_freeze(now)
        try:
            self._dispatch(message, now)
        except RejectedError:
            self.traffic.rejected += 1
            raise

    def next_wake(self, now: float) -> float:
        """Return when to call `wake`: as the next slot starts, but 10 ms to 1 s from now."""
        return now + max(0.01, min((1 - self.slot(now) % 1) * self._spec.slot_s, 1.0))

    def wake(self, now: float, *, is_last: bool = False) -> None:
        if self.clock is None:
            return
        self._notice_freeze(now)
        self._frozen_after = now + self.audit.ledger.patience * self._spec.slot_s / 2
        changed = self.traffic != self._logged_traffic
        self._logged_traffic = copy.copy(self.traffic)
        if self._backlog:
            self._backlog.advance(self.slot(now), is_last=is_last)
        self._log(records.Heartbeat(self.slot(now), self._logged_traffic if changed else None))
        if self.headcount:
            self.headcount.advance(
                self.slot(now), self.audit.ledger.pace, self.audit.ledger.patience
            )
        self._note_rules(now)
        self._update_regime(now)

    def drain(self) -> list[Regime]:
        regimes, self._regimes_out = self._regimes_out, []
        return regimes

    def record(self, record: records.Record) -> None:
        self._write(record)
        self.audit.feed(record)

    def note_presence(self, node: str, event: records.PresenceEvent, now: float) -> None:
        if self.clock:
            announced = self.roster.online.get(node) if event == "joined" else None
            host = self._host_of.get(node) or (announced.host if announced else None)
            is_deployed = self.audit.header.engine == "deployment"
            self._log(
                records.PresenceHeard(self.slot(now), node, event, host if is_deployed else None)
            )

    def _log(self, record: Timed, reporter: str | None = None) -> None:
        if self._backlog is None:
            self.record(record)
            return
        if reporter is not None and isinstance(record, records.ReportReceived):
            self._backlog.add_report(reporter, record)
        else:
            self._backlog.add(record)
        self._release()

    def _release(self) -> None:
        for record in self._backlog.release() if self._backlog else ():
            self.record(record)

    def _note_rules(self, now: float) -> None:
        """Log a change in how many nodes announce other rules than the scenario's, or none.

        During a gap the nodes are not heard, and are taken to have the rules that they had.
        """
        roster, logged = self.roster, self.audit.mismatches.current
        counts = len(roster.with_other_rules), len(roster.with_unknown_rules)
        is_news = counts[0] > logged.differing or not self.is_in_gap(now)
        is_news &= not (self._backlog and self._backlog.is_holding(self.slot(now)))
        # A run that new rules have started finds some nodes just taking them.
        is_news &= self.slot(now) >= self.audit.ledger.gap_tracker.first_gap_end
        if counts != (logged.differing, logged.unannounced) and is_news:
            names = tuple(in_order(roster.with_other_rules)[:MAX_NAMES])
            self._log(records.RulesChanged(self.slot(now), RulesHeard(counts[0], names, counts[1])))

    def _notice_freeze(self, now: float) -> None:
        """Log a gap if the monitor itself has been frozen.

        Otherwise the reports that piled up would get the wrong times, and every token seem lost.
        """
        if (
            self.clock
            and now > self._frozen_after
            and not self._backlog
            and not self.audit.ledger.gap_tracker.disconnected
        ):
            self._frozen_after = math.inf
            self.record(records.Disconnected())
            self.record(records.Subscribed(self.slot(now), 0.0, self.clock.when(0), self._boot_id))

    def _resumed_clock(self, last: records.Subscribed, now: float) -> SlotClock:
        logged_s = self.audit.ledger.now * self._spec.slot_s
        if last.boot_id == self._boot_id and last.origin_s + logged_s <= now:
            return SlotClock(self._spec.slot_ms, last.origin_s)
        # The machine has restarted, and its monotonic clock too. The gap's length is unknown.
        return SlotClock(self._spec.slot_ms, now - logged_s)

    def _dispatch(self, message: Incoming, now: float) -> None:
        channel, node = self._wire.route(message.topic)
        if channel == "fault":
            request, step = self._wire.decode(message, Request), math.floor(self.slot(now)) + 1
            self.record(records.FaultLogged(self._injections.take(request, max(0, step))))
        elif channel == "roll":
            self.roster.hear_call()
        elif node not in self.roster.nodes:
            self._take_stranger(node, channel, message)
        elif channel == "report":
            self._take_report(node, self._wire.decode(message, Report), now)
        elif message.payload:
            presence = self._wire.decode(message, Presence, may_be_retained=True)
            self._take_presence(node, presence, now, retained=message.retained)
        else:
            self.roster.forget([node])

    def _take_stranger(self, name: str, channel: str, message: Incoming) -> None:
        """Note who speaks without being in the graph. A node that has left may keep a presence."""
        if channel == "report":
            self.roster.hear_stranger(name, online=True)
            raise RejectedError("from an unknown node")
        if message.payload and not message.retained:
            self.roster.hear_stranger(name, online=self._wire.decode(message, Presence).online)

    def _take_presence(self, node: str, presence: Presence, now: float, *, retained: bool) -> None:
        before = self.roster.online.get(node)
        if self.headcount and not (retained and presence.online):
            self.headcount.hear_presence(node, self.slot(now), online=presence.online)
        self.roster.hear_presence(node, presence, retained=retained)
        if (after := self.roster.online.get(node)) is None:
            self.note_presence(node, "left", now)
        elif before is None or before.boot != after.boot:
            self.note_presence(node, "joined", now)
        elif presence.online and not retained and node in self.audit.suspicion.unconfirmed:
            self.note_presence(node, "answered", now)

    def _take_report(self, node: str, report: Report, now: float) -> None:
        for visit in report.visits:
            if visit.node != node or len(visit.moves) > 2:
                raise RejectedError("a report of another node's visit, or of more than two moves")
        for carried in report.carried:
            if carried.node != node:
                raise RejectedError("a report of another node's measurements")
        for sender in chain(report.senders, map(itemgetter(1), report.refused)):
            if sender is not None and sender not in self.roster.nodes:
                raise RejectedError("a report of a token from an unknown node")
        if node not in self.roster.online:
            self.note_presence(node, "joined", now)
        self.roster.hear_report(node)
        if self.clock:
            if self.headcount:
                self.headcount.hear(report, self.slot(now))
            self._log(records.ReportReceived(self.slot(now), report), node)
            self._update_regime(now)

    def _update_regime(self, now: float) -> None:
        if not self._spec.switch or self.is_in_gap(now):
            return
        slot = self.slot(now)
        regime = Regime.of(self.population, *self._spec.switch)
        lifetime = self._spec.regime_lifetimes.get(regime, SHORTEST_LIFETIME_STEPS)
        # With no token left, nobody needs it repeated. The broker may be frozen, and pile it up.
        is_due = (
            self.population and slot >= self._regime_slot + lifetime * self.audit.ledger.pace / 3
        )
        if regime is not self._regime or is_due:
            self._regime, self._regime_slot = regime, slot
            self.traffic.published += 1
            self._regimes_out.append(regime)
