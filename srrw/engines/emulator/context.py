"""What the parts of an emulation share: the scenario, the brokers and the worker processes."""

import time
from dataclasses import dataclass, field
from pathlib import Path

from msgspec import UNSET
from msgspec.structs import replace

from node_daemon.config import BrokerAccess
from srrw.engines.emulator.operator_client import OperatorClient
from srrw.engines.emulator.processes.children import Children
from srrw.engines.emulator.processes.workers import NodeProcesses
from srrw.engines.emulator.wiring import OwnBrokers, cuts_of
from srrw.engines.monitor.progress import Progress
from srrw.errors import InputError
from srrw.model.faults.admission import Capabilities, admit_injected
from srrw.model.faults.kinds import Incident
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.runlog.network import Answer, HostBroker, Network, Request


@dataclass
class EmulationContext:
    certified: CertifiedScenario
    access: BrokerAccess
    children: Children
    brokers: OwnBrokers | None
    """None if the run uses the user's own broker."""
    workers: NodeProcesses
    progress: Progress
    folder: Path = Path()
    started_s: float | None = None
    """The monotonic time at which step 0 began."""
    offers: dict[str, set[str]] = field(default_factory=dict)
    """Of the nodes that run a user's program."""

    def start_clock(self) -> None:
        self.started_s = time.monotonic()

    @property
    def network(self) -> Network:
        return self.seen_from(None)

    def seen_from(self, host: str | None) -> Network:
        """Return how a client on this host, or on none, reaches the brokers."""
        hosts, brokers = self.certified.model.hosts, self.brokers
        if brokers is None:
            return Network(broker=self.access, supervised=True)
        by_host = {
            name: HostBroker(brokers.url(name, host), hosts.nodes[name])
            for name in hosts.with_brokers
        }
        access = replace(self.access, urls=(by_host[hosts.first].url,))
        return Network(
            broker=access, supervised=True, hosts=UNSET if hosts.has_one_broker else by_host
        )

    async def crash_brokers(self, operator: OperatorClient, down_ms: float) -> None:
        if self.brokers:
            await self.brokers.crash(down_ms)
            await operator.brokers.connected.wait()

    @property
    def capabilities(self) -> Capabilities:
        return self.certified.model.capabilities._replace(
            max_population=self.certified.spec.max_population,
            kills_broker=self.brokers is not None,
            split=self.workers.split,
            cuts=cuts_of(self.certified.model),
            offers=self.offers,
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
