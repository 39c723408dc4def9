"""What the live page shows, kept up to date from the nodes' reports and the monitor's signs."""

import math
import time
from collections import deque
from collections.abc import Collection, Iterable

from msgspec import Struct

from node_daemon.core.messages import Done, Report
from node_daemon.core.node import Outcome, Visit
from srrw.engines.monitor.headcount import Headcount
from srrw.model.faults.hindrances import added_slots
from srrw.model.faults.kinds import Incident
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.analysis.suspects import Suspect
from srrw.results.ledger.free import FreeLedger
from srrw.results.runlog.network import SIGN_STEPS, MonitorSign
from srrw.views.live.scene import Mark, mark_of

MAX_MOVES, MAX_MARKS, SIGNS_KEPT, LISTENING_STEPS = 5000, 500, 20, 3


class Frame(Struct, kw_only=True):
    step: int = 0
    is_own_step: bool = False
    """Whether it counts from the watcher's start, for want of a monitor."""
    trace_step: int = 0
    population: int | None = None
    at_least: int | None = None
    """While the population is unknown."""
    ages: list[int] = []
    steps_seen: int = 0
    """An age above this is only a lower bound."""
    absent: list[int] = []
    hidden: list[int] = []
    """The nodes whose brokers are out of reach."""
    moves: list[tuple[int, int]] = []
    """Each live token's latest step, from node to node."""
    undrawn: int = 0
    history: list[tuple[int, int | None]] = []
    marks: list[Mark] = []
    suspects: list[Suspect] = []
    allows_faults: bool = False
    ending: str | None = None
    """How the run has ended."""


