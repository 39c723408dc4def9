"""The monitor of a free-running network. It listens, and writes down what it hears.

The tokens go on without it. All that it ever publishes is the regime, if the policy needs one.
"""

import asyncio
import copy
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from controller_policies import Regime
from node_daemon.config import BrokerAccess
from node_daemon.core.free import REGIME_LIFETIME_SLOTS
from node_daemon.core.messages import Presence, Report, Traffic
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection, settling_time_s
from node_daemon.runtime.tasks import race
from node_daemon.throttle import ThrottledLog
from srrw.faults.kinds import incident
from srrw.runlog import records
from srrw.runlog.audit import Audit
from srrw.runlog.log import EventLog
from srrw.runlog.network import Request

LEAD_S = 0.2
"""From the first subscription to half a slot before step 0, when an emulation begins."""

_throttled = ThrottledLog(logging.getLogger(__name__))


class Listener:
    def __init__(
        self,
        access: BrokerAccess,
        audit: Audit,
        log: EventLog,
        nodes: frozenset[str],
        on_slot: Callable[["Listener"], None],
    ) -> None:
        """`audit` has read the log so far, so a restarted monitor goes on where it was."""
        self.audit = audit
        self.nodes = nodes
        self.online: set[str] = set()
        self.traffic = Traffic()
        self.origin_s = self._resume_clock()
        self._spec = audit.header.spec
        self._log = log
        self._on_slot = on_slot
        self._wire = wire = Wire(access)
        self._deaf_since_s: float | None = None
        self._logged_traffic = copy.copy(self.traffic)
        self._regime, self._regime_time = Regime.IN, -math.inf
        topics = [wire.any_below("report"), wire.any_below("presence"), wire.topic("fault")]
        self.connection = Connection(
            access,
            f"monitor {self.traffic.meter[:8]}",
            [(topic, 1) for topic in topics],
            self._take,
            on_change=self._on_change,
        )

    @property
    def slot_s(self) -> float:
        return (self.audit.header.spec.slot_ms or 0) / 1000

    @property
    def now(self) -> float:
        """In slots since step 0."""
        return (
            0.0
            if self.origin_s is None
            else round((time.monotonic() - self.origin_s) / self.slot_s, 3)
        )

    @property
    def population(self) -> int:
        return len(self.audit.ledger.alive)

    @property
    def missing(self) -> list[str]:
        return sorted(self.nodes - self.online, key=lambda name: (len(name), name))

    async def run(self, steps: float, stop: asyncio.Event) -> None:
        """Returns when the steps are over, the population has exploded, or `stop` is set."""
        if self.audit.last_subscribed:
            self._record(records.Disconnected())  # It has been away, and may not get back.

        async def listen() -> None:
            await race(self._keep_time(steps), stop.wait())
            # Silence could be extinction, or a link that has died without a word.
            is_silent = self.now - self.audit.ledger.gap_tracker.last_heard > 2
            if is_silent and not await self.connection.answers():
                self._record(records.Disconnected())

        try:
            await race(self.connection.run(), listen())
        finally:
            if self.origin_s is not None:
                self._mark()

    async def _keep_time(self, steps: float) -> None:
        await self.connection.connected.wait()
        # Listening on for a while tells the tokens that are alive at the stop from the lost.
        while self.now < steps + self.audit.ledger.patience + 1:
            self._mark()
            self._publish_regime()
            self._on_slot(self)
            if self.population > self._spec.max_population and not self.audit.header.endless:
                return
            await asyncio.sleep(max(0.01, min((1 - self.now % 1) * self.slot_s, 1.0)))

    def _resume_clock(self) -> float | None:
        last = self.audit.last_subscribed
        if last is None:
            return None
        if (
            last.boot_id == _boot_id()
            and last.origin_s + self.audit.ledger.now * self.slot_s <= time.monotonic()
        ):
            return last.origin_s
        # The machine has restarted, and its monotonic clock too. The gap's length is unknown.
        return time.monotonic() - self.audit.ledger.now * self.slot_s

    def _on_change(self, connected: bool) -> None:
        if not connected:
            self._deaf_since_s = time.monotonic()
            self.online.clear()
            self._record(records.Disconnected())
            return
        if self.origin_s is None:
            self.origin_s = time.monotonic()
            if not self.audit.ledger.joins_late:
                self.origin_s += LEAD_S + self.slot_s / 2
        outage_s = 0.0
        if self._deaf_since_s is not None:  # Nodes back off, and then hold what they have to say.
            outage_s = 2 * settling_time_s(time.monotonic() - self._deaf_since_s)
        self._record(
            records.Subscribed(self.now, outage_s / self.slot_s, self.origin_s, _boot_id())
        )

    def _take(self, message: Incoming) -> None:
        channel, node = self._wire.route(message.topic)
        try:
            if channel == "fault":
                self._take_fault(self._wire.decode(message, Request))
            elif node not in self.nodes:
                raise RejectedError("from an unknown node")
            elif channel == "report":
                self._take_report(node, self._wire.decode(message, Report))
            elif (
                message.payload
                and self._wire.decode(message, Presence, may_be_retained=True).online
            ):
                self.online.add(node)
            else:
                self.online.discard(node)
        except RejectedError as reason:
            self.traffic.rejected += 1
            _throttled.rejected("the monitor", message.topic, reason)

    def _take_report(self, node: str, report: Report) -> None:
        if any(visit.node != node or len(visit.moves) > 2 for visit in report.visits):
            raise RejectedError("a report of what the sender cannot have done")
        # A NATS cluster can miss a retained presence that is published as we subscribe.
        self.online.add(node)
        if self.origin_s is not None:
            self._record(records.ReportReceived(self.now, report))
            if self._spec.switch:
                self._publish_regime()

    def _take_fault(self, request: Request) -> None:
        fault = replace(request.fault, at=max(0, math.floor(self.now) + 1))
        struck = replace(incident(request.number, fault, self._spec.slot_ms), note=request.note)
        self._record(records.FaultLogged(struck))

    def _publish_regime(self) -> None:
        # While it is still finding the tokens, the monitor would call for forks that nobody needs.
        gap_tracker = self.audit.ledger.gap_tracker
        if not self._spec.switch or gap_tracker.disconnected or self.now < gap_tracker.steady_since:
            return
        regime = Regime.of(self.population, *self._spec.switch)
        if regime is not self._regime or self.now >= self._regime_time + REGIME_LIFETIME_SLOTS / 3:
            self._regime, self._regime_time = regime, self.now
            self.traffic.published += 1
            self.connection.publish(Outgoing(self._wire.topic("regime"), self._wire.encode(regime)))

    def _mark(self) -> None:
        changed = self.traffic != self._logged_traffic
        self._logged_traffic = copy.copy(self.traffic)
        self._record(records.Heartbeat(self.now, self.traffic if changed else None))
        self._log.flush()

    def rotate_log(self, keep_files: int) -> None:
        opening: list[records.Record] = [copy.copy(self.audit.header), self.audit.checkpoint()]
        self._log.rotate(opening, keep_files)
        for record in opening:
            self.audit.feed(record)

    def _record(self, record: records.Record) -> None:
        self._log.write(record)
        self.audit.feed(record)


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
