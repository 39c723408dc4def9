"""What the parts of an emulation share: the scenario, the broker and the worker processes."""

import asyncio
import time
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from broker_config.local import LocalBroker
from node_daemon.config import BrokerAccess
from srrw.engines.emulator.children import Children
from srrw.engines.emulator.operator_client import OperatorClient
from srrw.engines.emulator.workers import NodeProcesses
from srrw.engines.monitor.progress import Progress
from srrw.errors import InputError
from srrw.model.faults.admission import Capabilities, admit_injected
from srrw.model.faults.kinds import Incident
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.runlog.network import Answer, Request


@dataclass
class EmulationContext:
    certified: CertifiedScenario
    access: BrokerAccess
    children: Children
    broker: LocalBroker | None
    """None if the run uses the user's own broker."""
    workers: NodeProcesses
    progress: Progress
    folder: Path = Path()
    started_s: float | None = None
    """The monotonic time at which step 0 began."""

    def start_clock(self) -> None:
        self.started_s = time.monotonic()

    def watch_own_broker(self) -> None:
        if self.broker and self.broker.process:
            self.children.adopt(self.broker.process, "the broker", self.broker.log)

    async def crash_broker(self, operator: OperatorClient, down_ms: float) -> None:
        if self.broker is None or self.broker.process is None or operator.outage_is_planned:
            return
        operator.outage_is_planned = True
        self.children.kill(self.broker.process)
        await asyncio.sleep(down_ms / 1000)
        await self.broker.start()
        self.watch_own_broker()
        await operator.connection.connected.wait()
        operator.outage_is_planned = False

    @property
    def capabilities(self) -> Capabilities:
        spec, kills_broker = self.certified.spec, self.broker is not None
        return Capabilities(
            spec.steps, spec.slot_ms, spec.max_population, kills_broker, split=self.workers.split
        )

    def admit(self, request: Request, step: int, operator: OperatorClient) -> Incident | None:
        """Answer `srrw inject`, and return the fault for this step, or None if it is refused."""
        fault, graph = replace(request.fault, at=step), self.certified.model.graph
        try:
            answer = Answer(
                request.number, admit_injected(request.number, fault, graph, self.capabilities)
            )
        except InputError as error:
            answer = Answer(request.number, refusal=str(error))
        operator.publish(answer, "answer", qos=1)
        return answer.incident
