"""What the live page shows, kept up to date from the nodes' reports."""

import math
import time
from collections import deque
from collections.abc import Container, Iterable

from msgspec import Struct

from node_daemon.core.messages import Done, Report, Tick
from node_daemon.core.node import Visit
from srrw.engines.monitor.headcount import Headcount
from srrw.model.faults import kinds
from srrw.model.faults.hindrances import added_slots
from srrw.model.faults.kinds import Incident
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.ledger.free import FreeLedger

HISTORY_STEPS = 600
MAX_MOVES = 400


class Frame(Struct):
    step: int
    population: int | None
    at_least: int | None
    """While the population is unknown."""
    ages: list[int]
    absent: list[int]
    traps: list[int]
    moves: list[tuple[int, int]]
    """Each live token's latest step, from node to node."""
    history: list[tuple[int, int | None]]
    faults: list[tuple[int, str]]


class LiveState:
    def __init__(self, certified: CertifiedScenario) -> None:
        self._index = certified.model.graph.index
        self._traps = set(certified.scenario.traps)
        self._slot_s = certified.spec.slot_s
        self._origin_s = time.monotonic()
        slot_ms, faults = certified.spec.slot_ms or math.inf, certified.scenario.faults
        slowest = sum(added_slots(fault, slot_ms) for fault in faults)
        self._ledger = FreeLedger(certified.spec.patience_slots + slowest, joins_late=False)
        self.headcount = Headcount(slot_ms) if self._slot_s else None
        self._at_least: int | None = None
        self._step = 0
        self._last_visited = [0] * len(self._index)
        self._history: deque[tuple[int, int | None]] = deque(maxlen=HISTORY_STEPS)
        self._visits: dict[int, Visit] = {}
        self._ordered: set[int] = set()
        self._moves: list[tuple[str, ...]] = []
        # In free mode a watcher does not know the run's step, so it cannot place scheduled faults.
        self._incidents = deque([] if self._slot_s else certified.model.incidents(), maxlen=100_000)

    @property
    def step(self) -> int:
        return math.floor(self._now) if self._slot_s else self._step

    def take_tick(self, tick: Tick) -> None:
        """Count the population from a tick's orders, as a silent trap leaves out some visits."""
        self._reach(tick.step)
        if tick.step == self._step:
            self._ordered.update(token for one in tick.orders for token in one.expect + one.create)

    def take_done(self, done: Done) -> None:
        self._reach(done.step)
        if done.step == self._step:
            self._visits |= {visit.token: visit for visit in done.visits}
            self._note(done.visits)

    def _reach(self, step: int) -> None:
        if step > self._step:
            if self._ordered:
                self._history.append((self._step, len(self._ordered)))
            self._moves = [
                (one.node, move.to) for one in self._visits.values() for move in one.moves
            ]
            self._step, self._visits, self._ordered = step, {}, set()

    def take_report(self, report: Report) -> None:
        if self._ledger.hear(report, self._now):
            self._note(report.visits)
            if self.headcount:
                self.headcount.hear(report, self._now)

    def take_presence(self, node: str, online: bool) -> None:
        if self.headcount:
            self.headcount.hear_presence(node, self._now, online=online)

    def take_incident(self, incident: Incident) -> None:
        self._incidents.append(incident)

    def frame(self, online: Iterable[str], hidden: Container[str] = ()) -> Frame:
        """Return what to draw. `hidden` are the nodes whose brokers are out of reach."""
        step = self.step
        if self.headcount:
            self._ledger.advance(self._now)
            deque(self._ledger.close(step - HISTORY_STEPS), maxlen=0)
            self._moves = [
                token.nodes for token in self._ledger.alive.values() if len(token.nodes) == 2
            ]
            self.headcount.advance(self._now, self._ledger.pace, self._ledger.patience)
            count = self.headcount.count(self._now, len(self._ledger.alive), hidden)
            self._at_least = count.at_least if count.exact is None else None
            if step > 1 and (not self._history or self._history[-1][0] < step):
                self._history.append((step, count.exact))
        active = (
            one
            for one in self._incidents
            if isinstance(one.fault, kinds.Trap) and one.active_at(step)
        )
        traps = self._traps.union(*(kinds.nodes_of(one.fault) for one in active))
        index = self._index
        return Frame(
            step=step,
            population=self._history[-1][1] if self._history and self._at_least is None else None,
            at_least=self._at_least,
            ages=[step - last for last in self._last_visited],
            absent=sorted(index[node] for node in index.keys() - set(online)),
            traps=sorted(index[node] for node in traps if node in index),
            moves=[
                (index[u], index[v])
                for u, v in self._moves[:MAX_MOVES]
                if u in index and v in index
            ],
            history=list(self._history),
            faults=[
                (one.fault.at, one.fault.kind)
                for one in self._incidents
                if 0 <= step - one.fault.at <= HISTORY_STEPS
            ],
        )

    @property
    def _now(self) -> float:
        return (time.monotonic() - self._origin_s) / self._slot_s

    def _note(self, visits: Iterable[Visit]) -> None:
        for visit in visits:
            if visit.node in self._index:
                self._last_visited[self._index[visit.node]] = self.step
