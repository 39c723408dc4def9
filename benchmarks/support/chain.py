"""The exact Markov chain of the stepped model on a tiny graph. It shares no code with the engines.

A state is the number of tokens at each node, and which nodes were visited in the step before. That
is all there is to know of the ages if the policy tells apart only age 1 and older.
"""

import functools
import itertools

import numpy as np
from scipy import signal, sparse

from controller_policies import Regime


class Chain:
    def __init__(self, model, switch=None, cap=12, regenerate=True):
        """Above `cap` tokens a run is lost: it counts neither as inside nor as extinct."""
        self._model, self._switch, self._cap = model, switch, cap
        self._size = size = len(model.graph.names)
        counts = [one for one in itertools.product(range(cap + 1), repeat=size) if sum(one) <= cap]
        self._counts = np.array(counts)
        visited = list(itertools.product((False, True), repeat=size))
        self.populations = np.tile(self._counts.sum(axis=1), len(visited))
        at_start = tuple(int(name == model.start) for name in model.graph.names)
        rows = []
        for before, now in itertools.product(visited, counts):
            regime = Regime.of(sum(now), *switch) if switch else Regime.IN
            row = self._offspring(now, before, regime)[tuple(self._counts.T)]
            if regenerate:
                row[counts.index(at_start)], row[0] = row[counts.index(at_start)] + row[0], 0
            offset = len(counts) * visited.index(tuple(count > 0 for count in now))
            columns = offset + np.arange(len(counts))
            rows.append(sparse.csr_array((row, columns, [0, len(row)]), (1, len(self.populations))))
        self._step = sparse.vstack(rows).T.tocsr()
        self._step.eliminate_zeros()
        initial = tuple(model.scenario.tokens.initial * one for one in at_start)
        self._start = np.zeros(len(self.populations))
        self._start[len(counts) * (len(visited) - 1) + counts.index(initial)] = 1

    def laws(self, steps):
        """The law of the population at steps 0 to `steps`."""
        state, laws = self._start, []
        for _ in range(steps + 1):
            laws.append(np.bincount(self.populations, state))
            state = self._step @ state
        return np.array(laws)

    def share_and_mean(self, corridor, warmup, steps):
        law = self.laws(steps)[warmup:steps].mean(axis=0)
        return law[corridor[0] : corridor[1] + 1].sum(), law @ np.arange(len(law))

    @functools.cache  # noqa: B019
    def _offspring(self, counts, visited, regime):
        """The joint law of next step's counts: a convolution over the tokens."""
        if not any(counts):
            nobody = np.zeros((self._cap + 1,) * self._size)
            nobody[(0,) * self._size] = 1
            return nobody
        node = next(index for index, count in enumerate(counts) if count)
        rest = self._offspring(
            (*counts[:node], counts[node] - 1, *counts[node + 1 :]), visited, regime
        )
        own = self._one_token(node, 1 if visited[node] else 2, regime)
        joint = np.zeros_like(rest)
        for shift in zip(*own.nonzero(), strict=True):
            target = tuple(slice(by, None) for by in shift)
            joint[target] += own[shift] * rest[tuple(slice(self._cap + 1 - by) for by in shift)]
        return joint

    @functools.cache  # noqa: B019
    def _one_token(self, node, age, regime):
        graph, scenario = self._model.graph, self._model.scenario
        name, laziness = graph.names[node], scenario.graph.laziness
        fork, end = self._model.policy_of(name).odds(age, regime)
        if name in scenario.traps:
            fork, end = 0, scenario.traps[name]
        weights = graph.adjacency.toarray()[node]
        chances = (1 - laziness) * weights / weights.sum() + laziness * np.eye(self._size)[node]
        move = np.zeros((2,) * self._size)
        move[tuple(np.eye(self._size, dtype=int))] = chances
        law = fork * signal.convolve(move, move, method="direct")
        law[(slice(2),) * self._size] += (1 - fork - end) * move
        law[(0,) * self._size] += end
        return law
