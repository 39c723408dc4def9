"""A population path of any length, reduced to a bounded number of columns."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING

from srrw.results.ledger.steps import StepTotals

if TYPE_CHECKING:
    from srrw.results.analysis.blocks import Wholes


@dataclass
class Column:
    lowest: int
    highest: int
    total: int
    steps: int

    def merged(self, other: "Column | None") -> "Column":
        if other is None:
            return self
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return Column(lowest, highest, self.total + other.total, self.steps + other.steps)


class DownsampledPath:
    """Keeps the range and the mean of each column, so that no dip or spike is averaged away."""

    def __init__(self, most_columns: int = 2000) -> None:
        self.columns: list[Column | None] = []
        """None where the population is unknown."""
        self.steps_per_column = 1
        self.first_step = 0
        self.steps = 0
        self._most = most_columns

    def add(self, step: StepTotals) -> None:
        self._make_room(step.step, 1)
        if self.steps % self.steps_per_column == 0:
            self.columns.append(None)
        self.steps += 1
        if step.known:
            population = step.population
            self.columns[-1] = Column(population, population, population, 1).merged(
                self.columns[-1]
            )

    def add_all(self, first: int, populations: "Wholes") -> None:
        import numpy as np  # A monitor does without it.

        self._make_room(first, len(populations))
        size = self.steps_per_column
        filling = -self.steps % size
        starts = sorted({0, *range(filling, len(populations), size)})
        reduced = (one.reduceat(populations, starts) for one in (np.minimum, np.maximum, np.add))
        lengths = np.diff([*starts, len(populations)])
        columns = list(map(Column, *(one.tolist() for one in (*reduced, lengths))))
        if filling:
            columns[0] = columns[0].merged(self.columns.pop())
        self.columns += columns
        self.steps += len(populations)

    def _make_room(self, first: int, steps: int) -> None:
        if not self.steps:
            self.first_step = first
        while self.steps + steps > self._most * self.steps_per_column:
            self.columns = [
                left.merged(right) if left else right
                for left, right in zip_longest(self.columns[::2], self.columns[1::2])
            ]
            self.steps_per_column *= 2

    def regrouped(self, count: int) -> list[Column | None]:
        groups: list[Column | None] = [None] * min(count, len(self.columns))
        for index, column in enumerate(self.columns):
            if column:
                at = index * len(groups) // len(self.columns)
                groups[at] = column.merged(groups[at])
        return groups
