"""A free-mode run. The nodes keep their own time and the monitor only listens.

This process starts them, and then only carries out the faults.
"""

import asyncio
import os
import secrets
import signal
import subprocess
import time
from collections.abc import Coroutine
from typing import Any

import msgspec

from node_daemon.core.clocks.ages import BEGIN_SLOT, SlotClock
from node_daemon.core.messages import Begin, Keep
from srrw.engines.emulator.context import EmulationContext
from srrw.engines.emulator.fault_runner import FaultRunner, handler_ms
from srrw.engines.emulator.monitor_process import NAMES, Status
from srrw.engines.emulator.operator_client import OperatorClient
from srrw.model.faults.scheduler import FaultScheduler, Outage, ProcessAction, Signal, Wiring
from srrw.results.runlog import records
from srrw.results.runlog.folder import replay
from srrw.results.runlog.kept import LAG_S, pick_payloads
from srrw.results.runlog.log import EventLog
from srrw.results.runlog.network import Request, write_network


class FreeRun:
    def __init__(self, context: EmulationContext) -> None:
        self._context = context
        self._spec = context.certified.spec
        self._loop = asyncio.get_running_loop()
        self._origin: asyncio.Future[float] = self._loop.create_future()
        self._over: asyncio.Future[None] = self._loop.create_future()
        self._monitor: subprocess.Popen[bytes] | None = None
        self._unread = b""
        self._lag_slots = 0.0
        self._tasks: set[asyncio.Task[None]] = set()
        self._requests: asyncio.Queue[Request] = asyncio.Queue()
        self.operator = OperatorClient(
            context.network,
            context.certified.model.graph.names,
            {"inject": (Request, self._requests.put_nowait)},
        )

    async def run(self) -> None:
        model = self._context.certified.model
        incidents = model.incidents()
        with EventLog(self._context.folder) as log:
            for incident in incidents:
                log.write(records.FaultLogged(incident))
        scheduler = FaultScheduler(
            model.graph,
            self._context.capabilities,
            incidents,
            secrets.randbits(64),
            self._context.certified.expected_pace,
            handler_ms=handler_ms(model),
            expects_injections=True,
        )
        try:
            self._start_monitor()
            clock = SlotClock(self._spec.slot_ms, await self._origin)
            runner = FaultRunner(scheduler, clock, self.operator, self._act_on_process)
            self._spawn(runner.run())
            self._spawn(self._admit_requests(scheduler, runner))
            await asyncio.sleep(clock.when(BEGIN_SLOT) - time.monotonic())
            self._context.start_clock()
            self._context.workers.trace_start = time.time()
            for node in sorted(model.graph.names, key=lambda name: name != model.start):
                self.operator.publish(Begin(), "command", node, qos=1)
            if model.keeps_payloads:
                self._spawn(self._ask_for_payloads(clock))
            await self._over
        finally:
            for task in self._tasks:
                task.cancel()
            if monitor := self._detach_monitor():
                await self._context.children.stop([monitor])

    def keep_payloads(self) -> int:
        """Pick the payloads after the nodes have stopped, and return how many are missing."""
        folder = self._context.folder
        return pick_payloads(folder, {token: str(token) for token in replay(folder).last_tokens()})

    async def _ask_for_payloads(self, clock: SlotClock) -> None:
        def ask(command: Keep) -> None:
            for node in self._context.certified.model.graph.names:
                self.operator.publish(command, "command", node, qos=1)

        last_slot = self._spec.steps - 1
        while time.monotonic() < clock.when(last_slot - self._lag_slots) - LAG_S:  # noqa: ASYNC110
            await asyncio.sleep(LAG_S / 10)  # The lag changes with each status.
        ask(Keep(ending=True))
        await asyncio.sleep(clock.when(last_slot) - time.monotonic())
        ask(Keep())

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()) and not self._over.done():
                self._over.set_exception(error)

        self._tasks.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(finished)

    async def _admit_requests(self, scheduler: FaultScheduler, runner: FaultRunner) -> None:
        while True:
            request = await self._requests.get()
            step = scheduler.earliest_step(request.fault, runner.now)
            if incident := self._context.admit(request, step, self.operator):
                runner.inject(incident)

    def _act_on_process(self, action: ProcessAction) -> None:
        workers = self._context.workers
        match action:
            case Signal("kill", group):
                workers.kill(group)
                self.operator.roster.forget(group)
            case Signal("restart", group):
                workers.start(group, restart=True)
            case Signal(what, group):
                workers.signal(group, signal.SIGSTOP if what == "pause" else signal.SIGCONT)
            case Outage("broker", down_ms):
                self._spawn(self._context.crash_brokers(self.operator, down_ms))
            case Wiring() if self._context.brokers:
                self._spawn(self._context.brokers.rewire(action))
            case Outage(_, down_ms):
                self._spawn(self._crash_monitor(down_ms))

    async def _crash_monitor(self, down_ms: float) -> None:
        await asyncio.sleep(0.05)  # Gives the monitor time to log this fault first.
        if monitor := self._detach_monitor():
            self._context.children.kill(monitor)
            await asyncio.sleep(down_ms / 1000)
            self._start_monitor()

    def _start_monitor(self) -> None:
        context, module = self._context, "srrw.engines.emulator.monitor_process"
        model, scratch = context.certified.model, context.children.scratch
        (scratch / NAMES).write_bytes(msgspec.json.encode(list(model.graph.names)))
        write_network(scratch, context.seen_from(model.hosts.first))
        folder = str(context.folder.absolute())
        self._monitor = context.children.start("the monitor", module, folder, pipe=True)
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
            self._lag_slots = status.lag_slots
            if not self._origin.done():
                self._origin.set_result(status.origin_s)
            self._context.progress(
                min(max(0, int(status.time)), self._spec.steps), status.population
            )
            if status.over and not self._over.done():
                self._over.set_result(None)
