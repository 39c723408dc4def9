"""A lockstep run: this process is the monitor, and conducts the nodes over MQTT.

Everything goes at QoS 0. A step that stalls is simply asked for again, so a broker's restart
delays the run and changes nothing in it.
"""

import asyncio
import time
from collections import defaultdict, deque

from node_daemon.core.messages import Done, Order, Tick
from node_daemon.core.node import Carried, Visit
from node_daemon.core.randomness import node_id
from node_daemon.core.wire import RejectedError
from node_daemon.mqtt.client import Outgoing
from srrw.engines.emulator.context import EmulationContext
from srrw.engines.emulator.operator_client import OperatorClient
from srrw.engines.monitor.conductor import Conductor, StepOrders
from srrw.errors import RunError
from srrw.model.faults import kinds
from srrw.results.analysis.suspects import SteppedSuspicion
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog import records
from srrw.results.runlog.kept import pick_payloads, write_payloads
from srrw.results.runlog.log import EventLog
from srrw.results.runlog.network import SIGN_STEPS, MonitorSign, Request, recent_injections

FIRST_RETRY_S = 0.5
STALL_PATIENCE_S = 20.0
SLOW_BYTES_PER_S = 20e6
"""Asking again for large tokens that are still on their way would only add to the load."""

TOKENS_PER_TICK = 5000
STEPS_BETWEEN_SUSPECTS = 10
SIGN_EVERY_S = 0.09


