"""The steps of a simulated run as arrays. One by one, they take far longer to read than to make."""

from array import array

import numpy as np

from srrw.model.fields import MAX_POPULATION
from srrw.results.analysis.blocks import Block, Wholes
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog.records import COLUMNS, Totals


def as_block(records: list[Totals]) -> Block | None:
    """Join consecutive records into a block. Return None if they hold what no simulator writes."""
    columns = [array("q") for _ in COLUMNS]
    rare: dict[int, StepTotals] = {}
    for record in records:
        try:
            for column, name in zip(columns, COLUMNS, strict=True):
                column.fromlist(record.column(name))
        except OverflowError:
            return None
        steps = range(record.step, record.step + len(record.population))
        if not all(one.step in steps and _is_plain(one) for one in record.rare):
            return None
        rare |= {one.step: one for one in record.rare}
    population, forks, deaths, terminations, remaining, lost = table = np.array(columns, np.int64)
    if not table.size or table.min() < 0 or table.max() > 4 * MAX_POPULATION:
        return None
    return Block(records[0].step, population, forks, deaths, terminations, remaining, lost, rare)


def _is_plain(totals: StepTotals) -> bool:
    is_stepped = totals.known and not totals.hops and not totals.paced
    return is_stepped and 0 <= totals.regenerations <= 1


def csv_rows(first: int, population: Wholes) -> str:
    """Return a CSV line `step,population` for each step.

    The digits are laid out in a table, whose blanks are then dropped.
    """
    steps = np.arange(first, first + len(population))
    columns: list[Wholes | int] = [*_digits(steps), ord(","), *_digits(population), ord("\n")]
    table = np.empty((len(steps), len(columns)), np.uint8)
    for place, column in enumerate(columns):
        table[:, place] = column
    return table.tobytes().replace(b"\0", b"").decode("ascii")


def _digits(numbers: Wholes) -> list[Wholes]:
    """Return the numbers' digits as character codes, one array a place, the highest place first.

    The places before a number's first digit hold 0.
    """
    left = numbers.astype(np.min_scalar_type(numbers.max()))
    places: list[Wholes] = []
    while not places or left.any():
        higher = left // 10
        digits = (left - 10 * higher).astype(np.uint8) + ord("0")
        places.insert(0, digits * (left > 0) if places else digits)
        left = higher
    return places
