"""The thin layer between `FaultScheduler` and the event loop, for `srrw run` and `srrw inject`."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import NoReturn

from node_daemon.core.clocks.ages import SlotClock
from node_daemon.core.messages import Report
from node_daemon.tasks import race
from srrw.engines.emulator.operator_client import OperatorClient
from srrw.model.faults.kinds import Incident
from srrw.model.faults.scheduler import Announce, FaultScheduler, Listen, ProcessAction, Send
from srrw.model.scenario.model import Model
from srrw.results.runlog.network import Request

ANNOUNCING_S = 0.05


def handler_ms(model: Model) -> float:
    """Return the longest that a handler and a link may hold up a token."""
    payload = model.scenario.payload
    return (model.longest_call_ms if payload and payload.handler else 0.0) + model.link_ms[1]


class FaultRunner:
    def __init__(
        self,
        scheduler: FaultScheduler,
        clock: SlotClock,
        operator: OperatorClient,
        on_process_action: Callable[[ProcessAction], None] = lambda action: None,
    ) -> None:
        self.injections_done = asyncio.Event()
        self._scheduler = scheduler
        self._clock = clock
        self._operator = operator
        self._on_process_action = on_process_action
        self._changed = asyncio.Event()
        self._listen: asyncio.Queue[Listen] = asyncio.Queue()
        operator.on_arrival = self._on_arrival

    @property
    def now(self) -> float:
        return self._clock.read(time.monotonic())

    def inject(self, incident: Incident) -> None:
        self._scheduler.inject(incident)
        self.injections_done.clear()
        self._changed.set()

    async def run(self) -> NoReturn:
        await race(self._keep_time(), self._take_censuses())

    async def _keep_time(self) -> NoReturn:
        while True:
            self._changed.clear()
            self._scheduler.wake(self.now, self._operator.online)
            await self._act()
            if not self._scheduler.has_pending_injection:
                self.injections_done.set()
            wait_s = self._clock.when(self._scheduler.next_wake) - time.monotonic()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s if wait_s < math.inf else None):
                    await self._changed.wait()

    async def _take_censuses(self) -> NoReturn:
        """Pass the nodes' reports to the scheduler whenever it asks for them.

        Reports are most of a network's traffic, so this subscribes only just before a shock.
        """
        listeners = {"report/+": (Report, lambda report: self._scheduler.hear(report, self.now))}

        async def listen(client: OperatorClient) -> None:
            await client.brokers.connected.wait()
            self._scheduler.listening(self.now)
            self._changed.set()
            await self._listen.get()  # Requests to start and to stop alternate.

        while True:
            await self._listen.get()
            client = OperatorClient(self._operator.network, (), listeners)
            await race(client.brokers.run(), listen(client))

    def _on_arrival(self, node: str) -> None:
        self._scheduler.node_arrived(node, self.now)
        self._changed.set()

    async def _act(self) -> None:
        has_announced = False
        for action in self._scheduler.drain():
            match action:
                case Send(node, command):
                    self._operator.publish(command, "command", node, qos=1)
                case Announce(incident):
                    self._operator.publish(Request.of(incident), "fault", qos=1)
                    has_announced = True
                case Listen():
                    self._listen.put_nowait(action)
                case _:
                    if has_announced:  # The fault may strike the broker that is to tell of it.
                        has_announced = False
                        with contextlib.suppress(TimeoutError):
                            await asyncio.wait_for(self._operator.brokers.flush(), ANNOUNCING_S)
                    self._on_process_action(action)
