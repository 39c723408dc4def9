"""A free-running node on a broker: the thin layer between `FreeNode` and the event loop."""

import asyncio
import logging
import math
import time
from typing import NoReturn

import msgspec

from controller_policies import Regime
from node_daemon.config import Free, NodeConfig, queue_bytes
from node_daemon.core.ages import slot_seconds
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Begin, Command, Crash, Keep, Presence, Traffic
from node_daemon.core.node import Walker
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.errors import NameTakenError
from node_daemon.runtime.session import Handler, NodeSession
from node_daemon.runtime.standby import NameWatch
from node_daemon.runtime.tasks import race

log = logging.getLogger(__name__)


class FreeDaemon:
    def __init__(self, config: NodeConfig, timing: Free) -> None:
        self.name = config.rules.name
        self._config = config
        self._loop = asyncio.get_running_loop()  # Its clock is monotonic.
        self._timer: asyncio.TimerHandle | None = None
        self._wake_at = math.inf
        self._stands_by = False
        self.is_emulated = timing.wait_for_begin
        """An emulation's numbers would be wrong without this node, so it fails at once."""
        self._trace_start = timing.trace_start or 0.0
        self._boot(timing)

    @property
    def is_healthy(self) -> bool:
        return self._stands_by or self._session.connection.connected.is_set()

    async def run(self) -> NoReturn:
        while True:
            try:
                await asyncio.sleep(await self._live() * slot_seconds(self._timing.slot_ms))
            except NameTakenError as error:
                if self.is_emulated:
                    raise
                await self._stand_by(error)
            self.restart()

    def restart(self) -> None:
        """Drop all state, as a crash does."""
        self._boot(msgspec.structs.replace(self._timing, initial_tokens=0, wait_for_begin=False))

    async def _live(self) -> float:
        """Run the node until it crashes, and return how many slots the crash lasts."""
        try:
            return await race(self._session.run(), self._until_crash(), self._fetch_echoes())
        except asyncio.CancelledError:
            self._node.obey(Keep(), self._loop.time())  # The run may have been interrupted.
            raise
        finally:
            self._sleep_until(math.inf)

    async def _stand_by(self, clash: NameTakenError) -> None:
        log.warning("%s This one waits, and takes over when the name is free.", clash)
        self._stands_by = True
        await NameWatch(self._config, self._session.boot).until_free()
        self._stands_by = False
        log.info("node %r takes over its name", self.name)

    def _boot(self, timing: Free) -> None:
        config, wire = self._config, Wire(self._config.broker)
        also: dict[str, tuple[int, Handler]] = {
            wire.topic("command", config.rules.name): (1, self._take_command)
        }
        if config.rules.policy.needs_regime:
            also[wire.topic("regime")] = (0, self._take_regime)
        for neighbour, _ in config.rules.neighbours if config.rules.on_absence else ():
            also[wire.topic("presence", neighbour)] = (1, self._take_presence)
        self._timing = timing
        self._crash: asyncio.Future[float] = self._loop.create_future()
        self._wants_echo = asyncio.Event()
        traffic = Traffic()
        self._session = NodeSession(
            config, traffic, self._take_token, also=also, on_change=self._on_change
        )
        self._node = FreeNode(
            config.rules,
            timing,
            traffic,
            self._loop.time(),
            self._session.work,
            self._trace_slots,
            queue_bytes(config.payload),
        )
        if self._session.work:
            self._session.work.on_late_result = self._act

    def _trace_slots(self, now: float) -> float:
        """Return the slots since the trace began. Only the wall clock is common to all hosts."""
        return (time.time() - self._trace_start) / slot_seconds(self._timing.slot_ms)

    async def _until_crash(self) -> float:
        return await self._crash

    async def _fetch_echoes(self) -> NoReturn:
        while True:
            await self._wants_echo.wait()
            self._wants_echo.clear()
            # If the connection is lost meanwhile, the node starts its wait again when it is back.
            if await self._session.connection.answers(within_s=None):
                self._node.hear_echo(self._loop.time())
                self._act()

    def _on_change(self, connected: bool) -> None:
        now = self._loop.time()
        self._node.reachable_from(now + self._session.connection.hold_s if connected else math.inf)
        if connected and not self._timing.wait_for_begin:
            self._node.begin(now)
        self._act()

    def _take_token(self, walker: Walker) -> None:
        self._node.receive(walker, self._loop.time())
        self._act()

    def _take_regime(self, message: Incoming) -> None:
        self._node.hear_regime(self._session.wire.decode(message, Regime), self._loop.time())

    def _take_presence(self, message: Incoming) -> None:
        if message.payload:
            wire = self._session.wire
            presence: Presence = wire.decode(message, Presence, may_be_retained=True)
            self._node.absences.hear(
                wire.route(message.topic)[1],
                presence.boot,
                online=presence.online,
                retained=message.retained,
            )

    def _take_command(self, message: Incoming) -> None:
        if not self._config.allow_faults:
            raise RejectedError("a command, and the config does not allow faults")
        command: Command = self._session.wire.decode(message, Command)
        if isinstance(command, Begin) and self._timing.wait_for_begin and not self._trace_start:
            self._trace_start = time.time()
        if not isinstance(command, Crash):
            self._node.obey(command, self._loop.time())
            self._act()
        elif not self._crash.done():
            self._session.connection.leave_quietly()
            self._crash.set_result(command.slots or math.inf)

    def _wake(self) -> None:
        # The loop may fire a timer a clock tick early, which would find nothing to do.
        now, self._wake_at = max(self._loop.time(), self._wake_at), math.inf
        self._node.wake(now)
        self._act()

    def _act(self) -> None:
        if self._crash.done():
            return
        tokens, reports = self._node.drain()
        for to, token in tokens:
            self._session.send_token(to, token)
        for report in reports:
            topic = self._session.wire.topic("report", self._session.name)
            self._session.publish(topic, report, repeatable=True)
        if self._node.take_echo_request():
            self._wants_echo.set()
        self._sleep_until(self._node.next_wake)

    def _sleep_until(self, when: float) -> None:
        if when == self._wake_at:
            return
        if self._timer:
            self._timer.cancel()
        self._wake_at = when
        self._timer = self._loop.call_at(when, self._wake) if when < math.inf else None
