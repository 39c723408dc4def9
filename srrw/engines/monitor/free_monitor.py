"""A free-mode monitor on a broker: the thin layer between `Listener` and the event loop."""

import asyncio
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Protocol

from node_daemon.config import BrokerAccess
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection
from node_daemon.runtime.tasks import race
from node_daemon.throttle import ThrottledLog
from srrw.engines.monitor.listener import Listener
from srrw.engines.monitor.roll_call import call_roll
from srrw.engines.monitor.roster import Roster
from srrw.results.analysis.suspects import HeardSuspects, Suspects
from srrw.results.runlog import dates, records
from srrw.results.runlog.audit import Audit

DATE_EVERY_S = 60.0
SUSPECTS_EVERY_S = 0.5
ROLL_CALL_EVERY_S = 60.0
ANSWER_PATIENCE_S = 10.0

_throttled = ThrottledLog(logging.getLogger(__name__))


class Log(Protocol):
    def write(self, record: records.Record) -> None: ...

    def flush(self) -> None: ...


class FreeMonitor:
    def __init__(
        self,
        access: BrokerAccess,
        audit: Audit,
        log: Log,
        roster: Roster,
        on_slot: Callable[["FreeMonitor"], None],
        *,
        only_looks: bool = False,
    ) -> None:
        """Set up a monitor that resumes from the end of the log, which `audit` has read.

        One that `only_looks` publishes no suspects, and hears those of the real monitor.
        """
        self.heard_suspects = HeardSuspects()
        self._only_looks = only_looks
        self._log = log
        self._on_slot = on_slot
        self._reconnected = asyncio.Event()
        self._wire = Wire(access)
        self.listener = Listener(self._wire, roster, audit, log.write, _boot_id(), time.monotonic())
        self.connection = Connection(
            access,
            f"monitor {self.listener.traffic.meter[:8]}",
            [(topic, 1) for topic in self.listener.topics],
            self._receive,
            optional=[self._wire.topic("roll"), *[self._wire.topic("suspects")] * only_looks],
            on_change=self._on_change,
        )

    @property
    def slot(self) -> float:
        return self.listener.slot(time.monotonic())

    async def run(self, stop: asyncio.Event, *, wait_for_broker: bool = True) -> None:
        """Listen until the steps are over, the population has exploded, or `stop` is set.

        An endless monitor stops only for `stop`.
        """

        async def listen() -> None:
            await race(self._keep_time(), self._keep_naming_suspects(), stop.wait())
            if await self.has_dead_link():
                self.listener.record(records.Disconnected())

        try:
            await race(self.connection.run(wait_for_broker=wait_for_broker), listen())
        finally:
            self.listener.wake(time.monotonic())
            self._log.flush()

    async def has_dead_link(self) -> bool:
        return self.listener.is_silent(time.monotonic()) and not await self.connection.answers()

    async def call_roll(self, patience_s: float = ANSWER_PATIENCE_S) -> None:
        await self.connection.connected.wait()
        await call_roll(self.connection, self._wire, self.listener.roster, patience_s)

    async def keep_calling_roll(self) -> NoReturn:
        """Call the roll after each reconnect, and now and then.

        A cluster of brokers can lose a node's will unnoticed.
        """

        async def call_and_rest() -> None:
            await self.call_roll()
            await asyncio.sleep(max(ROLL_CALL_EVERY_S, len(self.listener.roster.nodes) / 100))

        while True:
            await self.connection.connected.wait()
            self._reconnected.clear()
            await race(call_and_rest(), self._reconnected.wait())

    async def _keep_time(self) -> None:
        listener, date_due = self.listener, 0.0
        await self.connection.connected.wait()
        while not listener.has_heard_enough(time.monotonic()):
            listener.wake(now := time.monotonic())
            if now >= date_due:
                date_due = now + DATE_EVERY_S
                listener.record(records.Dated(listener.slot(now), dates.now()))
            self._log.flush()
            self._publish()
            self._on_slot(self)
            if listener.has_exploded and not listener.audit.header.endless:
                return
            now = time.monotonic()
            await asyncio.sleep(listener.next_wake(now) - now)

    async def _keep_naming_suspects(self) -> NoReturn:
        while True:
            await asyncio.sleep(SUSPECTS_EVERY_S)
            await self.connection.connected.wait()
            if not self._only_looks and (suspects := self.listener.audit.suspects):
                self.listener.traffic.published += 1
                topic = self._wire.topic("suspects")
                self.connection.publish(Outgoing(topic, self._wire.encode(suspects)))

    def _on_change(self, connected: bool) -> None:
        (self.listener.connected if connected else self.listener.disconnected)(time.monotonic())
        if connected:
            self._reconnected.set()

    def _receive(self, message: Incoming) -> None:
        try:
            if self._only_looks and message.topic == self._wire.topic("suspects"):
                self.heard_suspects.hear(self._wire.decode(message, Suspects), time.monotonic())
            else:
                self.listener.receive(message, time.monotonic())
        except RejectedError as reason:
            _throttled.rejected("the monitor", message.topic, reason)
        self._publish()

    def _publish(self) -> None:
        for regime in self.listener.drain():
            self.connection.publish(Outgoing(self._wire.topic("regime"), self._wire.encode(regime)))


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
