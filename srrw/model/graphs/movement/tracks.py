"""Where moving nodes are at each step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from srrw.errors import InputError

MAX_MOVING_NODES = 40_000
MAX_NODE_STEPS = 20_000_000
MAX_WAYPOINTS = 5_000_000
MAX_COORDINATE = 1e12

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Tracks:
    """Each node goes straight from one waypoint to the next.

    It is there from its first to its last. A node with only one stands there all the time.
    """

    waypoints: Mapping[str, Floats]
    """For each node, rows of a step, x, y and perhaps z, in order of time."""

    @cached_property
    def steps(self) -> int:
        return math.floor(max(rows.item(-1, 0) for rows in self.waypoints.values())) + 1

    @property
    def first_places(self) -> dict[str, tuple[float, float]]:
        return {node: (rows.item(0, 1), rows.item(0, 2)) for node, rows in self.waypoints.items()}

    def places(self, count: int | None = None) -> Floats:
        """Return the coordinates by step and node, with NaN where a node is not there."""
        check_extent(len(self.waypoints), self.steps, sum(map(len, self.waypoints.values())))
        axes, steps = (
            next(iter(self.waypoints.values())).shape[1] - 1,
            np.arange(count or self.steps),
        )
        places = np.empty((len(steps), len(self.waypoints), axes))
        for node, rows in enumerate(self.waypoints.values()):
            outside = np.nan if len(rows) > 1 else None
            for axis in range(axes):
                along = rows[:, 1 + axis]
                places[:, node, axis] = np.interp(steps, rows[:, 0], along, outside, outside)
        return places


def check_extent(nodes: float, steps: float, waypoints: float) -> None:
    if nodes > MAX_MOVING_NODES:
        raise InputError(f"at most {MAX_MOVING_NODES:,} nodes can move. Take fewer.")
    if nodes * steps > MAX_NODE_STEPS:
        raise InputError(
            f"{nodes:,} nodes for {steps:,} steps are above the limit of {MAX_NODE_STEPS:,} for "
            "nodes × steps of movement. Lower graph.period, or for a file raise graph.step."
        )
    if waypoints > MAX_WAYPOINTS:
        raise InputError(
            f"the movement has over {MAX_WAYPOINTS:,} waypoints, which is the limit. Make it "
            "shorter, or slower."
        )


def checked(waypoints: Mapping[str, Floats]) -> Tracks:
    """Return the tracks, or raise if a node's waypoints are not numbers in order of time."""
    if not waypoints:
        raise InputError("it has no positions. Check that it is the right file.")
    for node, rows in waypoints.items():
        is_sound = (np.abs(rows) <= MAX_COORDINATE).all() and rows[0, 0] >= 0
        if not is_sound or (np.diff(rows[:, 0]) < 0).any():
            raise InputError(
                f"the positions of {node!r:.40} need finite numbers, and times that rise from 0 or "
                "later. Mend them."
            )
    return Tracks(waypoints)
