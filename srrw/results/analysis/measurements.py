"""What handlers record, and the bytes that tokens move, step by step in bounded memory."""

import statistics
from collections.abc import Iterable
from typing import NamedTuple

from node_daemon.core.node import Carried

MAX_POINTS = 2000
MAX_CURVES = 256


class Row(NamedTuple):
    """This is one row of `measurements.csv`, which is sorted by these fields."""

    step: int
    node: str
    token: int
    name: str
    value: float


def rows_of(step: int, carried: Iterable[Carried]) -> list[Row]:
    return sorted(
        Row(step, one.node, one.token, name, value)
        for one in carried
        for name, value in one.measured.items()
    )


class Point(NamedTuple):
    """A point of a curve sums up the values of some neighbouring steps."""

    values: int
    step: float
    sent_bytes: float
    """Since the start of the run."""
    mean: float
    """These three are means over the values."""
    lowest: float
    highest: float

    def merged(self, other: "Point") -> "Point":
        values = self.values + other.values
        step, sent_bytes, mean = (
            self.values / values * own + other.values / values * theirs
            for own, theirs in zip(self[1:4], other[1:4], strict=True)
        )
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return Point(values, step, sent_bytes, min(max(lowest, mean), highest), lowest, highest)


class Curve:
    def __init__(self) -> None:
        self.last = 0.0
        """The mean in the last step that had a value."""
        self._points: dict[int, Point] = {}
        self._width = 1

    @property
    def points(self) -> list[Point]:
        return list(self._points.values())

    def add(self, step: int, sent_bytes: int, values: list[float]) -> None:
        lowest, highest = min(values), max(values)
        # The exact mean is slow, and is needed only where floats overflow or lose their digits.
        is_extreme = not 1e-290 < (max(-lowest, highest) or 1) < 1e290
        mean = statistics.mean(values) if is_extreme else sum(one / len(values) for one in values)
        self.last = min(max(lowest, mean), highest)  # Rounding could move that of equal values.
        self._place(Point(len(values), step, sent_bytes, self.last, lowest, highest))
        while len(self._points) > MAX_POINTS:
            points, self._points, self._width = self.points, {}, 2 * self._width
            for point in points:
                self._place(point)

    def _place(self, point: Point) -> None:
        earlier = self._points.get(column := int(point.step) // self._width)
        self._points[column] = earlier.merged(point) if earlier else point


class Curves:
    def __init__(self) -> None:
        self.by_name: dict[str, Curve] = {}
        self._sent_bytes = 0

    @property
    def last(self) -> dict[str, float]:
        return {name: curve.last for name, curve in sorted(self.by_name.items())}

    def add(self, step: int, carried: list[Carried]) -> None:
        """Add a step's measurements to the curves. Steps must come in order, each once.

        A step's values are paired with the bytes that were sent in earlier steps.
        """
        values: dict[str, list[float]] = {}
        for row in rows_of(step, carried):
            values.setdefault(row.name, []).append(row.value)
        for name in sorted(values):
            if name in self.by_name or len(self.by_name) < MAX_CURVES:
                self.by_name.setdefault(name, Curve()).add(step, self._sent_bytes, values[name])
        self._sent_bytes += sum(one.sent_bytes for one in carried)
