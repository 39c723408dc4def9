"""The random waypoint model (Johnson and Maltz, 1996), from its steady state."""

import math
import random
from typing import Annotated

import numpy as np
from msgspec import Meta

from srrw.model.fields import TWO, Steps, TomlTable
from srrw.model.graphs.movement.tracks import MAX_COORDINATE, Floats, Tracks, check_extent

NAME = "random_waypoint"
DEFAULT_PERIODS = (1000, 10_000)
"""By default the movement is as long as the run, within these bounds."""

FIRST_LEGS = 50
"""A node starts at a random moment of so many legs. From a standing start the nodes would go on
gathering in the middle, and slowing down, for long (Yoon, Liu and Noble, 2003)."""

_MEAN_LEG = 0.52
"""As a share of the side."""

Length = Annotated[float, Meta(ge=1e-9, le=MAX_COORDINATE)]
Speed = Annotated[float, Meta(ge=0, le=10**12)]
Pause = Annotated[float, Meta(ge=0, le=1e9)]


class RandomWaypoint(TomlTable, frozen=True, kw_only=True):
    n: Annotated[int, Meta(ge=2)]
    side: Length
    speed: Speed | Annotated[tuple[Speed, ...], TWO]
    pause: Pause | Annotated[tuple[Pause, ...], TWO] = 0.0
    period: Steps
    seed: int = 1

    def __post_init__(self) -> None:
        if min(_pair(self.speed)) < 1e-9:
            raise ValueError("speed must be above 0, or in the long run all nodes stand still")

    def tracks(self) -> Tracks:
        leg_steps = _MEAN_LEG * self.side / max(_pair(self.speed)) + min(_pair(self.pause))
        check_extent(self.n, self.period, self.n * self.period / leg_steps)
        return Tracks({str(node): self._track(node) for node in range(self.n)})

    def _track(self, node: int) -> Floats:
        dice = random.Random(f"{self.seed} {node}")
        rows = [(0.0, self.side * dice.random(), self.side * dice.random())]

        def add_leg() -> None:
            time, x, y = rows[-1]
            to_x, to_y = self.side * dice.random(), self.side * dice.random()
            way = math.sqrt((to_x - x) * (to_x - x) + (to_y - y) * (to_y - y))
            rows.append((time := time + way / dice.uniform(*_pair(self.speed)), to_x, to_y))
            if pause := dice.uniform(*_pair(self.pause)):
                rows.append((time + pause, to_x, to_y))

        for _ in range(FIRST_LEGS):
            add_leg()
        start = rows[-1][0] * dice.random()
        while rows[-1][0] <= start + self.period:
            add_leg()
        times, *axes = np.array(rows).T
        times, last = times - start, self.period - 1
        kept = np.unique(np.r_[0, times[(times > 0) & (times < last)], last])
        return np.column_stack([kept, *(np.interp(kept, times, axis) for axis in axes)])


def _pair(value: float | tuple[float, ...]) -> tuple[float, float]:
    return (value[0], value[1]) if isinstance(value, tuple) else (value, value)
