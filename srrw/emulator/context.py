"""What both timings of an emulation stand on: the broker, the workers, and injected faults."""

import asyncio
import time
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from broker_config.local import LocalBroker
from node_daemon.config import BrokerAccess
from srrw.emulator.children import Children
from srrw.emulator.operator_client import OperatorClient
from srrw.emulator.workers import Workers
from srrw.errors import InputError
from srrw.faults import kinds
from srrw.faults.kinds import Incident, incident
from srrw.faults.schedule import check_fault
from srrw.monitor.progress import Progress
from srrw.plan.certified_scenario import CertifiedScenario
from srrw.runlog.network import Answer, Request

SHARED_PROCESS_NOTE = (
    "a node that was crashed while the run was on shared its process, so it dropped its "
    "connection and its state instead of being killed"
)


@dataclass
class EmulationContext:
    certified: CertifiedScenario
    access: BrokerAccess
    children: Children
    broker: LocalBroker | None
    """None if the user's own."""
    workers: Workers
    progress: Progress
    folder: Path = Path()
    started_s: float | None = None
    """When stepping began."""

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

    def admit(self, request: Request, step: int, operator: OperatorClient) -> Incident | None:
        """Answers `srrw inject`, and returns the fault as it is to strike at this step."""
        try:
            fault = check_fault(
                replace(request.fault, at=step), self.certified.scenario, self.certified.model.graph
            )
            _, sharing = self.workers.split(kinds.nodes_of(fault))
            if isinstance(fault, kinds.BrokerCrash) and self.broker is None:
                raise InputError("this run did not start its broker, so it will not kill it.")
            if isinstance(fault, kinds.Pause) and sharing:
                raise InputError(
                    f"node {min(sharing)!r} shares its process, and SIGSTOP would pause the "
                    "others too. Put the pause in the scenario, or run a process for each node."
                )
            if isinstance(fault, kinds.Shock) and fault.to > self.certified.spec.max_population:
                raise InputError(f"the run's cap is {self.certified.spec.max_population:,} tokens.")
        except InputError as error:
            operator.publish(Answer(request.number, refusal=str(error)), "answer", qos=1)
            return None
        admitted = incident(request.number, fault, self.certified.spec.slot_ms)
        if isinstance(fault, kinds.Crash) and sharing:
            admitted = replace(admitted, note=SHARED_PROCESS_NOTE)
        operator.publish(Answer(request.number, admitted), "answer", qos=1)
        return admitted
