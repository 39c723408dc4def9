"""The walk of a scenario, with its traps."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from srrw.model.graphs.graph import Indices
from srrw.model.scenario.model import Model
from srrw.model.theory import sampling
from srrw.model.theory.walk import Walk


class WalkWithTraps(Walk):
    """The walk and its traps: all of the theory that does not depend on the policy.

    A trace has no such theory. It gets the uniform walk on all its edges, as a first guess for
    waits and designs, and no certificate shows those numbers.
    """

    def __init__(self, model: Model) -> None:
        graph = model.graph
        losses = graph.losses if graph.loses_tokens else None
        if graph.trace:
            masses = np.ones(len(graph.names))
            graph = replace(
                graph, trace=None, directed=False, masses=masses, keeps_failed_moves=False
            )
        super().__init__(graph, model.scenario.graph.laziness, losses)
        self.model = model
        names, traps = model.graph.names, model.scenario.traps
        self.trap_probabilities = np.array([traps.get(name, 0.0) for name in names])
        self.honest: Indices = np.flatnonzero([name not in traps for name in names])
        """The nodes that are not traps."""
        self.pressure = self.pressure_of(self.trap_probabilities)
        """Λ, the absorption pressure. Without lossy links it is Σ ζ(u) π(u)."""

    @property
    def killers(self) -> str:
        return "traps" if self.losses is None else "traps and links"

    @cached_property
    def death_rate(self) -> float:
        return self.killing_rate(self.trap_probabilities)

    def sample(self, kinds: Indices | None = None) -> sampling.Sample:
        asked = self.model.scenario.corridor.tails
        if asked == "exact" or (asked is None and self.size <= sampling.SAMPLE_ABOVE_NODES):
            return sampling.every_node(self, self.honest)
        return sampling.stratified(
            self, self.honest, np.zeros_like(self.honest) if kinds is None else kinds
        )
