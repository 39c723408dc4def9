"""Faults in a free-running network that take only messages, so they work on any machine."""

import asyncio
import math
import secrets
import time
from collections.abc import Mapping

from node_daemon.core.effects import Effect
from node_daemon.core.messages import Command, Crash, Cull, Impose, Insert, Report
from node_daemon.core.randomness import Purpose, word
from node_daemon.runtime.tasks import race
from srrw.emulator.operator_client import OperatorClient
from srrw.faults.effects import effects_of
from srrw.faults.kinds import Incident
from srrw.graphs.graph import Graph
from srrw.ledger.free import FreeLedger
from srrw.monitor.conductor import insertions

CONNECT_S = 0.3


class Commander:
    def __init__(self, operator: OperatorClient, graph: Graph, slot_ms: float) -> None:
        self._operator = operator
        self._graph = graph
        self._slot_s = slot_ms / 1000
        self._listen_s = 3 * self._slot_s + 0.15  # Every token speaks at least once in this time.
        self._imposed: list[tuple[Mapping[str, Effect], float]] = []
        operator.on_arrival = self._remind

    @property
    def census_s(self) -> float:
        """How long before a shock to start its census: time to connect, and to listen."""
        return CONNECT_S + self._listen_s

    def send(self, node: str, command: Command) -> None:
        self._operator.publish(command, "command", node, qos=1)

    def impose(self, incident: Incident) -> None:
        slots = math.inf if incident.end is None else incident.end - incident.fault.at
        effects, until_s = (
            effects_of(incident, self._graph),
            time.monotonic() + slots * self._slot_s,
        )
        self._imposed = [kept for kept in self._imposed if kept[1] > time.monotonic()]
        self._imposed.append((effects, until_s))
        for node, effect in effects.items():
            self._impose(node, effect, until_s)

    def drop_out(self, nodes: set[str], slots: int | None) -> None:
        for node in nodes:
            self.send(node, Crash(slots))

    async def census(self, until_s: float) -> list[int]:
        """The live tokens, found by listening to the reports. It needs no monitor."""
        ledger = FreeLedger(math.inf, joins_late=True)
        listeners = {"report/+": (Report, lambda report: ledger.hear(report, time.monotonic()))}
        ear = OperatorClient(self._operator.access, (), listeners)

        async def listen() -> None:
            await ear.connection.connected.wait()
            await asyncio.sleep(max(until_s - time.monotonic(), self._listen_s))

        await race(ear.connection.run(), listen())
        recently = time.monotonic() - self._listen_s
        return [token for token, life in ledger.alive.items() if life.time >= recently]

    def shock(self, alive: list[int], target: int) -> None:
        key = secrets.randbits(64)
        if target < len(alive) or target == 0:
            keep = sorted(alive, key=lambda token: word(key, token, 0, Purpose.REMOVE))[:target]
            for node in self._graph.names:
                self.send(node, Cull(tuple(keep)))
        elif nodes := sorted(self._operator.online):
            for token, node in insertions(key, 0, target - len(alive), nodes):
                self.send(node, Insert((token,)))

    def _remind(self, node: str) -> None:
        """A node that comes back has forgotten, or has missed, the faults in force."""
        for effects, until_s in self._imposed:
            if node in effects:
                self._impose(node, effects[node], until_s)

    def _impose(self, node: str, effect: Effect, until_s: float) -> None:
        slots = (until_s - time.monotonic()) / self._slot_s
        if slots > 0:
            self.send(node, Impose(effect, slots if slots < math.inf else None))
