"""The monitor's part in a step, without I/O. The emulator and the simulator both follow it.

1. Tokens at crashed nodes are lost. Then a shock that is due sets the population.
2. Each node with tokens gets an order, with the regime and the faults in force.
3. The visits come back. If they leave no token, one is regenerated at the start node.
"""

from bisect import insort
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from controller_policies import Regime
from node_daemon.core.effects import Effect
from node_daemon.core.messages import Order
from node_daemon.core.node import Visit
from node_daemon.core.randomness import Origin, Purpose, run_key, token_id, uniform, word
from srrw.faults import kinds
from srrw.faults.effects import effects_of
from srrw.faults.kinds import Incident
from srrw.faults.schedule import incidents
from srrw.ledger.lockstep import StepLedger
from srrw.ledger.steps import StepTotals
from srrw.plan.run_spec import RunSpec
from srrw.runlog.records import Step
from srrw.scenario.model import Model


class StepOrders(NamedTuple):
    step: int
    regime: Regime
    by_node: dict[str, Order]
    struck: list[Incident]
    """The faults that start at this step."""
    went_down: set[str]
    came_up: set[str]


class Conductor:
    def __init__(self, model: Model, spec: RunSpec, run: int = 0) -> None:
        self.step = 0
        self._model = model
        self._spec = spec
        self._key = run_key(model.scenario.seed, run)
        self._ledger = StepLedger()
        self._upcoming = incidents(model.scenario, model.graph, run)[::-1]
        self._active: list[tuple[Incident, Mapping[str, Effect]]] = []
        self._down: dict[str, int] = {}
        self._started: dict[str, int] = {}
        self._regenerated: int | None = None
        self._record = Step(0)
        self._exploded = False

    @property
    def finished(self) -> bool:
        return self.step >= self._spec.steps or self._exploded

    def add(self, incident: Incident) -> None:
        """Schedules one more fault, for a step that has not been opened."""
        insort(self._upcoming, incident, key=lambda upcoming: -upcoming.fault.at)

    def open(self) -> StepOrders:
        self._record = Step(self.step)
        was_down = self._down
        struck = self._update_faults()
        positions = self._ledger.positions.copy()
        if self.step == 0:
            for index in range(self._model.scenario.tokens.initial):
                token = token_id(self._key, index, 0, Origin.INITIAL)
                self._record.born.append((token, self._model.start))
            positions.update(self._record.born)
        if self._down:
            self._record.stranded = [
                (t, self._down[at]) for t, at in positions.items() if at in self._down
            ]
            positions = {token: at for token, at in positions.items() if at not in self._down}
        if shocks := [one.fault for one in struck if isinstance(one.fault, kinds.Shock)]:
            self._shock(positions, shocks[-1].to)
        switch = self._spec.switch
        regime = Regime.of(len(positions), *switch) if switch else Regime.IN
        came_up = was_down.keys() - self._down.keys()
        self._started |= dict.fromkeys(came_up, self.step)
        orders = self._orders(positions, came_up)
        return StepOrders(
            self.step, regime, orders, struck, self._down.keys() - was_down.keys(), came_up
        )

    def close(self, visits: list[Visit]) -> tuple[Step, StepTotals]:
        record, start = self._record, self._model.start
        record.visits = sorted(visits, key=lambda visit: visit.token)
        extinct = not any(move.dropped_by is None for visit in visits for move in visit.moves)
        self._regenerated = None
        if extinct and self._spec.regenerate and start not in self._down:
            self._regenerated = token_id(self._key, 0, self.step + 1, Origin.REGENERATION)
            record.regenerated = (self._regenerated, start)
        totals = self._ledger.book(record)
        self._exploded = totals.remaining > self._spec.max_population
        self.step += 1
        return record, totals

    def _update_faults(self) -> list[Incident]:
        struck = []
        while self._upcoming and self._upcoming[-1].fault.at <= self.step:
            struck.append(self._upcoming.pop())
        if struck or self._active:
            self._active += [(one, effects_of(one, self._model.graph)) for one in struck]
            self._active = [pair for pair in self._active if pair[0].active_at(self.step)]
            self._down = {
                node: incident.number
                for incident, _ in self._active
                if isinstance(incident.fault, kinds.Crash)
                for node in kinds.nodes_of(incident.fault)
            }
        return struck

    def _shock(self, positions: dict[int, str], target: int) -> None:
        if target < len(positions):
            ranked = sorted(positions, key=lambda t: word(self._key, t, self.step, Purpose.REMOVE))
            self._record.removed = ranked[target:]
            for token in ranked[target:]:
                del positions[token]
        elif nodes := sorted(set(self._model.graph.names) - self._down.keys()):
            born = insertions(self._key, self.step, target - len(positions), nodes)
            self._record.born += born
            positions.update(born)

    def _orders(self, positions: dict[int, str], came_up: set[str]) -> dict[str, Order]:
        new = {self._regenerated, *(token for token, _ in self._record.born)}
        expect: dict[str, list[int]] = defaultdict(list)
        create: dict[str, list[int]] = defaultdict(list)
        for token, node in positions.items():
            (create if token in new else expect)[node].append(token)
        return {
            node: Order(
                node,
                tuple(expect.get(node, ())),
                tuple(create.get(node, ())),
                tuple(effects[node] for _, effects in self._active if node in effects),
                started=self._started.get(node, 0),
            )
            for node in {*expect, *create, *came_up}
        }


def insertions(key: int, step: int, count: int, nodes: list[str]) -> list[tuple[int, str]]:
    """New tokens for a shock, each at a uniformly chosen node."""
    tokens = (token_id(key, index, step, Origin.INSERTED) for index in range(count))
    return [(t, nodes[int(uniform(key, t, step, Purpose.PLACE) * len(nodes))]) for t in tokens]
