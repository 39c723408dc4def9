"""A free-mode monitor on a broker: the thin layer between `Listener` and the event loop."""

import asyncio
import copy
import logging
import time
from collections.abc import Callable
from pathlib import Path

from node_daemon.config import BrokerAccess
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.mqtt.connection import Connection
from node_daemon.mqtt.packets import Outgoing
from node_daemon.runtime.tasks import race
from node_daemon.throttle import ThrottledLog
from srrw.monitor.listener import Listener
from srrw.runlog import records
from srrw.runlog.audit import Audit
from srrw.runlog.log import EventLog

_throttled = ThrottledLog(logging.getLogger(__name__))


class FreeMonitor:
    def __init__(
        self,
        access: BrokerAccess,
        audit: Audit,
        log: EventLog,
        nodes: frozenset[str],
        on_slot: Callable[["FreeMonitor"], None],
    ) -> None:
        """`audit` has read the log so far, so a restarted monitor resumes from its end."""
        self._log = log
        self._on_slot = on_slot
        self._wire = Wire(access)
        self.listener = Listener(self._wire, nodes, audit, log.write, _boot_id(), time.monotonic())
        self.connection = Connection(
            access,
            f"monitor {self.listener.traffic.meter[:8]}",
            [(topic, 1) for topic in self.listener.topics],
            self._receive,
            on_change=self._on_change,
        )

    @property
    def slot(self) -> float:
        return self.listener.slot(time.monotonic())

    async def run(self, stop: asyncio.Event) -> None:
        """Returns when the steps are over, the population has exploded, or `stop` is set."""

        async def listen() -> None:
            await race(self._keep_time(), stop.wait())
            if self.listener.is_silent(time.monotonic()) and not await self.connection.answers():
                self.listener.record(records.Disconnected())

        try:
            await race(self.connection.run(), listen())
        finally:
            self.listener.wake(time.monotonic())
            self._log.flush()

    def rotate_log(self, keep_files: int) -> None:
        audit = self.listener.audit
        opening: list[records.Record] = [copy.copy(audit.header), audit.checkpoint()]
        self._log.rotate(opening, keep_files)
        for record in opening:
            audit.feed(record)

    async def _keep_time(self) -> None:
        listener = self.listener
        await self.connection.connected.wait()
        while not listener.has_heard_enough(time.monotonic()):
            listener.wake(time.monotonic())
            self._log.flush()
            self._publish()
            self._on_slot(self)
            if listener.has_exploded and not listener.audit.header.endless:
                return
            now = time.monotonic()
            await asyncio.sleep(listener.next_wake(now) - now)

    def _on_change(self, connected: bool) -> None:
        (self.listener.connected if connected else self.listener.disconnected)(time.monotonic())

    def _receive(self, message: Incoming) -> None:
        try:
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
