"""From the cells that a source gives its edges to the profile of one quantity.

1. A pair of columns has the way from a row's source to its target, and the way back.
2. A single column serves both ways, unless another row has the way back for the same step.
3. Rows for the same way and step give their mean. A way with no value at all is perfect.
4. A plain number has the unit of its column's title, if that has one.
"""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from srrw.errors import InputError, counted, some
from srrw.model.graphs.edges import Batch
from srrw.model.graphs.graph import MAX_NODES, Floats, Indices
from srrw.model.graphs.links.keys import QUANTITIES
from srrw.model.graphs.links.profile import Profile
from srrw.model.graphs.numbers import NumberReader, is_blank
from srrw.model.graphs.walks.trace import MAX_PERIOD

_WITH_UNIT = re.compile(r"(.*[\d.,])\s*([^\d\s.,][^\d]*)")
_TITLE_UNIT = re.compile(r"(?:.*[\s_])?(?:.*[(\[](?:in )?(.+)[)\]]|(\S+))")

_BLANK, _MIRRORED, _OWN = range(3)
"""Of the values for one way and step, only those of the highest rank count."""


class LinkRows:
    def __init__(self, key: str, numbers: NumberReader) -> None:
        self._key, self._quantity, self._numbers = key, QUANTITIES[key], numbers
        self._parts: list[tuple[Indices, Floats, Floats, Indices]] = []
        self._notes: dict[str, object] = {}
        self._titles: Sequence[str] = ()

    def add(
        self, batch: Batch, titles: Sequence[str], ends: Indices, times: Floats, mutual: Indices
    ) -> None:
        """Add a batch, of which the rows in `mutual` lead both ways. A time of NaN skips a row."""
        self._titles, has_way_back = titles, np.zeros(len(ends), bool)
        has_way_back[mutual] = True
        read = [self._read(batch, title, times) for title in titles]
        for side, (rows, when, values) in enumerate((read[0], read[-1])):
            kept = ~np.isnan(when) & (has_way_back[rows] | (side == 0))
            arcs = ends[rows[kept], side] * MAX_NODES + ends[rows[kept], 1 - side]
            is_missing = np.isnan(values[kept])
            ranks = np.where(is_missing, _BLANK, _OWN if side < len(titles) else _MIRRORED)
            values = np.where(is_missing, self._quantity.perfect, values[kept])
            self._parts.append((arcs, when[kept], values, ranks))

    def finish(
        self, ends: Indices, in_steps: Callable[[Floats], Indices], *, directed: bool
    ) -> tuple[Profile, list[str]]:
        """Return the profile of these distinct edges, in which a quality is a loss, and notes."""
        sides = 1 if directed else 2
        wanted = (ends * MAX_NODES + ends[:, ::-1])[:, :sides]
        keys, times, values, ranks = map(np.concatenate, zip(*self._parts, strict=True))
        # An edge that only goes down has no row.
        if (bare := np.setdiff1d(wanted, keys)).size:
            keys, times = np.r_[keys, bare], np.r_[times, np.full(len(bare), times.min())]
            values = np.r_[values, np.full(len(bare), self._quantity.perfect)]
            ranks = np.r_[ranks, np.full(len(bare), _BLANK)]
        known, order = np.isin(keys, wanted), np.argsort(wanted, axis=None)
        arcs = order[np.searchsorted(wanted.ravel()[order], keys[known])]
        pieces, piece_of = np.unique(
            arcs * (2 * MAX_PERIOD) + in_steps(times[known]), return_inverse=True
        )
        best = np.full(len(pieces), _BLANK)
        np.maximum.at(best, piece_of, ranks[known])
        counts = ranks[known] == best[piece_of]
        rows = np.bincount(piece_of[counts])
        means = np.bincount(piece_of[counts], values[known][counts]) / rows
        arcs, starts = np.divmod(pieces, 2 * MAX_PERIOD)
        is_first = np.r_[True, arcs[1:] != arcs[:-1]]
        means = 1 - means if self._key == "quality" else means
        blank = len(np.unique(arcs[best == _BLANK] // sides))
        notes = self._notes | {
            f"{counted(blank, 'edge')} with no value in {some(self._titles)}: links.{self._key} "
            "takes them for perfect": blank,
            f"links.{self._key} is the mean where a link has several values": (
                rows[best > _BLANK] > 1
            ).any(),
        }
        profile = Profile.of_pieces(is_first, starts, means, sides)
        return profile, [note for note, applies in notes.items() if applies]

    def _read(self, batch: Batch, title: str, times: Floats) -> tuple[Indices, Floats, Floats]:
        """Return a row, a time and a value for each cell, or each of its [step, value] pairs."""
        rows, when, cells = [], [], []
        for row, (cell, time) in enumerate(zip(batch.column(title), times.tolist(), strict=True)):
            for step, one in cell if _is_by_step(cell) else [(time, cell)]:  # type: ignore[attr-defined]
                rows.append(row)
                when.append(step)
                cells.append(one)
        usual = self._factor_of_title(title)
        texts, factors = zip(*(self._split(cell, usual) for cell in cells), strict=True)
        values = self._numbers.read(texts) * factors
        values[[isinstance(cell, float) and cell == math.inf for cell in cells]] = math.inf
        is_fit = (values >= self._quantity.low) & (values <= self._quantity.high)
        for at in np.flatnonzero(~is_fit).tolist():
            if not is_blank(cells[at]):
                self._refuse(batch.about(rows[at]), title, cells[at], math.isnan(factors[at]))
        return np.array(rows), np.array(when, float), values

    def _split(self, cell: object, usual: float) -> tuple[object, float]:
        """Return a cell's number and the factor of its unit, which is NaN if that does not fit."""
        found = isinstance(cell, str) and _WITH_UNIT.fullmatch(cell[:100].strip())
        return (found[1], self._factor(found[2])) if found else (cell, usual)

    def _factor(self, unit: str) -> float:
        is_in_bytes = re.fullmatch(r"(?i:[kmgt]?)B(ps|/s)", unit)
        return self._quantity.units.get(unit.casefold(), math.nan) * (8 if is_in_bytes else 1)

    def _factor_of_title(self, title: str) -> float:
        bracketed, last = (
            found.groups() if (found := _TITLE_UNIT.fullmatch(title[:200])) else ("", "")
        )
        if math.isnan(factor := self._factor(unit := bracketed or last or "")):
            is_foreign = bracketed and any(
                unit.casefold() in one.units for one in QUANTITIES.values()
            )
            return math.nan if is_foreign else 1.0
        self._notes[f"took the plain numbers in {title!r} to be in {unit}"] = factor != 1
        return factor

    def _refuse(self, edge: str, title: str, cell: object, has_other_unit: bool) -> None:
        low, high, units = self._quantity[1:]
        fix = f"a number from {low:g}" + (f" to {high:,.0f}" if high < math.inf else " up")
        if has_other_unit:
            fix = f"no unit, or one of {some(list(units), 7)}"
        raise InputError(f"{edge} has {cell!r:.40} in {title!r}. links.{self._key} needs {fix}.")


def _is_by_step(cell: object) -> bool:
    return (
        isinstance(cell, list)
        and bool(cell)
        and all(isinstance(pair, list) and len(pair) == 2 for pair in cell)
        and all(type(step) is int and 0 <= step < MAX_PERIOD for step, _ in cell)
    )
