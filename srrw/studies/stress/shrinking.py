"""Shrinking a schedule that breaks a run, until no fault, node or step of it can go."""

from collections.abc import Callable, Iterator, Sequence

from srrw.studies.stress.space import Schedule, Strike

FirstThatBreaks = Callable[[Sequence[Schedule]], Schedule | None]


def shrink(
    schedule: Schedule, steps: int, first_that_breaks: FirstThatBreaks
) -> Iterator[Schedule]:
    """Yield ever smaller schedules that break a run of so many steps too."""
    while smaller := first_that_breaks(list(dict.fromkeys(reductions(schedule, steps)))):
        yield (schedule := smaller)


def reductions(schedule: Schedule, steps: int) -> Iterator[Schedule]:
    """Yield smaller versions of a schedule, the boldest first.

    They include the loss of any one fault, node, edge or step.
    """
    places = range(len(schedule))

    def replaced(index: int, *strikes: Strike) -> Schedule:
        return tuple(sorted((*schedule[:index], *strikes, *schedule[index + 1 :])))

    if len(schedule) > 1:
        yield from ((strike,) for strike in schedule)
        yield from map(replaced, places)
    for index, strike in enumerate(schedule):
        targets = strike.targets
        for count in _halvings(len(targets) - 1):
            for first in range(0, len(targets), count):
                kept = targets[:first] + targets[first + count :]
                yield replaced(index, strike._replace(targets=kept))
    for cut in _halvings(max(strike.steps for strike in schedule) - 1):
        for index, strike in enumerate(schedule):
            if strike.steps > cut:
                shorter = strike._replace(steps=strike.steps - cut)
                yield replaced(index, shorter)
                if strike.at + cut < steps:
                    yield replaced(index, shorter._replace(at=strike.at + cut))


def _halvings(most: int) -> Iterator[int]:
    while most > 0:
        yield most
        most //= 2
