"""The monitor's part in a step, without I/O. The emulator and the simulator both follow it.

1. Tokens at crashed nodes are lost. Then a shock that is due sets the population.
2. Each node with tokens gets an order, with the regime and the faults in force. So does each
   other node that is up, if it floods or its policy has `on_idle`. The regime knows nothing yet of
   what floods bring in this step, or of what guards refuse.
3. The visits come back, and which idle nodes create a token. If that leaves no token, one is
   regenerated at the start node.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from controller_policies import Regime
from node_daemon.core.messages import Order
from node_daemon.core.moves.flood import Invented
from node_daemon.core.node import Visit, silent_trap
from node_daemon.core.randomness import Origin, node_id, origin_of, run_key, token_id
from srrw.engines.monitor.rogues import Rogues
from srrw.model.faults.shocks import shock, target_of
from srrw.model.faults.timeline import Change, Timeline
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.code.user_code import nodes_that_idle
from srrw.model.scenario.model import Model
from srrw.results.ledger.lockstep import StepLedger
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog.records import Step


class StepOrders(NamedTuple):
    step: int
    regime: Regime
    by_node: dict[str, Order]
    faults: Change


class Conductor:
    def __init__(self, model: Model, spec: RunSpec, run: int = 0) -> None:
        self.step = 0
        self.timeline = Timeline(model.graph, model.incidents(run), model.rogue_effect)
        self._model = model
        self._spec = spec
        self._key = run_key(model.scenario.seed, run)
        self._ledger, self._rogues = StepLedger(), Rogues(model, self._key, self.timeline)
        self._started: dict[str, int] = {}
        self._idlers = set(nodes_that_idle(model))
        self.unsent: list[tuple[int, str]] = []
        """The tokens that the last step created or regenerated."""
        self._put: dict[int, str] = {}
        self._record = Step(0)
        self._exploded = False
        self._silent_orders: list[tuple[Order, int]] = []
        """This step's orders to silent traps, each with the number of the fault."""

    @property
    def finished(self) -> bool:
        return self.step >= self._spec.steps or self._exploded

    @property
    def live_tokens(self) -> list[int]:
        """Return the tokens that were alive after the last closed step."""
        return list(self._ledger.positions)

    def insert(self, token: int, node: str) -> None:
        """Have a token that the operator has put at a node start at the next step."""
        if origin_of(token) is Origin.INSERTED and token not in self._ledger.positions:
            self._put[token] = node

    def open(self) -> StepOrders:
        self._record = Step(self.step)
        change = self.timeline.advance(self.step)
        positions = self._ledger.positions.copy()
        if self.step == 0:
            for index in range(self._model.scenario.tokens.initial):
                token = token_id(self._key, index, 0, Origin.INITIAL)
                self._record.born.append((token, self._model.start))
            positions.update(self._record.born)
        if self._put:
            put, self._put = self._put, {}
            self._record.born += put.items()
            positions |= put
        if down := self.timeline.down:
            self._record.stranded = [(t, down[at]) for t, at in positions.items() if at in down]
            positions = {token: at for token, at in positions.items() if at not in down}
        if shocks := change.shocks:
            self._shock(positions, target_of(shocks, len(positions), self._spec.max_population))
        switch = self._spec.switch
        regime = Regime.of(len(positions), *switch) if switch else Regime.IN
        self._started |= dict.fromkeys(change.came_up, self.step)
        invent: dict[str, list[Invented]] = defaultdict(list)
        if self.timeline.in_force:
            self._idlers |= self._rogues.follow(change)
            for sender, one in self._rogues.invented(self.step):
                positions[one.token] = one.to
                invent[sender].append(one)
                self._record.invented.append((one.token, sender, one.to))
        orders = self._orders(positions, change.came_up, invent)
        self._silent_orders = [
            (order, trap.fault)
            for order in orders.values()
            if order.effects and (trap := silent_trap(order.effects))
        ]
        return StepOrders(self.step, regime, orders, change)

    def close(
        self, visits: list[Visit], creators: Iterable[str] = (), refused: Iterable[int] = ()
    ) -> tuple[Step, StepTotals]:
        record, start = self._record, self._model.start
        record.visits = sorted(visits, key=lambda visit: visit.token)
        record.refused = sorted(refused)
        if self._silent_orders:
            reported = {*record.refused, *(visit.token for visit in visits)}
            record.swallowed = sorted(
                (token, fault)
                for order, fault in self._silent_orders
                for token in {*order.expect, *order.create} - reported
            )
        extinct = not any(move.dropped_by is None for visit in visits for move in visit.moves)
        record.created = self.unsent = [
            (token_id(self._key, node_id(node), self.step, Origin.FORK), node)
            for node in sorted(creators)
        ]
        may_regenerate = self._spec.regenerate and start not in self.timeline.down
        if extinct and not record.created and may_regenerate:
            record.regenerated = token_id(self._key, 0, self.step + 1, Origin.REGENERATION), start
            self.unsent = [record.regenerated]
        totals = self._ledger.book(record)
        self._exploded = totals.remaining > self._spec.max_population
        self.step += 1
        return record, totals

    def _shock(self, positions: dict[int, str], target: int) -> None:
        nodes = sorted(set(self._model.graph.names) - self.timeline.down.keys())
        shocked = shock(positions, target, nodes, self._key, self.step)
        self._record.removed = shocked.removed
        self._record.born += shocked.inserted
        for token in shocked.removed:
            del positions[token]
        positions.update(shocked.inserted)

    def _orders(
        self, positions: dict[int, str], came_up: set[str], invent: dict[str, list[Invented]]
    ) -> dict[str, Order]:
        new = {token for token, _ in (*self.unsent, *self._record.born)}
        expect: dict[str, list[int]] = defaultdict(list)
        create: dict[str, list[int]] = defaultdict(list)
        for token, node in positions.items():
            (create if token in new else expect)[node].append(token)
        visited = () if self._model.is_guarded else expect  # A guard may refuse all that come.
        idle = self._idlers - {*visited, *create, *self.timeline.down} if self._idlers else set()
        return {
            node: Order(
                node,
                tuple(expect.get(node, ())),
                tuple(create.get(node, ())),
                self.timeline.effects_at(node) if self.timeline.in_force else (),
                started=self._started.get(node, 0),
                idle=node in idle,
                absent=self._absent_neighbours(node),
                invent=tuple(invent.get(node, ())),
            )
            for node in {*expect, *create, *came_up, *idle, *invent}
        }

    def _absent_neighbours(self, node: str) -> tuple[str, ...]:
        if not ((down := self.timeline.down) and self._model.watches_neighbours):
            return ()
        return tuple(name for name, _ in self._model.graph.neighbours(node) if name in down)
