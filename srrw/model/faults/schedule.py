"""Which faults strike a run, and when."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice

from node_daemon.core.randomness import Purpose, derive, uniform
from srrw.errors import InputError
from srrw.model.faults import kinds
from srrw.model.faults.churn import crashes
from srrw.model.faults.kinds import Fault, Incident, Schedule, incident
from srrw.model.faults.series import MAX_STRUCK_NODES, series
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.hosts import Hosts

MAX_INCIDENTS = 100_000


def incidents(
    faults: Sequence[Fault | Schedule],
    graph: Graph,
    key: int,
    steps: int,
    slot_ms: float | None,
    hosts: Hosts | None = None,
) -> list[Incident]:
    """Return all faults of a run in order of time, drawing random schedules from the run's key."""
    numbered: list[tuple[int, Fault]] = []
    spare_number = sum(not getattr(fault, "injected", None) for fault in faults)
    own_numbers = count()
    for fault in faults:
        index = getattr(fault, "injected", None) or next(own_numbers)
        if isinstance(fault, Schedule) or fault.series_keys:
            drawn = list(_draw(fault, index, derive(key, index), steps, graph))
            numbered += enumerate(drawn, spare_number)
            spare_number += len(drawn)
        else:
            numbered.append((index, fault))
        if len(numbered) > MAX_INCIDENTS:
            raise InputError(
                f"faults.{index}: that makes over {MAX_INCIDENTS:,} faults. Space them out."
            )
    if len(dict(numbered)) < len(numbered):
        raise InputError("faults: two have one number as `injected`. Leave it out of one.")
    numbered.sort(key=lambda pair: pair[1].at)
    struck, nodes = [], 0
    for number, fault in numbered:
        struck.append(incident(number, fault, slot_ms, hosts))
        if (nodes := nodes + len(struck[-1].nodes)) > MAX_STRUCK_NODES:
            raise InputError(
                f"faults: their hosts have over {MAX_STRUCK_NODES:,} nodes in all. Lower times."
            )
    return struck


def _draw(
    schedule: Fault | Schedule, index: int, key: int, steps: int, graph: Graph
) -> Iterable[Fault]:
    """Draw the faults of a schedule or a series, and stop soon after `MAX_INCIDENTS`."""
    if not isinstance(schedule, Schedule):
        return islice(series(schedule, index, graph, key, steps), MAX_INCIDENTS + 1)
    if isinstance(schedule, kinds.Churn):
        names = sorted(kinds.nodes_of(schedule) or graph.names)
        return crashes(schedule, names, key, steps, MAX_INCIDENTS)
    draws = (uniform(key, 0, index, Purpose.SCHEDULE) for index in count())
    stop = min(steps, schedule.at + (schedule.steps or steps))
    return islice(_shocks(schedule, draws, stop), MAX_INCIDENTS + 1)


def _shocks(schedule: kinds.Shocks, draws: Iterator[float], stop: int) -> Iterator[Fault]:
    def gap() -> int:
        return schedule.every_steps or _geometric(next(draws), schedule.mean_steps_between or 1)

    at = schedule.at
    while (at := at + gap()) < stop:
        to = schedule.targets[int(next(draws) * len(schedule.targets))]
        yield kinds.Shock(at=at, to=to, name=schedule.name)


def _geometric(draw: float, mean: float) -> int:
    """Turn a uniform draw into a geometric wait of at least one step, with the given mean."""
    return 1 if mean == 1 else 1 + int(math.log1p(-draw) / math.log1p(-1 / mean))
