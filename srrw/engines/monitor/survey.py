"""A few seconds of listening, by a monitor that keeps no log and publishes no regime."""

import asyncio
import functools
import time

from msgspec.structs import replace

from node_daemon.errors import BrokerError
from node_daemon.mqtt.client import Validity
from node_daemon.tasks import race
from srrw.engines.monitor.free_monitor import FreeMonitor
from srrw.engines.monitor.roster import Roster
from srrw.model.plan.certified_scenario import bare_spec, digest_of
from srrw.model.scenario.model import Model
from srrw.results.analysis.suspects import Suspect
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.network import Network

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
    def __init__(self, model: Model, network: Network) -> None:
        self.spec = replace(bare_spec(model), switch=None)
        self.roster = Roster(
            model.graph.names,
            functools.partial(digest_of, model, is_emulated=network.supervised),
            network.code or None,
        )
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
        self._monitor = FreeMonitor(
            network, audit, _NoLog(audit), self.roster, lambda _: None, only_looks=True
        )

    @property
    def suspects(self) -> list[Suspect]:
        return self._monitor.heard_suspects.at(time.monotonic())

    @property
    def hidden_nodes(self) -> set[str]:
        return {node for host in self.hidden for node in self._hosts[host].nodes}

    @property
    def is_partial(self) -> bool:
        return bool(self.hidden or self.missing_reports) or self.roster.has_silent_nodes

    @property
    def missing_reports(self) -> int:
        return self.ledger.gap_tracker.missing_reports

    async def take(self) -> None:
        await race(self._monitor.run(asyncio.Event(), wait_for_broker=False), self._listen())

    async def _listen(self) -> None:
        brokers = self._monitor.brokers
        try:
            async with asyncio.timeout(CONNECT_PATIENCE_S):
                await brokers.connected.wait()
        except TimeoutError:
            raise BrokerError(
                f"the broker did not answer within {CONNECT_PATIENCE_S:g} s."
            ) from None
        self.broker_validity = brokers.certificate_validity
        _, hidden = await asyncio.gather(self._monitor.call_roll(ANSWER_PATIENCE_S), self._count())
        if not (answering := await brokers.answering()):
            raise BrokerError("the broker has stopped answering.")
        for host in (host for host in self._hosts if host in hidden or host not in answering):
            self.hidden[host] = brokers.by_host[host].failure or "it has not answered in time."
        if self.is_partial:
            self.populations = []

    async def _count(self) -> list[str]:
        """Count the tokens, and return the hosts that have stayed hidden."""
        listener, started = self._monitor.listener, time.monotonic()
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
