"""Lockstep nodes on a broker.

Tokens travel between the nodes' own connections. Ticks and reports concern the monitor alone, so
the nodes of one process form a group, and share one more connection for those.
"""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from typing import NoReturn

from controller_policies import Regime
from node_daemon.core.lockstep import Answer, Handled, LockstepNode
from node_daemon.core.messages import CARRIED_PER_MESSAGE, Done, Order, Tick, Traffic
from node_daemon.core.node import Carried, Visit, Walker
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection
from node_daemon.runtime.payloads import is_ready, when_ready
from node_daemon.runtime.session import Lodging, NodeSession
from node_daemon.tasks import race
from node_daemon.throttle import ThrottledLog

VISITS_PER_MESSAGE = 200

_throttled = ThrottledLog(logging.getLogger(__name__))


class _Member:
    def __init__(self, lodging: Lodging, group: "Group") -> None:
        self._lodging, self._config = lodging, lodging.config
        self._group = group
        self._crashed, self._revived = asyncio.Event(), asyncio.Event()
        self._boot()

    def _boot(self) -> None:
        self.session = NodeSession(
            self._lodging,
            self._group.traffic,
            self._take_token,
            self._offer,
            group=self._group.name,
        )
        self.node = LockstepNode(self._config.rules, self.session.traffic, self.session.work)
        self._carried: dict[tuple[int, int], Carried] = {}
        self._answered = self.node.answer.step

    async def run(self) -> NoReturn:
        while True:
            await race(self.session.run(), self._crashed.wait())
            await self._revived.wait()
            self._revived.clear()
            self._crashed.clear()

    def take_order(self, step: int, regime: Regime, order: Order) -> None:
        if order.crash:
            if self._config.allow_faults and not self._crashed.is_set():
                self.session.connection.leave_quietly()
                self._boot()
                self._crashed.set()
            return
        if self._crashed.is_set():
            self._revived.set()
        for to, walker in self.node.invented(step, order) if order.invent else ():
            self.session.send_token(to, walker)
        self._send(self.node.take_order(step, regime, order))

    def repeat(self, step: int) -> None:
        """Send again the tokens that `step` waits for, and the report of it if there is one."""
        self._send_tokens(self.node.handled_at(step - 1))
        self._report(step)

    def keep_payloads(self) -> None:
        handling = self._config.payload
        self.node.keep_payloads(is_durable=bool(handling and handling.durable))

    def _offer(self, token: int) -> None:
        """Ask the monitor to order a token that the operator has sent, since only it starts one."""
        name = self._config.rules.name
        self.session.publish(self.session.wire.topic("offer", name), Order(name, create=(token,)))

    def _take_token(self, walker: Walker) -> None:
        self._send(self.node.receive(walker))

    def _send(self, handled: Handled) -> None:
        if (step := self.node.answer.step) != self._answered:
            self._answered = step
            self._send_tokens(handled)
            self._report(step)

    def _report(self, step: int) -> None:
        """Report the step to the group, once the handler has finished with its visits."""
        if not (answer := self.node.answer).step == step == self._group.step:
            return
        handled = self.node.handled_at(step)
        if work := self.session.work:
            payloads = (walker.payload for _, leaving in handled for walker in leaving)
            if (waiting := next((one for one in payloads if not is_ready(one)), None)) is not None:
                when_ready(waiting, lambda ready: self._report(step))
                return
            self._carried |= {(one.token, one.number): one for one in work.drain()}
            self._carried = {key: one for key, one in self._carried.items() if key[1] == step}
        visits = [visit for visit, _ in handled]
        self._group.report(self._config.rules.name, visits, self._carried.values(), answer)

    def _send_tokens(self, handled: Handled) -> None:
        for to, walker in self.node.messages(handled):
            self.session.send_token(to, walker)


class Group:
    def __init__(self, lodgings: Sequence[Lodging]) -> None:
        configs = [one.config for one in lodgings]
        self.name = configs[0].rules.name
        self.traffic = Traffic()
        self._wire = Wire(configs[0].broker)
        self._members = {one.config.rules.name: _Member(one, self) for one in lodgings}
        self.step = -1
        self._busy: set[str] = set()
        self._visits: list[Visit] = []
        self._idle: list[tuple[str, bool]] = []
        self._silent: list[tuple[str, int]] = []
        self._refused: list[tuple[str, int]] = []
        self._carried: dict[int, Carried] = {}
        self._has_payloads = any(config.payload for config in configs)
        self._connection = Connection(
            configs[0].broker,
            f"group {self.name!r}",
            [(self._wire.topic("tick", self.name), 0)],
            self._take_tick,
        )

    @property
    def is_healthy(self) -> bool:
        return all(one.session.connection.connected.is_set() for one in self._members.values())

    async def run(self) -> NoReturn:
        try:
            await race(self._connection.run(), self._run_members())
        finally:
            for member in self._members.values():
                member.keep_payloads()

    async def _run_members(self) -> NoReturn:
        # Subscribe to ticks first: the monitor may send one as soon as the nodes are online.
        await self._connection.connected.wait()
        await race(*(member.run() for member in self._members.values()))

    def report(
        self, node: str, visits: list[Visit], carried: Iterable[Carried], answer: Answer
    ) -> None:
        """Collect a member's visits, and publish them all when no member is left waiting."""
        self._visits += visits
        for one in carried:
            self._carried[one.token] = one
        if answer.is_silent:  # Without word that it has finished, the step would wait for ever.
            self._silent.append((node, len(visits) + len(answer.refused)))
        if answer.creates is not None:
            self._idle.append((node, answer.creates))
        if answer.refused:
            self._refused += ((node, token) for token in answer.refused)
        self._busy.discard(node)
        if not self._busy:
            self._publish()

    def _take_tick(self, message: Incoming) -> None:
        try:
            tick: Tick = self._wire.decode(message, Tick)
            if any(order.node not in self._members for order in tick.orders):
                raise RejectedError("an order for a node of another group")
        except RejectedError as reason:
            self.traffic.rejected += 1
            _throttled.rejected(f"group {self.name!r}", message.topic, reason)
            return
        if tick.step != self.step:
            self.step, self._busy = tick.step, set()
            self._clear()
            for member in self._members.values() if self._has_payloads else ():
                member.node.release_payloads(before_step=tick.step - 1)
        self._busy |= {one.node for one in tick.orders if one.expect or one.create or one.idle}
        if tick.again:
            for member in self._members.values():
                member.repeat(tick.step)
        for order in tick.orders:
            self._members[order.node].take_order(tick.step, tick.regime, order)
        if tick.again:
            self._publish()  # A partial report shows the monitor which nodes have stalled.

    def _publish(self) -> None:
        topic = self._wire.topic("done", self.name)
        visits, idle, silent = tuple(self._visits), tuple(self._idle), tuple(self._silent)
        refused = tuple(self._refused)
        size = CARRIED_PER_MESSAGE if self._carried else VISITS_PER_MESSAGE
        for start in range(0, max(len(visits), len(idle), len(silent), len(refused)), size):
            self.traffic.published += 1
            part = slice(start, start + size)
            tokens = (visit.token for visit in visits[part]) if self._carried else ()
            carried = tuple(filter(None, map(self._carried.get, tokens)))
            told = visits[part], idle[part], silent[part], carried, refused[part]
            done = Done(self.step, self.traffic, *told)
            self._connection.publish(Outgoing(topic, self._wire.encode(done)))
        self._clear()

    def _clear(self) -> None:
        self._visits, self._idle, self._silent, self._refused, self._carried = [], [], [], [], {}
