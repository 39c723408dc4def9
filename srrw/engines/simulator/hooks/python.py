"""A plain class in the kernel. Python makes only the policy's own calls, a step at a time."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from controller_policies import Arrival, Idle, Regime
from controller_policies.controller import MAX_NOTE_BYTES
from node_daemon.core.checked_policy import MAX_TOTAL, CheckedPolicy
from node_daemon.core.moves.links import Links
from node_daemon.core.moves.neighbours import Moment, Neighbours
from node_daemon.core.randomness import Origin, token_id
from srrw.engines.simulator.compiled import hooked
from srrw.engines.simulator.compiled.hooked import AT_TRAP, DRAW, FIRST_ANSWER, SECOND_ANSWER
from srrw.engines.simulator.compiled.state import NOTE, SENDER, UP, State
from srrw.model.scenario.model import Model

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * hooked.HOOK_ARGUMENTS)
_REGIMES = list(Regime)


class PythonHook:
    def __init__(self, model: Model, state: State) -> None:
        self._model, self._state = model, state
        self._names = [model.graph.names[node] for node in model.graph.by_name]
        self._senders = [None, *self._names]
        self._floats = state.calls.view(np.float64)
        self._policies: dict[int, CheckedPolicy] = {}
        self._deciders: dict[int, Callable[[Arrival], Any]] = {}
        self._notes: dict[int, bytes] = {}
        self._moves: dict[int, Neighbours] = {}
        self._links: dict[int, Links | None] = {}
        """These two are for each node whose policy has `sent`."""
        self._key = self._step = 0
        self._error: BaseException | None = None
        self._callback = _CALLBACK(self._answer)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def raise_if_failed(self) -> None:
        if self._error:
            raise self._error

    def _answer(self, what: int, count: int, step: int, regime: int, key: int, *arrays: int) -> int:
        try:
            self._step, self._key = step, key % 2**64
            if what == hooked.VISITS:
                self._visit(count, _REGIMES[regime])
            elif what == hooked.IDLE:
                self._idle(count, _REGIMES[regime])
            elif count == hooked.ALL_NODES:
                self._policies, self._deciders, self._notes = {}, {}, {}
            else:
                self._policies.pop(count, None)
                self._deciders.pop(count, None)
        except BaseException as error:  # None can pass through compiled code.
            self._error = error
            return 1
        return 0

    def _visit(self, count: int, regime: Regime) -> None:
        deciders, notes = self._deciders, self._live_notes()
        nodes, ages, times = self._state.calls[:DRAW, :count].tolist()
        ids, senders = self._state.tokens[:NOTE:SENDER, :count].tolist()
        draws, names = self._floats[DRAW, :count].tolist(), self._senders
        visits = zip(nodes, ages, times, ids, senders, draws, strict=True)
        for column, (node, age, time, token, sender, draw) in enumerate(visits):
            if node == AT_TRAP:
                continue
            had = notes.get(token, b"")
            arrival = Arrival(age, time, token, names[sender], regime, draw, had)
            decide = deciders.get(node) or self._start(node).controller.decide
            try:
                odds = decide(arrival)
            except Exception as error:
                raise self._policies[node].raised(time, error) from error
            try:
                fork, terminate = odds
                passes = fork >= 0.0 and terminate >= 0.0 and fork + terminate <= draw
            except (TypeError, ValueError):
                raise self._policies[node].bad_odds(time, odds) from None
            if (note := arrival.note) is not had:
                if not isinstance(note, bytes) or len(note) > MAX_NOTE_BYTES:
                    raise self._policies[node].bad_note(time)
                notes[token] = note
            if not passes or self._moves:
                self._finish(column, node, token, time, (fork, terminate), note)

    def _finish(
        self, column: int, node: int, token: int, time: int, odds: tuple[float, float], note: bytes
    ) -> None:
        """Finish a visit that may be more than a pass: check its odds, and fork or end the token.

        A policy that watches moves is told of each one.
        """
        (fork, terminate), draw, policy = (
            odds,
            self._floats.item(DRAW, column),
            self._policies[node],
        )
        if not (fork >= 0 and terminate >= 0 and fork + terminate <= MAX_TOTAL):
            raise policy.bad_odds(time, odds)
        going_on = [token]
        if draw < fork:
            self._floats[FIRST_ANSWER, column] = 1
            going_on.append(token_id(self._key, token, self._step, Origin.FORK))
            self._notes[going_on[1]] = note
        elif draw < fork + terminate:
            self._floats[SECOND_ANSWER, column], going_on = 1, []
        for one in going_on if policy.watches_moves else ():
            moment = Moment(self._step, self._down())
            to = self._moves[node].destination(self._key, one, self._step, moment)
            if to != self._names[node] and not self._is_turned_back(node, one, to, moment):
                policy.sent(one, to, time)

    def _is_turned_back(self, node: int, token: int, to: str, moment: Moment) -> bool:
        """Say whether a confirmed move fails. A run with link faults goes to the reference."""
        if not self._model.confirms:
            return False
        links = self._links[node]
        is_lost = links and links.loses(self._key, token, self._step, to, moment)
        return bool(is_lost) or to in moment.absent

    def _down(self) -> set[str]:
        if not (self._model.watches_neighbours and self._state.progress["down"][0]):
            return set()
        return {self._names[node] for node in np.flatnonzero(self._state.health["down_by"] != UP)}

    def _idle(self, count: int, regime: Regime) -> None:
        asked, draws = (
            self._state.calls[:DRAW, :count].tolist(),
            self._floats[DRAW, :count].tolist(),
        )
        self._floats[FIRST_ANSWER, :count] = [
            (self._policies.get(node) or self._start(node)).creates(Idle(age, time, regime, draw))
            for node, age, time, draw in zip(*asked, draws, strict=True)
        ]

    def _live_notes(self) -> dict[int, bytes]:
        """Return the tokens' notes, first dropping those of ended tokens if they have piled up."""
        if len(self._notes) > 2 * (live := int(self._state.live[0])) + 100:
            ids = self._state.tokens[0, :live].tolist()
            self._notes = {token: self._notes[token] for token in ids if token in self._notes}
        return self._notes

    def _start(self, node: int) -> CheckedPolicy:
        rules = self._model.rules(self._names[node])
        policy = self._policies[node] = CheckedPolicy(rules)
        self._deciders[node] = policy.controller.decide
        if policy.watches_moves:
            self._moves[node], self._links[node] = Neighbours(rules), Links.of(rules)
        return policy
