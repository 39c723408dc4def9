"""Which runs a certificate uses. A user's runs count from 0, and never get as far as these."""

import math
from collections.abc import Iterator

_SPAN = 1 << 40
PILOT_RUNS, BOUNDING_RUNS, EXTINCTION_RUNS, PLACEMENT_RUNS = (
    range(n * _SPAN, (n + 1) * _SPAN) for n in (1, 2, 3, 4)
)

BATCH_TOKEN_STEPS = 5e7
"""This bounds the memory for paths, and the time between two reports of progress."""


def batches(runs: range, run_cost: float, budget: float = math.inf) -> Iterator[range]:
    """Split runs into batches that each cost little, since one is lost if the budget ends in it."""
    size = max(2, 2 * int(min(BATCH_TOKEN_STEPS, budget / 40) / 2 / run_cost))
    return (runs[first : first + size] for first in range(0, len(runs), size))
