"""The crashes of a churn schedule. Many runs can have millions, so all nodes draw at once."""

import math
import zlib

import numpy as np
from numpy.typing import NDArray

from node_daemon.core.randomness import GOLDEN, MULTIPLIERS, PURPOSES, Purpose
from srrw.model.faults.kinds import Churn, Crash

Words = NDArray[np.uint64]
Wholes = NDArray[np.int64]


def crashes(churn: Churn, names: list[str], key: int, steps: int, most: int) -> list[Crash]:
    """Draw the crashes of a churn schedule, sorted by node and then by time.

    It gives up once there are more than `most`.
    """
    stop = min(steps, churn.at + (churn.steps or steps))
    usual = (stop - churn.at) / (churn.mean_steps_to_failure + churn.mean_steps_to_repair)
    # A stream for each name, so a node's crashes do not depend on which other nodes churn.
    streams = _mix(np.array([key ^ zlib.crc32(name.encode()) for name in names], np.uint64))
    nodes, up_since = np.arange(len(names)), np.full(len(names), churn.at)
    found, drawn = np.empty((3, 0), np.int64), 0
    while nodes.size and found.shape[1] <= most:
        count = max(1, min(math.ceil(2 * usual), most // nodes.size))
        draws = _uniforms(streams[nodes], np.arange(2 * drawn, 2 * (drawn := drawn + count)))
        up = _geometric(draws[:, 0::2], churn.mean_steps_to_failure)
        down = _geometric(draws[:, 1::2], churn.mean_steps_to_repair)
        repaired = up_since[:, None] + np.cumsum(up + down, axis=1)
        rows, columns = np.nonzero((failed := repaired - down) < stop)
        new = nodes[rows], failed[rows, columns], np.minimum(down[rows, columns], steps)
        found = np.hstack([found, new])
        goes_on = failed[:, -1] < stop
        nodes, up_since = nodes[goes_on], repaired[goes_on, -1]
    alone = [(name,) for name in names]
    return [
        Crash(at=at, steps=length, nodes=alone[node], name=churn.name)
        for node, at, length in zip(*found[:, np.lexsort(found[1::-1])].tolist(), strict=True)
    ]


def _uniforms(streams: Words, indices: Wholes) -> NDArray[np.float64]:
    """Return `uniform(key, stream, index, Purpose.SCHEDULE)` with a row for each stream."""
    positions = (indices * PURPOSES + Purpose.SCHEDULE + 1).astype(np.uint64)
    return (_mix(streams[:, None] + positions * GOLDEN) >> 11) * 2.0**-53


def _mix(words: Words) -> Words:
    for shift, multiplier in zip((30, 27), MULTIPLIERS, strict=True):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(multiplier)
    return words ^ (words >> np.uint64(31))


def _geometric(draws: NDArray[np.float64], mean: float) -> Wholes:
    """Turn uniform draws into geometric waits of at least one step, with the given mean.

    numpy's logarithm is not used, as it varies with the CPU.
    """
    if mean == 1:
        return np.ones(draws.shape, np.int64)
    logs = np.fromiter(map(math.log1p, (-draws).ravel().tolist()), float, draws.size)
    return 1 + np.array(logs / math.log1p(-1 / mean), np.int64).reshape(draws.shape)
