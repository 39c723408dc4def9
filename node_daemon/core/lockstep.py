"""A node in lockstep, without I/O: it acts when it has its order and every token named in it.

Any message may come twice, and tokens may come before their order. The node keeps what it sent in
its last two steps, so the monitor can repeat a stalled step without changing the result.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from controller_policies import Idle, Regime
from node_daemon.config import Rules
from node_daemon.core.messages import MAX_TOKENS, Order, Traffic
from node_daemon.core.moves.neighbours import Moment
from node_daemon.core.node import Node, Outcome, Visit, Walker, Work, silent_trap
from node_daemon.core.randomness import Purpose, node_id, uniform

Handled = list[tuple[Visit, list[Walker]]]
"""Visits, each with the tokens that leave it, one for each of its moves."""


class Answer(NamedTuple):
    """What a node has to say of a step, besides its visits."""

    step: int
    refused: tuple[int, ...] = ()
    creates: bool | None = None
    """None unless its order asked."""
    is_silent: bool = False
    """Whether it has left out some visits, as a silent trap."""


class SteppedNode:
    """This is a node of the stepped model, which keeps its own time and age.

    Its time counts the steps since it started, without those in which it rested. Its age is its
    time less that of its last visit, which is at first −1.
    """

    def __init__(self, rules: Rules, run: int = 0, work: Work | None = None) -> None:
        self._node = Node(rules, run, work)
        self._started, self._last_visited = 0, -1
        self.refused: tuple[int, ...] = ()
        """The tokens that its guard has refused in the latest step."""

    def obey(
        self, step: int, regime: Regime, order: Order, arrived: Mapping[int, Walker]
    ) -> Handled:
        if order.started != self._started:
            self._node.restart()
            self._started, self._last_visited = order.started, -1
        walkers = [arrived[token] for token in order.expect]
        if order.create:
            walkers += (self._node.new_walker(token, step) for token in order.create)
        walkers.sort()  # A policy with state must not see the order of arrival.
        if guard := self._node.guard:
            self.refused = tuple(one.token for one in walkers if guard.refuses(one.sender, step))
            walkers = [one for one in walkers if one.token not in self.refused]
        if not walkers or self._node.is_resting(step):
            return list(map(self._node.keep_waiting, walkers))
        time, moment = self._time(step), Moment(step, order.absent)
        age, self._last_visited = time - self._last_visited, time
        made = [self._node.visit(one, age, time, regime, order.effects, moment) for one in walkers]
        if order.effects and silent_trap(order.effects):
            return [(visit, on) for visit, on in made if visit.outcome is not Outcome.DEATH]
        return made

    def invented(self, step: int, order: Order) -> Iterator[tuple[str, Walker]]:
        """Yield the tokens that the order has it invent, each with its destination."""
        for one in order.invent:
            walker = self._node.new_walker(one.token, step)
            yield one.to, walker._replace(sender=self._node.name, note=one.note)

    def creates(self, step: int, regime: Regime, order: Order) -> bool:
        """Say whether the node creates a token at an idle order. Call `obey` first."""
        draw = uniform(self._node.key, node_id(self._node.name), step, Purpose.CREATE)
        idle = Idle(self._time(step) - self._last_visited, self._time(step), regime, draw)
        return not self._node.is_resting(step) and self._node.creates(idle, order.effects)

    def _time(self, step: int) -> int:
        if rests := self._node.rests:
            return rests.own_steps(step) - rests.own_steps(self._started)
        return step - self._started


class LockstepNode:
    def __init__(self, rules: Rules, traffic: Traffic, work: Work | None = None) -> None:
        self._name = rules.name
        self._node = SteppedNode(rules, work=work)
        self._traffic, self._work = traffic, work
        self._arrived: dict[tuple[int, int], Walker] = {}
        self._waiting: tuple[int, Regime, Order] | None = None
        self._missing: set[tuple[int, int]] = set()
        self._done: dict[int, Handled] = {}
        self.answer = Answer(-1)
        """Of the latest step that it has finished."""
        self.invented = self._node.invented

    def receive(self, walker: Walker) -> Handled:
        """Take a token in, and return the step's visits if it was the last one missing."""
        key = walker.token, walker.number
        if key in self._arrived:
            self._traffic.duplicates += 1
            return []
        self._arrived[key] = walker
        if len(self._arrived) > 4 * MAX_TOKENS:
            del self._arrived[next(iter(self._arrived))]
        self._missing.discard(key)
        return self._act_if_ready()

    def take_order(self, step: int, regime: Regime, order: Order) -> Handled:
        """Take a step's order, and return the step's visits if every token is here already."""
        if step <= self.answer.step:
            return []
        # Keep the previous step's tokens, so that late duplicates of them are still recognised.
        self._arrived = {key: walker for key, walker in self._arrived.items() if key[1] >= step - 1}
        self._waiting = (step, regime, order)
        self._missing = {(token, step) for token in order.expect} - self._arrived.keys()
        return self._act_if_ready()

    def handled_at(self, step: int) -> Handled:
        return self._done.get(step, [])

    def release_payloads(self, before_step: int) -> None:
        """Free the payloads from before this step, since no earlier step will be repeated.

        Otherwise a node that has no more visits would hold them for ever.
        """
        self._done = {step: handled for step, handled in self._done.items() if step >= before_step}
        for key, walker in self._arrived.items():
            if walker.number <= before_step:
                self._arrived[key] = walker._replace(payload=b"")

    def keep_payloads(self, *, is_durable: bool) -> None:
        """Save the payloads of the tokens that left in the last steps.

        Each is named by its token's id and the number of its next visit.
        """
        if self._work:
            visits = (visit for handled in self._done.values() for visit in handled)
            for walker in (one for _, leaving in visits for one in leaving):
                self._work.keep(f"{walker.token}-{walker.number}", walker.payload)
            if is_durable:  # The monitor may have planned a token here for the next step.
                self._work.keep(
                    f"new-{node_id(self._name)}", self._work.new_payload(0), replaces=True
                )

    def messages(self, handled: Handled) -> Iterator[tuple[str, Walker]]:
        """Yield the tokens that these visits send, each with its destination."""
        for visit, leaving in handled:
            for index, move in enumerate(visit.moves):
                if move.to != self._name and move.dropped_by is None:
                    yield from [(move.to, leaving[index])] * (1 + move.duplicates)

    def _act_if_ready(self) -> Handled:
        if self._waiting is None or self._missing:
            return []
        step, regime, order = self._waiting
        handled = self._node.obey(
            step, regime, order, {t: self._arrived[t, step] for t in order.expect}
        )
        creates = self._node.creates(step, regime, order) if order.idle else None
        told = len(handled) + len(refused := self._node.refused)
        self.answer = Answer(step, refused, creates, told < len(order.expect) + len(order.create))
        self._waiting = None
        self._done = {step - 1: self.handled_at(step - 1), step: handled}
        for _, leaving in handled:
            for one in leaving:
                if one.sender is None:
                    self._arrived[one.token, one.number] = one
        return handled
