"""The population of runs whose policy is in Python, with no fault but a first shock.

A certificate needs nothing else of a run, so this makes no orders, reports or ledger. It restates
the step of `node_daemon.core.node`, and a test holds it to the reference simulator.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from controller_policies import Arrival, Regime
from node_daemon.config import Rules
from node_daemon.core.checked_policy import CheckedPolicy
from node_daemon.core.node import step_thresholds
from node_daemon.core.randomness import PURPOSES, Origin, Purpose, derive, mix, token_id
from srrw.faults.shocks import shock
from srrw.plan.run_spec import RunSpec
from srrw.scenario.model import Model

_STEPS_DRAWN_AT_ONCE = 128
_POSITIONS = (
    PURPOSES * np.arange(_STEPS_DRAWN_AT_ONCE) + np.c_[[Purpose.OUTCOME, Purpose.STEP]]
).astype(np.uint64)


class StepCounts(NamedTuple):
    population: int
    forks: int
    regenerations: int
    remaining: int


class _Node:
    __slots__ = ("age", "destinations", "last_visited", "name", "policy", "thresholds", "trap")

    def __init__(self, rules: Rules) -> None:
        self.name, self.trap = rules.name, rules.trap_probability
        self.policy = CheckedPolicy(rules)
        self.thresholds = step_thresholds(rules)
        self.destinations = [rules.name, *(name for name, _ in rules.neighbours)]
        self.age, self.last_visited = 0, -1


@dataclass(slots=True)
class _Token:
    id: int
    at: str
    draws: Iterator[tuple[float, float]]
    sender: str | None = None
    note: bytes = b""


class InterpretedRun:
    def __init__(self, model: Model, spec: RunSpec, key: int, spread_tokens: int | None) -> None:
        self._model, self._spec, self._key = model, spec, key
        self._nodes: dict[str, _Node] = {}
        self._tokens = self._first_tokens(spread_tokens)

    def steps(self, count: int) -> Iterator[StepCounts]:
        """It ends early at an explosion."""
        for step in range(count):
            population = len(self._tokens)
            forks = self._visit_all(step)
            if regenerates := not self._tokens and self._spec.regenerate:
                token = token_id(self._key, 0, step + 1, Origin.REGENERATION)
                self._tokens = [self._token(token, self._model.start, step + 1)]
            yield StepCounts(population, forks, regenerates, len(self._tokens))
            if len(self._tokens) > self._spec.max_population:
                return

    def _first_tokens(self, spread_tokens: int | None) -> list[_Token]:
        model, key = self._model, self._key
        initial = range(model.scenario.tokens.initial)
        places = {token_id(key, index, 0, Origin.INITIAL): model.start for index in initial}
        if spread_tokens is not None:
            shocked = shock(places, spread_tokens, sorted(model.graph.names), key, 0)
            places.update(shocked.inserted)
            for token in shocked.removed:
                del places[token]
        return [self._token(token, places[token], 0) for token in sorted(places)]

    def _visit_all(self, step: int) -> int:
        """Tokens visit in the order of their ids. Returns the number of forks."""
        nodes, switch, going_on, forks = self._nodes, self._spec.switch, [], 0
        regime = Regime.of(len(self._tokens), *switch) if switch else Regime.IN
        for token in self._tokens:
            node = nodes.get(token.at) or nodes.setdefault(token.at, self._node(token.at))
            if node.last_visited != step:
                node.age, node.last_visited = step - node.last_visited, step
            draw, step_draw = next(token.draws)
            if node.trap is None:
                arrival = Arrival(node.age, step, token.id, token.sender, regime, draw, token.note)
                fork, ending = node.policy.decide(arrival)
                token.note = arrival.note
            else:
                fork, ending = 0.0, node.trap
            if fork <= draw < fork + ending:
                continue
            going_on.append(_moved(token, node, step_draw, step))
            if draw < fork:
                copy = self._token(
                    token_id(self._key, token.id, step, Origin.FORK), node.name, step
                )
                copy.note = token.note
                going_on.append(_moved(copy, node, next(copy.draws)[1], step))
                forks += 1
        self._tokens = sorted(going_on, key=attrgetter("id")) if forks else going_on
        return forks

    def _node(self, name: str) -> _Node:
        return _Node(self._model.rules(name))

    def _token(self, token: int, at: str, step: int) -> _Token:
        return _Token(token, at, _draws(mix(self._key ^ token), step))


def _moved(token: _Token, node: _Node, draw: float, step: int) -> _Token:
    choice = bisect_right(node.thresholds, draw)
    token.at, token.sender = node.destinations[choice], node.name if choice else None
    if choice and node.trap is None:
        node.policy.sent(token.id, token.at, step)
    return token


def _draws(stream: int, step: int) -> Iterator[tuple[float, float]]:
    """For each step from `step` on, the draws for a token's outcome and for its move."""
    while True:
        positions: Any = _POSITIONS + np.uint64(PURPOSES * step)  # `derive` works on arrays too.
        words: Any = derive(stream, positions)
        yield from zip(*((words >> 11) * 2.0**-53).tolist(), strict=True)
        step += _STEPS_DRAWN_AT_ONCE
