"""One run of the stepped model in plain Python, for any policy, handler and fault.

It restates `node_daemon.core.node` and the conductor in one loop, which makes no orders, reports or
messages. A property test holds it to those two.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count
from operator import attrgetter
from typing import Any

import numpy as np

from controller_policies import Arrival, Idle, Regime
from node_daemon.config import Rules
from node_daemon.core.checked_policy import Policies
from node_daemon.core.effects import Effect
from node_daemon.core.moves.guard import Guard
from node_daemon.core.moves.links import Links
from node_daemon.core.moves.neighbours import Moment, Neighbours, Rests
from node_daemon.core.node import Carried, Move, Work, disturb, silent_trap, trap_probability
from node_daemon.core.randomness import (
    PURPOSES,
    Origin,
    Purpose,
    derive,
    mix,
    node_id,
    token_id,
    uniform,
)
from srrw.engines.monitor.rogues import Rogues
from srrw.model.faults.kinds import Flood, Incident, is_silent
from srrw.model.faults.shocks import shock, target_of
from srrw.model.faults.timeline import Timeline
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.code.user_code import nodes_that_idle
from srrw.model.scenario.model import Model
from srrw.results.analysis.suspects import Suspicion
from srrw.results.ledger.deliveries import Sent, SteppedDeliveries
from srrw.results.ledger.steps import NodeCounts, StepTotals, losses_by

STEPS_DRAWN_AT_ONCE = 128
MAX_TOKENS_DRAWN_AHEAD = 4000
"""Each of them holds 8 kB of draws."""

_POSITIONS = (
    PURPOSES * np.arange(STEPS_DRAWN_AT_ONCE) + np.c_[[Purpose.OUTCOME, Purpose.STEP]]
).astype(np.uint64)


class _Node:
    __slots__ = (
        *("age", "choices", "effects", "forks", "last_visited", "name", "neighbours", "policy"),
        *("rests", "rules", "started", "thresholds", "time", "trap", "visits", "work"),
        *("guard", "links", "policies", "silent_trap"),
    )

    def __init__(self, rules: Rules) -> None:
        self.name, self.rules = rules.name, rules
        self.neighbours, self.rests = Neighbours(rules), Rests.of(rules)
        self.links = Links.of(rules)
        self.thresholds, self.choices = self.neighbours.thresholds, self.neighbours.choices
        self.visits = self.forks = self.age = self.time = 0
        self.effects: tuple[Effect, ...] = ()

    def start(self, step: int, work_at: Callable[[str], Work] | None) -> None:
        self.policies, self.work = Policies(self.rules), work_at(self.name) if work_at else None
        self.policy, self.guard = self.policies.under(self.effects), Guard.of(self.rules)
        self.started = self.own_steps(step)
        self.last_visited = self.started - 1

    def own_steps(self, step: int) -> int:
        """Return the step less the node's rests, as `started` and `last_visited` count it."""
        return self.rests.own_steps(step) if self.rests else step

    def suffer(self, effects: tuple[Effect, ...]) -> None:
        self.effects, self.trap = effects, trap_probability(self.rules, effects)
        self.silent_trap, self.policy = silent_trap(effects), self.policies.under(effects)


class _Nodes(dict[str, _Node]):
    """This makes each node when it is first needed, since a large graph has many that never are."""

    def __init__(self, make: Callable[[str], _Node]) -> None:
        self._make = make

    def __missing__(self, name: str) -> _Node:
        return self.setdefault(name, self._make(name))


@dataclass(slots=True)
class _Token:
    id: int
    at: str
    draws: Iterator[tuple[float, float]]
    sender: str | None = None
    note: bytes = b""
    payload: Any = b""


