"""Which faults strike a run, and when."""

import math
import zlib
from collections.abc import Iterator, Sequence
from itertools import count, islice

from node_daemon.core.randomness import PURPOSES, Purpose, derive, mix
from srrw.errors import InputError
from srrw.faults import kinds
from srrw.faults.kinds import Fault, Incident, Schedule, incident
from srrw.graphs.graph import Graph

MAX_INCIDENTS = 100_000


def incidents(
    faults: Sequence[Fault | Schedule], graph: Graph, key: int, steps: int, slot_ms: float | None
) -> list[Incident]:
    """All faults of one run, in order of time. Random schedules are drawn from the run's key."""
    numbered: list[tuple[int, Fault]] = []
    spare_numbers = count(len(faults))
    for index, fault in enumerate(faults):
        if isinstance(fault, Schedule):
            drawn = islice(_draw(fault, derive(key, index), steps, graph), MAX_INCIDENTS + 1)
            numbered += ((next(spare_numbers), one) for one in drawn)
        else:
            numbered.append((index, fault))
        if len(numbered) > MAX_INCIDENTS:
            raise InputError(
                f"faults.{index}: that makes over {MAX_INCIDENTS:,} faults. Space them out."
            )
    numbered.sort(key=lambda pair: pair[1].at)
    return [incident(number, fault, slot_ms) for number, fault in numbered]


def _draw(schedule: Schedule, key: int, steps: int, graph: Graph) -> Iterator[Fault]:
    stop = min(steps, schedule.at + (schedule.steps or steps))
    if isinstance(schedule, kinds.Shocks):
        yield from _shocks(schedule, _uniforms(key, 0), stop)
        return
    for node in sorted(kinds.nodes_of(schedule) or graph.names):
        # A stream for each name, so a node's crashes do not depend on which other nodes churn.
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
    """`uniform(key, stream, index, Purpose.SCHEDULE)` for each index, with half of the hashing."""
    own = mix(key ^ stream)
    return ((derive(own, at) >> 11) * 2.0**-53 for at in count(int(Purpose.SCHEDULE), PURPOSES))


def _geometric(draw: float, mean: float) -> int:
    """A geometric wait of at least one step, with the given mean."""
    return 1 if mean == 1 else 1 + int(math.log1p(-draw) / math.log1p(-1 / mean))
