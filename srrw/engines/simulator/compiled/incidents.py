"""Incidents as the arrays that the compiled step reads."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from srrw.engines.simulator.compiled import faults
from srrw.engines.simulator.compiled.faults import INCIDENT, NEVER, Faults
from srrw.model.faults import kinds
from srrw.model.faults.kinds import Incident
from srrw.model.graphs.graph import Graph

_KINDS = {
    kinds.Shock: faults.SHOCK,
    kinds.Crash: faults.CRASH,
    kinds.Trap: faults.TRAP,
    kinds.Partition: faults.PARTITION,
    kinds.Drop: faults.DROPS,
    kinds.Duplicate: faults.DUPLICATES,
}
_GIVEN = 8
"""The number of fields that describe an incident, at the start of `INCIDENT`."""


def no_faults() -> Faults:
    return _arrays([], [], [0])


class FaultArrays:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def of(self, runs: Sequence[list[Incident]]) -> Faults:
        """Return the incidents of these runs as arrays, one run after the other."""
        given: list[int] = []
        members: list[int] = []
        rank_of = self._rank.__getitem__ if any(runs) else int
        for incidents in runs:
            group_ends = _group_ends(incidents)
            for one in incidents:
                fault, first, value = one.fault, len(members), 0
                if type(fault) is kinds.Crash and len(fault.nodes) == 1:  # As all are in churn.
                    members.append(rank_of(fault.nodes[0]))
                else:
                    members += self._members(fault)
                    value = _value(fault)
                end = NEVER if one.end is None else one.end
                is_by = type(fault) is kinds.Shock and fault.level is None
                kind = faults.SHOCK_BY if is_by else _KINDS[type(fault)]
                given += one.number, kind, fault.at, end, value, first, len(members)
                given.append(group_ends.pop(fault.name, -1) if fault.name else end)
        return _arrays(given, members, [*map(len, runs)])

    @cached_property
    def _rank(self) -> dict[str | int, int]:
        return {self._graph.names[node]: rank for rank, node in enumerate(self._graph.by_name)}

    def _members(self, fault: kinds.Fault) -> list[int]:
        """Return the fault's nodes, or the directions of its edges, as sorted numbers."""
        if isinstance(fault, kinds.OnNodes):
            return sorted(self._rank[name] for name in fault.nodes)
        arcs = fault.arcs if isinstance(fault, kinds.OnLinks) else []
        return sorted(self._rank[u] * len(self._rank) + self._rank[v] for u, v in arcs)


def _group_ends(incidents: list[Incident]) -> dict[str, int]:
    ends: dict[str, int] = {}
    for one in incidents:
        if name := one.fault.name:
            ends[name] = max(ends.get(name, 0), NEVER if one.end is None else one.end)
    return ends


def _value(fault: kinds.Fault) -> int:
    if isinstance(fault, kinds.Trap | kinds.Drop | kinds.Duplicate):
        return int(np.float64(fault.probability).view(np.int64))
    if isinstance(fault, kinds.Partition):
        return int(fault.one_way is True)
    return fault.to or fault.by or 0 if isinstance(fault, kinds.Shock) else 0


def _arrays(given: list[int], members: list[int], lengths: list[int]) -> Faults:
    table = np.full((sum(lengths), INCIDENT.itemsize // 8), -1, np.int64)
    table[:, :_GIVEN] = np.array(given, np.int64).reshape(-1, _GIVEN)
    incidents = table.view(INCIDENT)[:, 0]
    incidents["lost"] = 0
    run_starts = np.repeat(np.cumsum([0, *lengths])[:-1], lengths)
    incidents["ending"] = np.lexsort((incidents["end"], run_starts)) - run_starts
    return Faults(incidents, np.array(members, np.int64))
