"""A free-mode run. The nodes keep their own time and the monitor only listens.

This process starts them, and then does nothing but carry out the faults. It acts half a slot
before a fault's step, so that the population at that step is the first to show it.
"""

import asyncio
import math
import os
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Coroutine
from typing import Any

import msgspec

from node_daemon.core.messages import Begin
from srrw.emulator.commands import Commander
from srrw.emulator.context import EmulationContext
from srrw.emulator.monitor_process import Status
from srrw.emulator.operator_client import OperatorClient
from srrw.emulator.workers import Group
from srrw.faults import kinds
from srrw.faults.kinds import Incident
from srrw.runlog import records
from srrw.runlog.log import EventLog
from srrw.runlog.network import Request


class FreeRun:
    def __init__(self, context: EmulationContext) -> None:
        self._context = context
        self._spec = context.certified.spec
        self._slot_s = (self._spec.slot_ms or 0) / 1000
        self._loop = asyncio.get_running_loop()
        self._origin: asyncio.Future[float] = self._loop.create_future()
        self._over: asyncio.Future[None] = self._loop.create_future()
        self._monitor: subprocess.Popen[bytes] | None = None
        self._unread = b""
        self._tasks: set[asyncio.Task[None]] = set()
        self._crashes: Counter[Group] = Counter()
        self._pauses: Counter[Group] = Counter()
        graph = context.certified.model.graph
        self.operator = OperatorClient(
            context.access, graph.names, {"inject": (Request, self._take_request)}
        )
        self._commander = Commander(self.operator, graph, self._slot_s * 1000)

    async def run(self) -> None:
        incidents = self._context.certified.incidents()
        with EventLog(self._context.folder) as log:
            for incident in incidents:
                log.write(records.FaultLogged(incident))
        try:
            self._start_monitor()
            await self._origin
            for incident in incidents:
                self._spawn(self._strike(incident))
            await self._until(0)
            self._context.start_clock()
            start, names = (
                self._context.certified.model.start,
                self._context.certified.model.graph.names,
            )
            for node in sorted(names, key=lambda name: name != start):
                self._commander.send(node, Begin())
            await self._over
        finally:
            for task in self._tasks:
                task.cancel()
            if monitor := self._detach_monitor():
                await self._context.children.stop([monitor])

    def _time_of(self, step: float) -> float:
        return self._origin.result() + (step - 0.5) * self._slot_s

    async def _until(self, step: float) -> None:
        await asyncio.sleep(self._time_of(step) - time.monotonic())

    async def _until_end(self, incident: Incident) -> None:
        """What outlasts the run is lifted after it, so that held tokens are not taken for lost."""
        await self._until(min(incident.end or math.inf, self._spec.steps + 1))

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()) and not self._over.done():
                self._over.set_exception(error)

        self._tasks.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(finished)

    def _take_request(self, request: Request) -> None:
        now = (
            (time.monotonic() - self._origin.result()) / self._slot_s if self._origin.done() else 0
        )
        lead_s = self._commander.census_s if isinstance(request.fault, kinds.Shock) else 0
        step = max(0, math.ceil(now + lead_s / self._slot_s + 0.5))
        if incident := self._context.admit(request, step, self.operator):
            self._spawn(self._strike(incident, announce=True))

    async def _strike(self, incident: Incident, *, announce: bool = False) -> None:
        await asyncio.shield(self._origin)
        fault, alive = incident.fault, []
        if isinstance(fault, kinds.Shock):
            # A census needs tokens to hear, and at step 0 they are only just being made.
            due_s = self._time_of(max(fault.at, 0.4))
            await asyncio.sleep(due_s - self._commander.census_s - time.monotonic())
            alive = await self._commander.census(due_s)
        await self._until(fault.at)
        if announce:
            self.operator.publish(Request(incident.number, fault, incident.note), "fault", qos=1)
        match fault:
            case kinds.Shock():
                self._commander.shock(alive, fault.to)
            case kinds.Crash():
                await self._crash(incident, fault.steps)
            case kinds.Pause():
                await self._pause(incident)
            case kinds.BrokerCrash():
                await self._context.crash_broker(self.operator, self._clipped_ms(fault))
            case kinds.MonitorCrash():
                await self._crash_monitor(self._clipped_ms(fault))
            case _:
                self._commander.impose(incident)

    def _clipped_ms(self, fault: kinds.Outage) -> float:
        return min(fault.down_ms, (self._spec.steps + 1 - fault.at) * self._slot_s * 1000)

    async def _crash(self, incident: Incident, slots: int | None) -> None:
        workers = self._context.workers
        groups, sharing = workers.split(kinds.nodes_of(incident.fault))
        self._commander.drop_out(sharing, slots)
        self._crashes.update(groups)
        for group in groups:
            workers.kill(group)
            self.operator.forget(group)
        if incident.end is None or incident.end >= self._spec.steps:
            return
        await self._until_end(incident)
        self._crashes.subtract(groups)
        for group in groups:
            if not self._crashes[group]:
                workers.start(group, restart=True)
                if self._pauses[group]:
                    workers.signal(group, signal.SIGSTOP)

    async def _pause(self, incident: Incident) -> None:
        groups, _ = self._context.workers.split(kinds.nodes_of(incident.fault))
        self._pauses.update(groups)
        for group in groups:
            self._context.workers.signal(group, signal.SIGSTOP)
        await self._until_end(incident)
        self._pauses.subtract(groups)
        for group in groups:
            if not self._pauses[group]:
                self._context.workers.signal(group, signal.SIGCONT)

    async def _crash_monitor(self, down_ms: float) -> None:
        await asyncio.sleep(0.05)  # Lets it write down the announcement of its own crash.
        if monitor := self._detach_monitor():
            self._context.children.kill(monitor)
            await asyncio.sleep(down_ms / 1000)
            self._start_monitor()

    def _start_monitor(self) -> None:
        names = self._context.children.scratch / "nodes.json"
        names.write_bytes(msgspec.json.encode(list(self._context.certified.model.graph.names)))
        folder = str(self._context.folder.absolute())
        module = "srrw.emulator.monitor_process"
        self._monitor = self._context.children.start(
            "the monitor", module, folder, str(names), pipe=True
        )
        self._unread = b""
        if pipe := self._monitor.stdout:
            self._loop.add_reader(pipe, self._read_status, pipe.fileno())

    def _detach_monitor(self) -> subprocess.Popen[bytes] | None:
        monitor, self._monitor = self._monitor, None
        if monitor and monitor.stdout:
            self._loop.remove_reader(monitor.stdout)
        return monitor

    def _read_status(self, pipe: int) -> None:
        if not (data := os.read(pipe, 1 << 16)):
            self._loop.remove_reader(pipe)  # It has died, which `Children.watch` will report.
        *lines, self._unread = (self._unread + data).split(b"\n")
        for line in lines:
            status = msgspec.json.decode(line, type=Status)
            if not self._origin.done():
                self._origin.set_result(status.origin_s)
            self._context.progress(
                min(max(0, int(status.time)), self._spec.steps), status.population
            )
            if status.over and not self._over.done():
                self._over.set_result(None)
