"""A free-running node on a broker: the thin layer between `FreeNode` and the event loop."""

import asyncio
import logging
import math
import time
from collections.abc import Container
from typing import NoReturn

from msgspec.structs import replace

from controller_policies import Regime
from node_daemon.config import Free, queue_bytes
from node_daemon.core.clocks.ages import slot_seconds
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import (
    Begin,
    Command,
    Crash,
    Insert,
    Keep,
    Presence,
    Receipt,
    Revise,
    Traffic,
)
from node_daemon.core.node import Walker
from node_daemon.core.revisions import Revision, partners_of
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.errors import NameTakenError
from node_daemon.runtime.revising import Revisions
from node_daemon.runtime.session import Handler, Lodging, NodeSession
from node_daemon.runtime.standby import NameWatch
from node_daemon.tasks import race

RETIRING_S = 30

log = logging.getLogger(__name__)


class FreeDaemon:
    def __init__(self, lodging: Lodging, timing: Free) -> None:
        self._lodging, self._config, self._state = lodging, lodging.config, lodging.state
        self.name = self._config.rules.name
        self._loop = asyncio.get_running_loop()  # Its clock is monotonic.
        self._timer: asyncio.TimerHandle | None = None
        self._wake_at = math.inf
        self._stands_by = self._is_alive = self._has_begun = self._hears_receipts = False
        self._has_retired = False
        self.is_emulated = timing.wait_for_begin
        """An emulation's numbers would be wrong without this node, so it fails at once."""
        self._receipts = Wire(self._config.broker).any_below("receipt", self.name)
        self._trace_start = timing.trace_start or 0.0
        self._boot(timing)

    @property
    def is_healthy(self) -> bool:
        return self._stands_by or self._has_retired or self._session.connection.connected.is_set()

    async def run(self) -> NoReturn:
        while True:
            try:
                down_slots = await self._live()
                await self.end_calls()
                self._state.forget_unsaved()
                await asyncio.sleep(down_slots * slot_seconds(self._timing.slot_ms))
            except NameTakenError as error:
                if self.is_emulated:
                    raise
                await self._stand_by(error)
            self.restart()

    def restart(self) -> None:
        """Drop the node's tokens, its age and its policy's state, as a crash does."""
        if self._session.work:
            self._session.work.cancel()
        self._boot(replace(self._timing, initial_tokens=0, wait_for_begin=False))

    def leave(self, also_leaving: Container[str]) -> None:
        """Make no more visits. Then call `hand_on` until it is done, and then `put_away`."""
        if self._is_alive:
            self._node.leave(self._loop.time(), also_leaving, self._session.withdraw_unsent())

    async def hand_on(self) -> bool:
        """Send what can leave now, and say whether no neighbour will take any more."""
        if not (self._is_alive and (departure := self._node.departure)):
            return True
        if departure.waiting and not self._hears_receipts:
            self._hears_receipts = True
            await self._session.connection.subscribe([self._receipts, *self._presences])
        self._node.wake(now := self._loop.time())
        self._act()
        return departure.is_over(now)

    def put_away(self) -> None:
        """Add the tokens that no neighbour took to the state that is to be saved."""
        if not self._node.departure:
            return
        left, state = self._node.tokens, self._state
        if work := self._session.work:
            left = [one._replace(payload=work.as_it_stands(one.payload)) for one in left]
        has_begun = self._has_begun or state.current.has_begun
        state.update(has_begun=has_begun, tokens=(*state.current.tokens, *left))
        if left:
            fate = "They are to be saved" if state.has_file else "--state-dir would save them"
            log.info("node %r: no neighbour took %d of its tokens. %s.", self.name, len(left), fate)

    async def end_calls(self) -> None:
        if self._session.work:
            await self._session.work.close()

    async def _live(self) -> float:
        """Run the node until it crashes, and return how many slots the crash lasts."""
        self._is_alive = True
        try:
            beside = [] if self._config.broker.batching else [self._follow_revisions()]
            return await race(
                self._session.run(), self._until_crash(), self._fetch_echoes(), *beside
            )
        except asyncio.CancelledError:
            self._node.obey(Keep(), self._loop.time())  # The run may have been interrupted.
            raise
        finally:
            self._is_alive = False
            self._sleep_until(math.inf)

    async def _stand_by(self, clash: NameTakenError) -> None:
        log.warning("%s This one waits, and takes over when the name is free.", clash)
        self._stands_by = True
        await NameWatch(self._config, self._session.boot).until_free()
        self._stands_by = False
        log.info("node %r takes over its name", self.name)

    async def _follow_revisions(self) -> float:
        """Take new rules as they come. Return, as from a crash for good, if the node retires."""
        revision = self._revisions.latest
        while not revision.retires:
            revision = await self._revisions.next()
            self._state.update(revision=revision)
            self._listen_by(revision)
            await self._session.reach_peers()
            assert isinstance(self._config.timing, Free)
            self._node.revise(self._config.rules, self._config.timing, self._loop.time())
            self._act()
            await self._state.save()
            self._session.confirm_rules()
        await self._session.connection.connected.wait()
        for _ in range(RETIRING_S):
            await asyncio.sleep(1)
            if not self._node.tokens:
                break
        log.info("node %r has left the graph", self.name)
        self._has_retired = True
        return math.inf

    def _listen_by(self, revision: Revision) -> None:
        config = self._config = revision.over(replace(self._lodging.config, timing=self._timing))
        wire, rules = Wire(config.broker), config.rules
        self._partners = {*partners_of(rules), *revision.also_from}
        nearby = (name for name, _ in rules.neighbours if name not in (config.peers or ()))
        self._presences = [wire.topic("presence", name) for name in nearby]
        topics = [wire.topic("regime")] if rules.policy.needs_regime else []
        topics += [self._receipts] if rules.handover else []
        topics += self._presences if rules.watches_neighbours else []
        # NATS allows a client only about 64 subscriptions at QoS 1.
        self._session.follow(config, [(topic, 0) for topic in topics], revision.also_from)

    def _boot(self, timing: Free) -> None:
        self._revisions = Revisions(self._lodging.config, self._state.current.revision)
        config = self._revisions.latest.over(replace(self._lodging.config, timing=timing))
        assert isinstance(config.timing, Free)
        also: dict[str, Handler] = {
            "command": self._take_command,
            "regime": self._take_regime,
            "presence": self._take_presence,
            "receipt": self._take_receipt,
        }
        self._timing, self._hears_receipts = timing, bool(config.rules.handover)
        self._crash: asyncio.Future[float] = self._loop.create_future()
        self._wants_echo = asyncio.Event()
        traffic = Traffic()
        self._session: NodeSession = NodeSession(
            self._lodging._replace(config=config),
            traffic,
            self._take_token,
            self._start_put,
            also=also,
            on_change=self._on_change,
            on_lost_peers=lambda names: self._node.handovers.lose_sight_of(names),
            on_revise=None if config.broker.batching else self._take_revision,
        )
        self._listen_by(self._revisions.latest)
        self._node: FreeNode = FreeNode(
            config.rules,
            config.timing,
            traffic,
            self._loop.time(),
            self._session.work,
            self._trace_slots,
            queue_bytes(config.payload),
            self._session.connection.unacknowledged_since,
        )
        self._node.handovers.lose_sight_of(config.peers or ())
        if self._session.work:
            self._session.work.on_late_result = self._act

    def _trace_slots(self, now: float) -> float:
        """Return the slots since the trace began. Only the wall clock is common to all hosts."""
        return (time.time() - self._trace_start) / slot_seconds(self._timing.slot_ms)

    async def _until_crash(self) -> float:
        await self._session.connection.connected.wait()
        await self._state.save()  # That it has begun must not wait for a round of saves.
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
        if connected and not (self._timing.wait_for_begin or self._node.departure):
            self._begin(now)
        self._act()

    def _begin(self, now: float) -> None:
        """Start with the saved tokens, and with the initial ones if the network is new.

        A durable node that regenerates also takes the broker's word, in case its disk is new. One
        that does neither has begun only once it stops in order, since after a power cut nothing
        but its initial tokens would revive the network.
        """
        saved, payload = self._state.current, self._config.payload
        safeguards = payload and payload.durable, self._timing.regenerate_after_slots
        is_known = saved.has_begun or (all(safeguards) and self._session.has_run_before)
        self._node.begin(now, saved.tokens, is_first=not is_known)
        self._state.update(has_begun=any(safeguards), tokens=())
        self._has_begun = True

    def _start_put(self, token: int) -> None:
        if self._node.departure:
            raise RejectedError("a put, and the node is stopping")
        self._node.obey(Insert((token,)), self._loop.time())
        self._act()

    def _take_receipt(self, message: Incoming, sender: str) -> None:
        if sender not in self._partners:
            raise RejectedError("not from a neighbour")
        receipt: Receipt = self._session.wire.decode(message, Receipt)
        self._node.hear_receipt(sender, receipt, self._loop.time())
        self._act()

    def _take_revision(self, command: Revise, is_a_copy: bool) -> None:
        self._revisions.offer(command, is_a_copy=is_a_copy)

    def _take_token(self, walker: Walker) -> None:
        self._node.receive(walker, self._loop.time())
        self._act()

    def _take_regime(self, message: Incoming, name: str) -> None:
        self._node.hear_regime(self._session.wire.decode(message, Regime), self._loop.time())

    def _take_presence(self, message: Incoming, neighbour: str) -> None:
        if message.payload:
            presence: Presence = self._session.wire.decode(message, Presence, may_be_retained=True)
            self._node.handovers.hear_presence(neighbour, presence, retained=message.retained)
            self._act()

    def _take_command(self, message: Incoming, name: str) -> None:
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
        try:
            self._node.wake(now)
            self._act()
        except Exception as error:
            self._session.fail(error)

    def _act(self) -> None:
        if self._crash.done() or not self._is_alive:
            return
        for to, receipt in self._node.drain_receipts():
            self._session.send_receipt(to, receipt)
        tokens, reports = self._node.drain()
        for to, token in tokens:
            self._session.send_token(to, token)
        for report in reports:
            self._session.send_report(report, self._loop.time())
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
