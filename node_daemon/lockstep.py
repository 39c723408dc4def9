"""A node in lockstep, without I/O: it acts when it has its order and every token named in it.

Anything may come twice, and tokens may come before their order. The node keeps what it sent in
its last two steps, so the monitor can repeat a stalled step and change nothing.
"""

from collections.abc import Iterator

from controller_policies import Regime
from node_daemon.config import Rules
from node_daemon.messages import MAX_TOKENS, Order, Token, Traffic
from node_daemon.node import Node, Visit


class SteppedNode:
    """The age of the stepped model: steps since the last visited step, which starts at −1."""

    def __init__(self, rules: Rules, run: int = 0) -> None:
        self._node = Node(rules, run)
        self._last_visited = -1

    def obey(self, step: int, regime: Regime, order: Order) -> list[Visit]:
        if order.fresh:
            self._last_visited = step - 1
        age = step - self._last_visited
        tokens = order.expect + order.create
        if tokens:
            self._last_visited = step
        return [self._node.visit(token, step, age, regime, order.effects) for token in tokens]


class LockstepNode:
    def __init__(self, rules: Rules, traffic: Traffic) -> None:
        self._name = rules.name
        self._node = SteppedNode(rules)
        self._traffic = traffic
        self._arrived: dict[Token, None] = {}
        self._waiting: tuple[int, Regime, Order] | None = None
        self._missing: set[Token] = set()
        self._done: dict[int, list[Visit]] = {}
        self._last_step = -1

    def receive(self, token: Token) -> list[Visit]:
        """Takes a token in, and returns the step's visits if it was the last one missing."""
        if token in self._arrived:
            self._traffic.duplicates += 1
            return []
        self._arrived[token] = None
        if len(self._arrived) > 4 * MAX_TOKENS:
            del self._arrived[next(iter(self._arrived))]
        self._missing.discard(token)
        return self._act_if_ready()

    def take_order(self, step: int, regime: Regime, order: Order) -> list[Visit]:
        """Returns the step's visits if every token is here already."""
        if step <= self._last_step:
            return []
        # The step before stays, so that its late duplicates are still known as such.
        self._arrived = {token: None for token in self._arrived if token.visit >= step - 1}
        self._waiting = (step, regime, order)
        self._missing = {Token(token, step) for token in order.expect} - self._arrived.keys()
        return self._act_if_ready()

    def visits_of(self, step: int) -> list[Visit]:
        return self._done.get(step, [])

    def messages(self, visits: list[Visit]) -> Iterator[tuple[str, Token]]:
        """The tokens that these visits send, each with its destination."""
        for visit in visits:
            for move in visit.moves:
                if move.to != self._name and move.dropped_by is None:
                    for _ in range(1 + move.duplicates):
                        yield move.to, Token(move.token, visit.number + 1)

    def _act_if_ready(self) -> list[Visit]:
        if self._waiting is None or self._missing:
            return []
        step, regime, order = self._waiting
        visits = self._node.obey(step, regime, order)
        self._waiting, self._last_step = None, step
        self._done = {step - 1: self.visits_of(step - 1), step: visits}
        for visit in visits:
            for move in visit.moves:
                if move.to == self._name:
                    self._arrived[Token(move.token, step + 1)] = None
        return visits
