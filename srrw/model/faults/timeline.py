"""Which faults are in force at each step. The conductor and the free-mode scheduler follow it.

1. A fault is in force from its step `at` until the step before its `end`.
2. A node is down while any crash of it is in force, so crashes that overlap or touch are one.
"""

import math
from bisect import insort
from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from node_daemon.core.effects import Effect
from srrw.model.faults import kinds
from srrw.model.faults.effects import RogueEffect, effects_of, no_rogues
from srrw.model.faults.kinds import Incident
from srrw.model.graphs.graph import Graph


class Change(NamedTuple):
    """How a step differs from the one before."""

    started: list[Incident]
    went_down: set[str]
    came_up: set[str]

    @property
    def shocks(self) -> list[kinds.Shock]:
        return [one.fault for one in self.started if isinstance(one.fault, kinds.Shock)]


class Timeline:
    def __init__(
        self, graph: Graph, incidents: Iterable[Incident], of_rogue: RogueEffect = no_rogues
    ) -> None:
        """Start a timeline from `incidents`, which must come in order of time."""
        self.in_force: dict[Incident, Mapping[str, Effect]] = {}
        """Each with its effects, by node."""
        self.down: dict[str, int] = {}
        """For each crashed node, the number of the latest fault that keeps it down."""
        self._graph, self._of_rogue = graph, of_rogue
        self._upcoming = deque(incidents)

    @property
    def next_change(self) -> float:
        """Return the next step at which a fault starts or ends, or infinity if there is none."""
        ends = (incident.end for incident in self.in_force if incident.end is not None)
        return min([self._upcoming[0].fault.at if self._upcoming else math.inf, *ends])

    def add(self, incident: Incident) -> None:
        insort(self._upcoming, incident, key=lambda upcoming: upcoming.fault.at)

    def advance(self, step: int) -> Change:
        started = []
        while self._upcoming and self._upcoming[0].fault.at <= step:
            started.append(self._upcoming.popleft())
        was_down = self.down
        if started or not all(one.active_at(step) for one in self.in_force):
            new = {one: effects_of(one, self._graph, self._of_rogue) for one in started}
            known = self.in_force | new
            self.in_force = {one: effects for one, effects in known.items() if one.active_at(step)}
            self.down = {node: one.number for one in self.in_force for node in one.crashed}
        return Change(started, self.down.keys() - was_down, was_down.keys() - self.down)

    def effects_at(self, node: str) -> tuple[Effect, ...]:
        return tuple(effects[node] for effects in self.in_force.values() if node in effects)
