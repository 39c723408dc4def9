"""A few seconds of listening, by a monitor that keeps no log and publishes no regime."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from node_daemon.core.wire import Incoming, Wire
from node_daemon.errors import BrokerError
from node_daemon.mqtt.client import Outgoing, Validity
from node_daemon.tasks import race
from srrw.engines.monitor.free_monitor import FreeMonitor
from srrw.engines.monitor.roster import Roster
from srrw.model.plan.run_spec import RunSpec
from srrw.results.analysis.suspects import HeardSuspects, Suspect, Suspects
from srrw.results.analysis.verdict import HandlerFailures
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.network import MonitorSign, Network

CONNECT_PATIENCE_S = 5.0
ANSWER_PATIENCE_S = 2.0
LEAST_LISTENING_S, MOST_LISTENING_S = 1.5, 20.0
LISTENING_STEPS = 3
"""Every token is reported once in each step."""


class _NoLog:
    def __init__(self, audit: Audit) -> None:
        self._audit = audit

    def write(self, record: records.Record) -> None:
        record.line = self._audit.line + 1

    def flush(self) -> None:
        pass


class Survey:
    def __init__(self, spec: RunSpec, roster: Roster, network: Network) -> None:
        self.spec, self.roster = replace(spec, switch=None), roster
        audit = Audit(
            records.Header(records.VERSION, "deployment", self.spec, {}, [], endless=True)
        )
        self.ledger = audit.ledger
        self.populations: list[int] = []
        """At each slot since all tokens have been heard from. A partial view gives none."""
        self.seen = 0
        """The tokens that were last seen at nodes that can be heard."""
        self.hidden: dict[str, str] = {}
        """The hosts that cannot be heard, each with the reason."""
        self.broker_validity: Validity | None = None
        self._hosts = network.hosts or {}
        self.sign: MonitorSign | None = None
        """The monitor's latest."""
        self._audit, self._wire, self._suspects = audit, Wire(network.broker), HeardSuspects()
        self._unproven = {topic: host for host, topic in network.access.items()}
        self._answering: list[str] = []
        also = {"suspects": self._take_suspects}
        also |= {"monitor": self._take_sign} if network.monitored else {}
        also |= {"access/+": self._take_proof} if network.access else {}
        self.monitor = FreeMonitor(
            network, audit, _NoLog(audit), self.roster, lambda _: None, only_looks=True, also=also
        )

    @property
    def stale_brokers(self) -> list[str]:
        """Return the hosts whose brokers answer, and lack the latest rights or revocations."""
        return [host for host in self._unproven.values() if host in self._answering]

    @property
    def failures(self) -> HandlerFailures:
        errors = (one.handler_error for one in self.roster.online.values())
        total = self._audit.failures.total if self._audit.failures else 0
        return HandlerFailures(total, next(filter(None, errors), None))

    @property
    def visits(self) -> int:
        return sum(self._audit.node_counts.visits.values())

    @property
    def suspects(self) -> list[Suspect]:
        return self._suspects.at(time.monotonic())

    @property
    def hidden_nodes(self) -> set[str]:
        return {node for host in self.hidden for node in self._hosts[host].nodes}

    @property
    def is_partial(self) -> bool:
        return bool(self.hidden or self.missing_reports or self.roster.silent)

    @property
    def missing_reports(self) -> int:
        return self.ledger.gap_tracker.missing_reports

    @property
    def lost(self) -> int:
        return self._audit.lost_so_far

    async def take(self, then: Callable[[], Awaitable[None]] | None = None) -> None:
        """Listen, and go on listening for as long as `then` takes."""

        async def work() -> None:
            await self._listen()
            if then:
                await then()

        await race(self.monitor.run(asyncio.Event(), wait_for_broker=False), work())

    async def _listen(self) -> None:
        brokers = self.monitor.brokers
        try:
            async with asyncio.timeout(CONNECT_PATIENCE_S):
                await brokers.connected.wait()
        except TimeoutError:
            raise BrokerError(
                f"the broker did not answer within {CONNECT_PATIENCE_S:g} s."
            ) from None
        self.broker_validity = brokers.certificate_validity
        for topic, host in self._unproven.items():
            if connection := brokers.by_host.get(host):
                connection.publish(Outgoing(self._wire.topic("access", topic), b"{}"))
        _, hidden = await asyncio.gather(self.monitor.call_roll(ANSWER_PATIENCE_S), self._count())
        if not (answering := await brokers.answering()):
            raise BrokerError("the broker has stopped answering.")
        self._answering = [host for host in answering if host not in hidden]
        for host in (host for host in self._hosts if host in hidden or host not in answering):
            self.hidden[host] = brokers.by_host[host].failure or "it has not answered in time."
        if self.is_partial:
            self.populations = []

    async def _count(self) -> list[str]:
        """Count the tokens, and return the hosts that have stayed hidden."""
        listener, started = self.monitor.listener, time.monotonic()
        whole_since = started
        while (now := time.monotonic()) < started + MOST_LISTENING_S:
            needed_s = LISTENING_STEPS * self.ledger.pace * self.spec.slot_s
            self.seen, hidden = listener.tokens_in_sight(now), listener.hidden_hosts(now)
            if hidden:
                whole_since = now
                if now > started + needed_s + ANSWER_PATIENCE_S:
                    return hidden
            elif self.ledger.now > listener.slot(whole_since + needed_s):
                self.populations.append(listener.population)
                if now > started + LEAST_LISTENING_S:
                    break
            await asyncio.sleep(min(self.spec.slot_s, 0.1))
        return []

    def _take_suspects(self, message: Incoming) -> None:
        self._suspects.hear(self._wire.decode(message, Suspects), time.monotonic())

    def _take_sign(self, message: Incoming) -> None:
        self.sign = self._wire.decode(message, MonitorSign)

    def _take_proof(self, message: Incoming) -> None:
        if not message.retained:
            self._unproven.pop(self._wire.route(message.topic)[1], None)