class LiveState:
    """Its own times are in steps in lockstep, and in free mode in slots since its start."""

    def __init__(self, certified: CertifiedScenario, *, is_emulation: bool) -> None:
        self._graph, self._is_emulation = certified.model.graph, is_emulation
        self._slot_s, self._origin_s = certified.spec.slot_s, time.monotonic()
        slot_ms, faults = certified.spec.slot_ms or math.inf, certified.scenario.faults
        slowest = sum(added_slots(fault, slot_ms) for fault in faults)
        self._ledger = FreeLedger(certified.spec.patience_slots + slowest, joins_late=False)
        self.headcount = Headcount(slot_ms) if self._slot_s else None
        self._at_least: int | None = None
        self._listening_since = math.inf
        self._last_visited: dict[str, float] = {}
        self._history: deque[tuple[float, int | None]] = deque(maxlen=SIGN_STEPS)
        self._leads: deque[float] = deque(maxlen=SIGNS_KEPT)
        """By how much the latest signs were ahead. The one that was least delayed is most so."""
        self._done_step, self._visits = 0, dict[int, Visit]()
        self._moves: list[tuple[str, ...]] = []
        self._last_step = certified.spec.steps - 1 if is_emulation else math.inf
        self._planned = certified.model.incidents() if is_emulation else []
        self._injected: dict[int, Incident] = {}

    @property
    def step(self) -> int:
        return self._step_at(self._now)

    def take_sign(self, sign: MonitorSign) -> None:
        self._injected |= {one.number: one for one in sign.injected}
        if sign.time and self._slot_s:  # It is 0 until the monitor's clock runs.
            self._leads.append(sign.time - self._now)
        elif sign.time is not None and not self._slot_s:
            self._history = deque(
                enumerate(sign.populations, int(sign.time) + 1 - len(sign.populations))
            )
            visits = self._visits.values() if self._done_step == sign.time else ()
            self._moves = [(one.node, move.to) for one in visits for move in one.moves]

    def take_done(self, done: Done) -> None:
        self._listening_since = min(self._listening_since, done.step)
        if done.step > self._done_step:
            self._done_step, self._visits = done.step, {}
        if done.step == self._done_step:
            self._visits |= {visit.token: visit for visit in done.visits}
            self._note(done.visits, done.step)

    def take_report(self, report: Report) -> None:
        if self.headcount and self._ledger.hear(report, self._now):
            self._note(report.visits, self._now)
            self.headcount.hear(report, self._now)

    def take_presence(self, node: str, online: bool) -> None:
        if self.headcount:
            self.headcount.hear_presence(node, self._now, online=online)

    def take_incident(self, incident: Incident) -> None:
        self._injected.setdefault(incident.number, incident)

    def frame(self, online: Collection[str], hidden: Collection[str] = ()) -> Frame:
        if self.headcount:
            self._count(self.headcount, online, hidden)
        now, step, index = self._now, self.step, self._graph.index
        since = min(self._listening_since, now)
        history = {self._step_at(time): count for time, count in self._history}
        history = {at: count for at, count in history.items() if at > step - SIGN_STEPS}
        moves = [(index.get(one[0]), index.get(one[-1])) for one in self._moves[:MAX_MOVES]]
        is_deployed = self._slot_s and not self._is_emulation
        return Frame(
            step=step,
            is_own_step=bool(self._slot_s and not self._leads),
            trace_step=math.floor(time.time() / self._slot_s) if is_deployed else step,
            population=history.get(step) if self._at_least is None else None,
            at_least=self._at_least,
            ages=[max(0, int(now - self._last_visited.get(name, since - 1))) for name in index],
            steps_seen=int(now - since),
            absent=sorted(index[node] for node in index.keys() - online - set(hidden)),
            hidden=sorted(index[node] for node in hidden),
            moves=[(u, v) for u, v in moves if u is not None and v is not None],
            undrawn=len(self._moves) - len(moves),
            history=list(history.items()),
            marks=self.marks(step),
        )

    def marks(self, step: int) -> list[Mark]:
        """Return the faults that have begun, as far as they touch the steps on the chart."""

        def is_recent(one: Incident) -> bool:
            return one.end is None or one.end > step - SIGN_STEPS

        self._injected = {number: one for number, one in self._injected.items() if is_recent(one)}
        planned = self._planned if self._has_begun else []
        begun = [one for one in (*planned, *self._injected.values()) if one.fault.at <= step]
        begun = sorted(filter(is_recent, begun), key=lambda one: one.end or math.inf)[-MAX_MARKS:]
        return sorted((mark_of(one, self._graph) for one in begun), key=lambda one: one.at)

    def _count(
        self, headcount: Headcount, online: Collection[str], hidden: Collection[str]
    ) -> None:
        now, ledger = self._now, self._ledger
        before = list(ledger.alive.values())
        ledger.advance(now)
        deque(ledger.close(math.floor(now) - SIGN_STEPS), maxlen=0)
        headcount.advance(now, ledger.pace, ledger.patience)
        self._moves = [token.nodes for token in ledger.alive.values() if token.nodes]
        if ledger.alive or (online and self._has_begun):
            self._listening_since = min(self._listening_since, now)
        count = headcount.count(now, len(ledger.alive), hidden)
        for lost in (one for one in before if one.silent):
            self._correct(lost.ended_step + 1, is_sure=count.exact is not None)
        self._at_least = count.at_least if count.exact is None else None
        # The ledger waits before it gives up a token, and one at an absent node is likely lost.
        likely_lost = sum(any(node not in online for node in nodes) for nodes in self._moves)
        if count.exact is not None and likely_lost:
            self._at_least = count.exact - likely_lost
        if self._history and self._step_at(self._history[-1][0]) == self._step_at(now):
            self._history.pop()
        # Until it has listened for a few steps, it has not heard of every token.
        has_listened = now > self._listening_since + LISTENING_STEPS * ledger.pace
        self._history.append((now, count.exact if has_listened else None))

    def _correct(self, since: int, *, is_sure: bool) -> None:
        """Take a token out of the curve, from the time at which it turns out to have been lost."""
        for back, (at, count) in enumerate(reversed(list(self._history)), start=1):
            if at < since:
                break
            self._history[-back] = at, count - 1 if count and is_sure else None

    @property
    def _has_begun(self) -> bool:
        return bool(self._leads or not (self._slot_s and self._is_emulation))

    @property
    def _now(self) -> float:
        if self._slot_s:
            return (time.monotonic() - self._origin_s) / self._slot_s
        return self._history[-1][0] if self._history else 0

    def _step_at(self, time: float) -> int:
        return int(max(0, min(time + max(self._leads, default=0), self._last_step)))

    def _note(self, visits: Iterable[Visit], time: float) -> None:
        for visit in visits:
            if visit.node in self._graph.index and visit.outcome is not Outcome.WAIT:
                self._last_visited[visit.node] = time