class InterpretedRun:
    def __init__(
        self,
        model: Model,
        spec: RunSpec,
        key: int,
        incidents: Sequence[Incident],
        work_at: Callable[[str], Work] | None = None,
    ) -> None:
        self.duplicates = 0
        """The messages that real nodes would discard."""
        self.carried: list[Carried] = []
        """The measurements and the bytes sent in the latest step."""
        self._model, self._spec, self._key, self._work_at = model, spec, key, work_at
        self._timeline = Timeline(model.graph, incidents, model.rogue_effect)
        self._rogues, self._inventors = Rogues(model, key, self._timeline), list[str]()
        self._nodes, self._confirms = _Nodes(self._new_node), model.confirms
        self._started: dict[str, int] = {}
        self._idlers = {name: node_id(name) for name in nodes_that_idle(model)}
        self._tokens: list[_Token] = []
        self._lost: list[int] = []
        self._lost_on_links = 0
        self._is_sorted = False
        self.suspicion = Suspicion()
        self._deliveries = SteppedDeliveries()
        self._follows_moves = any(
            is_silent(one.fault) or isinstance(one.fault, Flood) for one in incidents
        )
        for incident in incidents:
            self._deliveries.note_fault(incident)
        self._swallowed: list[int] = []
        self._moves: list[Sent] = []

    def steps(self, steps: int) -> Iterator[StepTotals]:
        """Run the steps and yield the totals of each, ending early at an explosion."""
        switch, next_change = self._spec.switch, self._timeline.next_change
        is_guarded = self._model.is_guarded
        for step in range(steps):
            totals, self.carried = StepTotals(step), []
            if step == 0:
                self._begin(totals)
            if step >= next_change:
                self._change_faults(totals)
                next_change = self._timeline.next_change
            elif self._timeline.down:
                self._strand()
            regime = Regime.of(len(self._tokens), *switch) if switch else Regime.IN
            if self._rogues.flooding:
                self._flood(totals)
            if is_guarded:
                self._guard(totals)
            totals.population = totals.visits = len(self._tokens)
            self._visit_all(totals, regime)
            if self._idlers:
                self._idle_all(totals, regime)
            self._close(totals)
            yield totals
            if totals.remaining > self._spec.max_population:
                return

    def payloads(self) -> list[tuple[int, bytes]]:
        return [(token.id, token.payload) for token in self._tokens]

    def positions(self) -> list[str]:
        return [token.at for token in self._tokens]

    def node_counts(self) -> NodeCounts:
        nodes = self._nodes.values()
        return NodeCounts(
            {node.name: node.visits for node in nodes if node.visits},
            {node.name: node.forks for node in nodes if node.forks},
        )

    def _begin(self, totals: StepTotals) -> None:
        totals.initial = self._model.scenario.tokens.initial
        for index in range(totals.initial):
            self._add(token_id(self._key, index, 0, Origin.INITIAL), self._model.start, 0)

    def _change_faults(self, totals: StepTotals) -> None:
        timeline, step = self._timeline, totals.step
        before = timeline.in_force
        change = timeline.advance(step)
        self._started |= dict.fromkeys(change.came_up, step)
        self._idlers |= {name: node_id(name) for name in sorted(self._rogues.follow(change))}
        for name in change.came_up & self._nodes.keys():
            self._nodes[name].start(step, self._work_at)
        for incident in before.keys() ^ timeline.in_force.keys():
            affected = before.get(incident) or timeline.in_force.get(incident, {})
            for name in affected.keys() & self._nodes.keys():
                self._nodes[name].suffer(timeline.effects_at(name))
        self._strand()
        if change.shocks:
            alive = {token.id: token for token in self._tokens}
            up = sorted(set(self._model.graph.names) - timeline.down.keys())
            to = target_of(change.shocks, len(alive), self._spec.max_population)
            shocked = shock(alive, to, up, self._key, step)
            self._tokens, self._is_sorted = [alive[token] for token in shocked.kept], False
            for token, name in shocked.inserted:
                self._add(token, name, step)
            totals.inserted, totals.removed = len(shocked.inserted), len(shocked.removed)

    def _flood(self, totals: StepTotals) -> None:
        for sender, one in self._rogues.invented(totals.step):
            self._add(one.token, sender, totals.step)
            made = self._tokens[-1]
            made.at, made.sender, made.note = one.to, sender, one.note
            self._inventors.append(sender)
        totals.invented = len(self._inventors)
        totals.inserted += totals.invented

    def _guard(self, totals: StepTotals) -> None:
        came, self._tokens = sorted(self._tokens, key=attrgetter("id")), []
        for token in came:
            guard = self._nodes[token.at].guard
            if not (guard and guard.refuses(token.sender, totals.step)):
                self._tokens.append(token)
        totals.refused = len(came) - len(self._tokens)
        totals.removed += totals.refused

    def _strand(self) -> None:
        down = self._timeline.down
        self._lost += [down[token.at] for token in self._tokens if token.at in down]
        self._tokens = [token for token in self._tokens if token.at not in down]

    def _visit_all(self, totals: StepTotals, regime: Regime) -> None:
        """Let every token make its visit, in the order of ids, or node by node with a handler."""
        if self._work_at or not self._is_sorted:
            self._tokens.sort(key=attrgetter("at", "id") if self._work_at else attrgetter("id"))
        nodes, step, visitors = self._nodes, totals.step, self._tokens
        self._tokens, self._is_sorted = [], True
        for token in visitors:
            node = nodes[token.at]
            draw, step_draw = next(token.draws)
            if node.rests and node.rests.at(step):
                token.sender = None
                self._tokens.append(token)
                continue
            node.visits += 1
            if node.last_visited != (now := node.rests.own_steps(step) if node.rests else step):
                node.age, node.time = now - node.last_visited, now - node.started
                node.last_visited = now
            if node.trap is not None:
                if draw < node.trap:
                    self._delete(token, node, totals)
                elif (sent := self._move(token, node, step_draw, step)) and node.work:
                    self._account(token, node.work, step, sent)
                continue
            arrival = Arrival(node.age, node.time, token.id, token.sender, regime, draw, token.note)
            fork, terminate = node.policy.decide(arrival)
            if fork <= draw < fork + terminate:
                totals.terminations += 1
                continue
            token.note = arrival.note
            if node.work:
                token.payload = node.work(token.payload, token.id, step)
            sent = self._move(token, node, step_draw, step)
            if draw < fork:
                sent += self._fork(token, node, totals)
            if node.work:
                self._account(token, node.work, step, sent)

    def _account(self, token: _Token, work: Work, step: int, messages: int) -> None:
        work.account(token.id, step, token.payload, messages)
        self.carried += work.drain()

    def _delete(self, token: _Token, node: _Node, totals: StepTotals) -> None:
        if node.silent_trap:
            node.visits -= 1
            self._swallowed.append(token.id)
            self._lost.append(node.silent_trap.fault)
        else:
            totals.deaths += 1

    def _fork(self, token: _Token, node: _Node, totals: StepTotals) -> int:
        copy = token_id(self._key, token.id, totals.step, Origin.FORK)
        draws = self._draws(copy, totals.step)
        made = _Token(copy, node.name, draws, None, token.note, token.payload)
        self._is_sorted = False
        totals.forks += 1
        node.forks += 1
        return self._move(made, node, next(draws)[1], totals.step)

    def _move(self, token: _Token, node: _Node, draw: float, step: int) -> int:
        """Move the token, and return the number of messages that this takes."""
        token.at = node.choices[bisect_right(node.thresholds, draw)]
        if node.neighbours.can_change:
            moment = Moment(step, self._timeline.down)
            token.at = node.neighbours.destination(self._key, token.id, step, moment)
        if self._confirms and token.at != node.name and self._fails(token, node, step):
            token.at = node.name
        if token.at != node.name:
            token.sender = node.name
            if node.policy.watches_moves and node.trap is None:
                node.policy.sent(token.id, token.at, node.time)
            if node.links and node.links.loses(self._key, token.id, step, token.at, Moment(step)):
                self._lost_on_links += 1
                return 0
            if (node.effects or self._follows_moves) and self._is_dropped(token, node, step):
                return 0
        else:
            token.sender = None
        self._tokens.append(token)
        return token.sender is not None

    def _fails(self, token: _Token, node: _Node, step: int) -> bool:
        move = Move(token.id, token.at)
        for effect in node.effects:
            disturb(move, self._key, step, effect)
        if move.dropped_by is not None or token.at in self._timeline.down:
            return True
        links = node.links
        return bool(links and links.loses(self._key, token.id, step, token.at, Moment(step)))

    def _is_dropped(self, token: _Token, node: _Node, step: int) -> bool:
        move = Move(token.id, token.at)
        if self._follows_moves:
            self._moves.append(Sent(node.name, step, move))
        for effect in node.effects:
            disturb(move, self._key, step, effect)
        if move.dropped_by is None:
            self.duplicates += move.duplicates
            return False
        self._lost.append(move.dropped_by)
        return True

    def _idle_all(self, totals: StepTotals, regime: Regime) -> None:
        step, down = totals.step, self._timeline.down
        for name, identity in self._idlers.items():
            node = self._nodes[name]
            if node.rests and node.rests.at(step):
                continue
            age = node.own_steps(step) - node.last_visited
            first_age = node.policy.first_idle_age
            if first_age is None or age < first_age or node.trap is not None or name in down:
                continue
            draw = uniform(self._key, identity, step, Purpose.CREATE)
            if node.policy.creates(Idle(age, node.own_steps(step) - node.started, regime, draw)):
                self._add(token_id(self._key, identity, step, Origin.FORK), name, step + 1)
                totals.creations += 1
                totals.forks += 1
                node.forks += 1

    def _close(self, totals: StepTotals) -> None:
        start, following = self._model.start, totals.step + 1
        if not self._tokens and self._spec.regenerate and start not in self._timeline.down:
            self._add(token_id(self._key, 0, following, Origin.REGENERATION), start, following)
            totals.regenerations = 1
        if self._lost:
            totals.losses, self._lost = losses_by(self._lost), []
        totals.lost_on_links, self._lost_on_links = self._lost_on_links, 0
        totals.remaining = len(self._tokens)
        if self._follows_moves:
            seen = self._swallowed, self._moves, self._inventors
            self.suspicion.add(self._deliveries.close(totals.step, *seen))
            self._moves, self._swallowed, self._inventors = [], [], []

    def _add(self, token: int, at: str, first_step: int) -> None:
        draws = self._draws(token, first_step)
        work = self._nodes[at].work if self._model.is_durable else None
        payload = work.new_payload(token) if work else self._model.first_payload
        self._tokens.append(_Token(token, at, draws, payload=payload))
        self._is_sorted = False

    def _new_node(self, name: str) -> _Node:
        node = _Node(self._model.rules(name))
        node.start(self._started.get(name, 0), self._work_at)
        node.suffer(self._timeline.effects_at(name))
        return node

    def _draws(self, token: int, first_step: int) -> Iterator[tuple[float, float]]:
        """Yield the draws for a token's outcome and its move at each step from `first_step` on."""
        key = self._key
        if len(self._tokens) >= MAX_TOKENS_DRAWN_AHEAD:
            return (
                (uniform(key, token, at, Purpose.OUTCOME), uniform(key, token, at, Purpose.STEP))
                for at in count(first_step)
            )
        firsts = count(first_step, STEPS_DRAWN_AT_ONCE)
        return chain.from_iterable(_drawn_at_once(mix(key ^ token), first) for first in firsts)


def _drawn_at_once(stream: int, first_step: int) -> Iterator[tuple[float, float]]:
    positions: Any = _POSITIONS + np.uint64(PURPOSES * first_step)  # `derive` works on arrays too.
    words: Any = derive(stream, positions)
    return zip(*((words >> 11) * 2.0**-53).tolist(), strict=True)
