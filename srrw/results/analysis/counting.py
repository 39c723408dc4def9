"""What one step adds to a run's totals.

`Tally` calls these functions on its structs, and the kernel compiles them for numpy records with
the same fields. So they keep to what numba can compile, and import nothing.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Sequence

    from srrw.results.analysis.counts import Counts, Moments
    from srrw.results.ledger.steps import StepTotals

AUTOMATIC = -1
"""The warm-up of a scenario that gives none."""


def add_events(counts: "Counts", step: "StepTotals") -> None:
    counts.steps += 1
    counts.token_steps += step.visits
    counts.initial += step.initial
    counts.forks += step.forks
    counts.creations += step.creations
    counts.regenerations += step.regenerations
    counts.inserted += step.inserted
    counts.invented += step.invented
    counts.copies += step.copies
    counts.deaths += step.deaths
    counts.terminations += step.terminations
    counts.removed += step.removed
    counts.refused += step.refused
    counts.lost_on_links += step.lost_on_links
    counts.lost += step.lost_on_links
    counts.final_population = step.remaining


def ends_warmup(step: int, is_inside: bool, warmup: int, steps: int) -> bool:
    """Say whether the warm-up is over at this step.

    An automatic warm-up ends at the first step inside the corridor, or at half of the run.
    """
    if warmup == AUTOMATIC:
        return is_inside or step >= steps // 2
    return step >= warmup


def add_warm_step(
    counts: "Counts", population: int, is_inside: bool, is_recovering: bool, has_limit: bool
) -> None:
    """Count one step after the warm-up.

    The steps of a recovery are left out of `counted` only if its length has a limit.
    """
    counts.warm_token_steps += population
    if not (is_recovering and has_limit):
        counts.counted += 1
        counts.inside += is_inside


def steps_stayed(ring: "Sequence[int]", start: int, window: int, low: int, high: int) -> int:
    """Count the steps from `start` before over a third of them were outside, up to `window`.

    If they are fewer than that, the population stays from none of them, nor from the next.
    """
    spare = 0
    for steps in range(window):
        spare += 1 if low <= ring[(start + steps) % len(ring)] <= high else -2
        if spare < 0:
            return steps
    return window


def add_value(moments: "Moments", value: int) -> None:
    moments.count += 1
    moments.total += value
    moments.squares += value * value
