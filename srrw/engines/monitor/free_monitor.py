"""A free-mode monitor on real brokers: the thin layer between `Listener` and the event loop."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NoReturn, Protocol

from msgspec.structs import replace

from node_daemon.backoff import EAGER_PAUSE_S
from node_daemon.core.clocks.pace import Seconds
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.mqtt.client import Outgoing
from node_daemon.tasks import race
from node_daemon.throttle import ThrottledLog
from srrw.engines.monitor.brokers import Brokers
from srrw.engines.monitor.headcount import Headcount
from srrw.engines.monitor.listener import Listener
from srrw.engines.monitor.roll_call import call_roll, clear_doubts
from srrw.engines.monitor.roster import Roster
from srrw.results.runlog import dates, records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.network import MonitorSign, Network, recent_injections

DATE_EVERY_S = 60.0
SUSPECTS_EVERY_S = SIGN_EVERY_S = 0.5
ROLL_CALL_EVERY_S = 60.0
ANSWER_PATIENCE_S = 10.0

_throttled = ThrottledLog(logging.getLogger(__name__))


class Log(Protocol):
    def write(self, record: records.Record) -> None: ...

    def flush(self) -> None: ...


class FreeMonitor:
    def __init__(
        self,
        network: Network,
        audit: Audit,
        log: Log,
        roster: Roster,
        on_slot: Callable[["FreeMonitor"], None],
        *,
        only_looks: bool = False,
        session: str | None = None,
        also: Mapping[str, Callable[[Incoming], None]] = {},
    ) -> None:
        """Set up a monitor that resumes from the end of the log, which `audit` has read.

        One that `only_looks` publishes no suspects. With a `session`, each host's broker keeps its
        reports under that name while it is out of reach. `also` takes the messages of further
        channels, as far as the access rules allow them.
        """
        self._also = {channel.removesuffix("/+"): take for channel, take in also.items()}
        self._only_looks = only_looks
        self._log = log
        self._on_slot = on_slot
        self._reconnected = asyncio.Event()
        self._wire = wire = Wire(network.broker)
        self._hosts = {host: own.nodes for host, own in (network.hosts or {}).items()}
        self.listener = Listener(
            wire, roster, audit, log.write, _boot_id(), time.monotonic(), self._hosts
        )
        if audit.header.engine == "deployment":
            self.listener.headcount = Headcount(1000 * audit.header.spec.slot_s)
        name = self.listener.traffic.meter[:8]
        self._marks = wire.topic("mark", session or name)
        self._mark_ids = {host: secrets.token_hex(8) for host in self._hosts}
        """With these, no earlier monitor's mark counts, and no broker can forge another's."""
        self.brokers = Brokers(
            network,
            f"monitor {(self._hosts and session) or name}",
            [(topic, 1) for topic in (*self.listener.topics, *[self._marks] * bool(self._hosts))],
            self._receive,
            self._on_change,
            optional=[wire.topic("roll"), *map(wire.topic, also)],
            quiet=only_looks,
            keeps_session=bool(self._hosts and session),
            longest_pause_s=EAGER_PAUSE_S if self._hosts and network.broker.batching else math.inf,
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
            if not self._hosts and await self.has_dead_link():
                self.listener.record(records.Disconnected())

        try:
            await race(self.brokers.run(wait_for_broker=wait_for_broker), listen())
        finally:
            self.listener.wake(time.monotonic(), is_last=True)
            self._log.flush()

    async def keep_giving_signs(self, blank: Callable[[], MonitorSign] = MonitorSign) -> NoReturn:
        """Tell those who watch that the monitor is there, and what its time and its faults are."""
        topic = self._wire.topic("monitor")
        while True:
            await self.brokers.connected.wait()
            incidents = (one.incident for one in self.listener.audit.tally.episodes.all)
            injected = recent_injections(incidents, self.slot)
            sign = self._wire.encode(replace(blank(), time=self.slot, injected=injected))
            for connection in self.brokers.by_host.values():
                connection.publish_now(Outgoing(topic, sign))
            await asyncio.sleep(SIGN_EVERY_S)

    async def has_dead_link(self) -> bool:
        if self._hosts:
            return len(self.listener.hidden_hosts(time.monotonic())) == len(self._hosts)
        return self.listener.is_silent(time.monotonic()) and not await self.brokers.answering()

    async def call_roll(self, patience_s: float = ANSWER_PATIENCE_S) -> None:
        await self.brokers.connected.wait()
        await call_roll(self.brokers, self._wire, self.listener.roster, patience_s)

    async def keep_calling_roll(self) -> NoReturn:
        """Call the roll after each reconnect, and now and then.

        A cluster of brokers can lose a node's will unnoticed.
        """

        async def call_and_rest() -> None:
            await self.call_roll()
            await asyncio.sleep(max(ROLL_CALL_EVERY_S, len(self.listener.roster.nodes) / 100))

        while True:
            await self.brokers.connected.wait()
            self._reconnected.clear()
            await race(call_and_rest(), self._reconnected.wait())

    async def keep_clearing_doubts(self) -> NoReturn:
        assert self.listener.headcount is not None
        await clear_doubts(self.brokers, self._wire, self.listener.roster, self.listener.headcount)

    async def _keep_time(self) -> None:
        listener, date_due = self.listener, 0.0
        await self.brokers.connected.wait()
        while not listener.has_heard_enough(time.monotonic()):
            listener.wake(now := time.monotonic())
            if now >= date_due:
                date_due = now + DATE_EVERY_S
                listener.record(records.Dated(listener.slot(now), dates.now()))
            self._log.flush()
            self._publish()
            for host in listener.marks_due(now):
                mark = self._wire.encode((self._mark_ids[host], now))
                self.brokers.by_host[host].publish_now(Outgoing(self._marks, mark, qos=1))
            self._on_slot(self)
            if listener.has_exploded and not listener.audit.header.endless:
                return
            now = time.monotonic()
            await asyncio.sleep(listener.next_wake(now) - now)

    async def _keep_naming_suspects(self) -> NoReturn:
        while True:
            await asyncio.sleep(SUSPECTS_EVERY_S)
            await self.brokers.connected.wait()
            if not self._only_looks and (suspects := self.listener.audit.suspects):
                self.listener.traffic.published += 1
                topic = self._wire.topic("suspects")
                self.brokers.publish(Outgoing(topic, self._wire.encode(suspects)))

    def _on_change(self, host: str, connected: bool) -> None:
        listener, now = self.listener, time.monotonic()
        if not self._hosts:
            (listener.connected if connected else listener.disconnected)(now)
        elif connected:
            listener.host_connected(host, now, kept_session=self.brokers.by_host[host].kept_session)
        else:
            listener.host_disconnected(host)
        if connected:
            self._reconnected.set()

    def _receive(self, message: Incoming) -> None:
        try:
            if self._also and (take := self._also.get(self._wire.route(message.topic)[0])):
                take(message)
            elif message.topic == self._marks:
                self._take_mark(*self._wire.decode(message, tuple[str, Seconds]))
            else:
                self.listener.receive(message, time.monotonic())
        except RejectedError as reason:
            _throttled.rejected("the monitor", message.topic, reason)
        self._publish()

    def _take_mark(self, mark_id: str, sent: float) -> None:
        for host in (host for host, own in self._mark_ids.items() if own == mark_id):
            self.listener.hear_mark(host, min(sent, now := time.monotonic()), now)

    def _publish(self) -> None:
        for regime in self.listener.drain():
            self.brokers.publish(Outgoing(self._wire.topic("regime"), self._wire.encode(regime)))


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