class LockstepRun:
    def __init__(self, context: EmulationContext, step_s: float) -> None:
        self._step_s = step_s
        self._context = context
        self._conductor = Conductor(context.certified.model, context.certified.spec)
        self._group_of = {node: group[0] for group in context.workers.groups for node in group}
        payload = context.certified.scenario.payload
        self._patience_s = STALL_PATIENCE_S + (20 * payload.timeout_ms / 1000 if payload else 0)
        self._payload_s = (
            context.certified.scenario.tokens.max_payload_bytes or 0
        ) / SLOW_BYTES_PER_S
        self._carried: list[Carried] = []
        self._requests: list[Request] = []
        self._missing: dict[int | str, str] = {}
        """The node that each token's visit, and each idle node's answer, is awaited from."""
        self._creators: list[str] = []
        self._visits: list[Visit] = []
        self._refused: dict[int, str] = {}
        self._silent: dict[str, int] = {}
        """For each silent trap that has finished the step, how many tokens it reports."""
        self._stepped = SteppedSuspicion()
        self._populations: deque[int] = deque(maxlen=SIGN_STEPS)
        self._injected: list[kinds.Incident] = []
        self._next_sign_s = 0.0
        self._complete = asyncio.Event()
        self.operator = OperatorClient(
            context.network,
            context.certified.model.graph.names,
            {
                "done/+": (Done, self._take_done),
                "inject": (Request, self._requests.append),
                "offer/+": (Order, self._take_offer),
            },
        )

    async def run(self) -> None:
        with EventLog(self._context.folder) as log:
            planned = dict.fromkeys(self._context.certified.model.incidents())
            for incident in planned:  # A group of faults needs its end from the start.
                log.write(records.FaultLogged(incident))
            self._context.start_clock()
            while not self._conductor.finished:
                self._admit_requests()
                orders = self._conductor.open()
                for incident in orders.faults.started:
                    if incident not in planned:
                        self._injected.append(incident)
                        log.write(records.FaultLogged(incident))
                    self._stepped.deliveries.note_fault(incident)
                await self._restart(orders)
                await self._step(orders)
                await self._crash(orders)
                record, totals = self._conductor.close(self._visits, self._creators, self._refused)
                record.carried = sorted(self._carried, key=lambda one: (one.node, one.token))
                log.write(record)
                log.flush()
                self._name_suspects(record)
                self._give_sign(totals)
                self._context.progress(orders.step + 1, totals.population)
                if self._step_s:
                    await asyncio.sleep(self._step_s)

    def keep_payloads(self) -> int:
        """Pick the payloads after the nodes have stopped, and return how many are missing."""
        folder, live, step = self._context.folder, self._conductor.live_tokens, self._conductor.step
        model, unsent = self._context.certified.model, dict(self._conductor.unsent)
        offers = {token: f"{token}-{step}" for token in live if token not in unsent}
        if model.is_durable:
            offers |= {token: f"new-{node_id(node)}" for token, node in unsent.items()}
        missing = pick_payloads(folder, offers)
        write_payloads(folder, ((token, model.first_payload) for token in unsent.keys() - offers))
        return missing

    def _name_suspects(self, record: records.Step) -> None:
        self._stepped.book(record)
        if record.step % STEPS_BETWEEN_SUSPECTS == 0 and (
            suspects := self._stepped.suspicion.suspects(len(self._group_of))
        ):
            self.operator.publish(suspects, "suspects")

    def _give_sign(self, totals: StepTotals) -> None:
        """Tell those who watch of the latest steps, even if no token has made a visit in them."""
        self._populations.append(totals.population)
        if time.monotonic() >= self._next_sign_s or self._conductor.finished:
            self._next_sign_s = time.monotonic() + SIGN_EVERY_S
            injected = recent_injections(self._injected, totals.step)
            sign = MonitorSign(
                time=totals.step, injected=injected, populations=[*self._populations]
            )
            wire = self.operator.wire
            self.operator.brokers.publish(Outgoing(wire.topic("monitor"), wire.encode(sign)))

    def _admit_requests(self) -> None:
        while self._requests:
            if incident := self._context.admit(
                self._requests.pop(0), self._conductor.step, self.operator
            ):
                self._conductor.timeline.add(incident)

    async def _restart(self, orders: StepOrders) -> None:
        workers = self._context.workers
        dead = (
            [
                g
                for g in workers.groups
                if not workers.is_running(g) and orders.faults.came_up & {*g}
            ]
            if orders.faults.came_up
            else []
        )
        for group in dead:
            self.operator.roster.forget(group)
            workers.start(group, restart=True)
        await self.operator.arrival_of(node for group in dead for node in group)

    async def _crash(self, orders: StepOrders) -> None:
        """Kill the nodes that crash at this step. They get no order in it, but die only after it.

        Until the step is over, they may have to resend the tokens that they sent in the last one.
        """
        whole, sharing = self._context.workers.split(orders.faults.went_down)
        if self._context.certified.model.is_durable:  # In the stepped model, every visit is saved.
            await self._context.workers.stop_in_order(whole)
        for group in whole:
            self._context.workers.kill(group)
        self._tick(orders, [Order(node, crash=True) for node in sharing])

    async def _step(self, orders: StepOrders) -> None:
        by_node = orders.by_node
        self._missing = {
            token: node for node, order in by_node.items() for token in order.expect + order.create
        }
        self._missing |= {node: node for node, order in by_node.items() if order.idle}
        self._visits, self._creators, self._silent, self._carried = [], [], {}, []
        self._refused = {}
        self._complete.clear()
        # A node that was down has missed the tokens that were sent for this step.
        self._tick(orders, list(by_node.values()), again=bool(orders.faults.came_up))
        for incident in orders.faults.started:
            if isinstance(incident.fault, kinds.BrokerCrash):
                await self._context.crash_brokers(self.operator, incident.fault.down_ms)
        await asyncio.sleep(0)  # Even a step without tokens lets the other tasks run.
        wait_s = FIRST_RETRY_S + len(self._missing) * (1 / 2000 + self._payload_s)
        moved_at = time.monotonic()
        while missing := len(self._missing):
            try:
                async with asyncio.timeout(wait_s):
                    await self._complete.wait()
            except TimeoutError:
                if len(self._missing) < missing:
                    moved_at = time.monotonic()
                    continue
                if time.monotonic() - moved_at > self._patience_s + wait_s:
                    raise RunError(
                        f"step {orders.step} stalled: node {min(self._missing.values())!r} did "
                        f"not answer for {self._patience_s:g} s"
                    ) from None
                self._tick(orders, list(by_node.values()), again=True)

    def _tick(self, orders: StepOrders, by_node: list[Order], *, again: bool = False) -> None:
        """Send each group its orders in one tick, or in several if one would be too large."""
        by_group: dict[str, list[Order]] = defaultdict(list)
        for order in by_node:
            by_group[self._group_of[order.node]].append(order)
        for group, own in by_group.items():
            start, size = 0, 0
            for stop, order in enumerate(own, start=1):
                size += 10 + len(order.expect) + len(order.create) + 100 * len(order.effects)
                size += 4 * len(order.invent)
                if size > TOKENS_PER_TICK or stop == len(own):
                    tick = Tick(orders.step, orders.regime, tuple(own[start:stop]))
                    self.operator.publish(tick, "tick", group)
                    start, size = stop, 0
        for group, *_ in self._context.workers.groups if again else ():
            self.operator.publish(Tick(orders.step, orders.regime, (), again=True), "tick", group)

    def _take_offer(self, offer: Order) -> None:
        if offer.node not in self._group_of or len(offer.create) != 1:
            raise RejectedError("an offer from an unknown node, or not of one token")
        self._conductor.insert(offer.create[0], offer.node)

    def _take_done(self, done: Done) -> None:
        if any(move.to not in self._group_of for visit in done.visits for move in visit.moves):
            raise RejectedError("a report of a move to an unknown node")
        self.operator.traffic_totals.read(done.traffic)
        if done.step != self._conductor.step:
            return
        # A node that is asked again may name a visit twice in one answer.
        self._carried += {
            one.token: one for one in done.carried if self._missing.get(one.token) == one.node
        }.values()
        for visit in done.visits:
            if self._missing.get(visit.token) == visit.node:
                del self._missing[visit.token]
                self._visits.append(visit)
        for node, creates in done.idle:
            if self._missing.pop(node, None) is not None and creates:
                self._creators.append(node)
        for node, token in done.refused:
            if self._missing.get(token) == node:
                self._refused[token] = self._missing.pop(token)
        self._silent.update(done.silent)
        for node, reported in self._silent.items():
            told = [*self._refused.values(), *(visit.node for visit in self._visits)]
            if told.count(node) == reported:
                self._missing = {token: at for token, at in self._missing.items() if at != node}
        if not self._missing:
            self._complete.set()
