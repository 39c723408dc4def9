"""Which faults strike a run, and when."""

import math
import zlib
from collections.abc import Iterator
from itertools import count, islice
from typing import TypeVar

from msgspec.structs import replace

from node_daemon.core.randomness import Purpose, derive, run_key, uniform
from srrw.errors import InputError
from srrw.faults import kinds
from srrw.faults.kinds import Fault, Incident, Schedule, incident
from srrw.graphs.graph import Graph
from srrw.scenario.schema import Scenario

MAX_INCIDENTS = 100_000

AnyFault = TypeVar("AnyFault", bound=Fault | Schedule)

_NEEDS_FREE_MODE = (kinds.Pause, kinds.Delay, kinds.Clock, kinds.MonitorCrash)


def check_fault(fault: AnyFault, scenario: Scenario, graph: Graph) -> AnyFault:
    """The same fault under the graph's own names, if it means something in this scenario."""
    if fault.at >= scenario.steps:
        raise InputError(
            f"at = {fault.at} is past the run's last step, {scenario.steps - 1}. "
            "Raise steps, or move the fault."
        )
    if isinstance(fault, _NEEDS_FREE_MODE) and scenario.timing.mode != "free":
        raise InputError(
            f"{fault.kind} means nothing in lockstep, where the monitor keeps the time. "
            'Set timing.mode = "free".'
        )
    return replace(fault, **_resolved_names(fault, graph))


def _resolved_names(fault: Fault | Schedule, graph: Graph) -> dict[str, object]:
    if isinstance(fault, kinds.OnNodes | kinds.Churn) and fault.nodes:
        nodes = tuple(dict.fromkeys(map(graph.find, fault.nodes)))
        if isinstance(fault, kinds.Partition) and len(nodes) == len(graph.names):
            raise InputError("a partition of all nodes cuts nothing. Name one side only.")
        return {"nodes": nodes}
    if isinstance(fault, kinds.OnLinks) and fault.edges:
        edges = tuple((graph.find(u), graph.find(v)) for u, v in fault.edges)
        for u, v in edges:
            if not graph.adjacency[graph.index[u], graph.index[v]]:
                raise InputError(f"no edge joins {u!r} and {v!r}. Name an edge of the graph.")
        return {"edges": edges}
    return {}


def incidents(scenario: Scenario, graph: Graph, run: int) -> list[Incident]:
    """All faults of one run, in order of time. Random schedules differ from run to run."""
    numbered: list[tuple[int, Fault]] = []
    spare_numbers = count(len(scenario.faults))
    for index, fault in enumerate(scenario.faults):
        if isinstance(fault, Schedule):
            key = derive(run_key(scenario.seed, run), index)
            drawn = islice(_draw(fault, key, scenario.steps, graph), MAX_INCIDENTS + 1)
            numbered += ((next(spare_numbers), one) for one in drawn)
        else:
            numbered.append((index, fault))
        if len(numbered) > MAX_INCIDENTS:
            raise InputError(
                f"faults.{index}: that makes over {MAX_INCIDENTS:,} faults. Space them out."
            )
    numbered.sort(key=lambda pair: pair[1].at)
    return [incident(number, fault, scenario.slot_ms) for number, fault in numbered]


def _draw(schedule: Schedule, key: int, steps: int, graph: Graph) -> Iterator[Fault]:
    stop = min(steps, schedule.at + (schedule.steps or steps))
    if isinstance(schedule, kinds.Shocks):
        yield from _shocks(schedule, _uniforms(key, 0), stop)
        return
    for node in sorted(kinds.nodes_of(schedule) or graph.names):
        # A stream for each name: a node's fate does not depend on which others churn.
        draws = _uniforms(key, zlib.crc32(node.encode()))
        at = schedule.at
        while (at := at + _geometric(next(draws), schedule.mean_steps_to_failure)) < stop:
            down = _geometric(next(draws), schedule.mean_steps_to_repair)
            yield kinds.Crash(at=at, nodes=(node,), steps=min(down, steps))
            at += down


def _shocks(schedule: kinds.Shocks, draws: Iterator[float], stop: int) -> Iterator[Fault]:
    def gap() -> int:
        return schedule.every_steps or _geometric(next(draws), schedule.mean_steps_between or 1)

    at = schedule.at
    while (at := at + gap()) < stop:
        yield kinds.Shock(at=at, to=schedule.targets[int(next(draws) * len(schedule.targets))])


def _uniforms(key: int, stream: int) -> Iterator[float]:
    return (uniform(key, stream, index, Purpose.SCHEDULE) for index in count())


def _geometric(draw: float, mean: float) -> int:
    """A wait of at least one step, with no memory and the given mean."""
    return 1 if mean == 1 else 1 + int(math.log1p(-draw) / math.log1p(-1 / mean))
