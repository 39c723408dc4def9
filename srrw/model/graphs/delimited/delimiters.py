"""Choosing a table's delimiter: a wrong one gives names that occur nowhere else."""

import json
import re
from collections import Counter
from itertools import combinations
from typing import NamedTuple

from srrw.errors import InputError
from srrw.model.graphs.delimited.splitting import is_comment, split_at, split_at_spaces
from srrw.model.graphs.tables.columns import Values
from srrw.model.graphs.tables.headers import MAX_TITLE_LINES, names_ends
from srrw.model.graphs.tables.table import Rows
from srrw.model.graphs.text import Block

MOST_COLUMNS_COMPARED = 20
MOST_LINES = 3000

_NUMBERS = re.compile(r"\s*[-+.\deE]++\s+[-+.\deE]++(\s+[-+.,\deE]++)*+\s*")
_DECIMAL_COMMAS_ONLY = re.compile(r"\s*[^\s,;|]++ +[^\s,;|]++( +[-+]?\d++(,\d++)?)++\s*")


class _Trial(NamedTuple):
    delimiter: str
    width: int
    evenness: float
    """The share of rows that have that many cells. The first row breaks ties."""
    has_header: bool
    """Whether the first row, as wide as the others, has titles for two ends."""
    sharing: float
    """For the two columns where it is highest, the share of their names that are in both."""
    like_forms: tuple[str, ...]
    """Those that two columns have. A star's two ends share nothing else."""

    @property
    def is_even(self) -> bool:
        return self.evenness > 0.9


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that best divides the lines. A space stands for any white space."""
    lines = [line for line in lines if line.strip(" \t\xa0,;") and not is_comment(line)]
    lines = lines[:MOST_LINES]
    body = [line.partition(" # ")[0] for line in lines]
    body = body[min(MAX_TITLE_LINES, len(body) // 2) :]
    if all(_NUMBERS.fullmatch(line) for line in body) and "\t\t" not in "".join(body):
        return " "
    if lines[0].startswith("\t") and not any(line.startswith("\t") for line in lines[1:]):
        return "\t"  # The first cell of a header is empty.
    if all(_DECIMAL_COMMAS_ONLY.fullmatch(line) for line in body):
        return " "
    # Names hold spaces more often than commas, and commas more often than the others.
    trials = [trial for one in "\t;|, " if (trial := _try(one, body, lines))]
    trials = [trial for trial in trials if trial.has_header] or trials
    if len(trials) < 2:
        return trials[0].delimiter if trials else " "
    best = max(trial.sharing * trial.evenness for trial in trials)
    sharing = [one for one in trials if best and one.sharing * one.evenness >= best / 3]
    alike = [one for one in trials if one.like_forms and one.is_even]
    spaced = [one for one in alike if " " in "".join(one.like_forms)]
    if spaced and (spaced[0].sharing or spaced[0].delimiter != ","):
        return spaced[0].delimiter
    first = trials[0]
    if not sharing and first.is_even and (first.width == 2 or first.delimiter != "," or not alike):
        return first.delimiter
    chosen, *others = dict.fromkeys([*spaced, *sharing] if sharing else alike or trials)
    rivals = [one for one in others if one.evenness >= chosen.evenness and one[1:] != chosen[1:]]
    if rivals and not chosen.sharing and (chosen.width > 2 or sharing):
        offers = (f"graph.delimiter = {json.dumps(one.delimiter)}" for one in (chosen, *rivals))
        raise InputError(f"nothing settles what divides its columns. Set {' or '.join(offers)}.")
    return chosen.delimiter


def _try(delimiter: str, body: list[str], lines: list[str]) -> _Trial | None:
    try:
        below_title, rows = (_split(delimiter, one) for one in (body, lines))
    except InputError:
        return None
    widths = Counter(map(len, below_title.cells))
    some_lack_tabs = delimiter == "\t" and any(
        len(row) == 1 and " " in row[0] for row in below_title.cells
    )
    if some_lack_tabs and all(len(line.split()) > 1 for line in body):
        return None  # The file mixes tabs and spaces, so it is split at any white space.
    if widths.total() - widths[1] <= (0.9 if some_lack_tabs else 0.5) * widths.total():
        return None
    width, count = widths.most_common(1)[0]
    positions = range(min(max(width, 2), MOST_COLUMNS_COMPARED))
    columns = [Values(below_title.column(at)[-20:], {}) for at in positions]
    forms = Counter(column.form for column in columns)
    varying = dict.fromkeys(column.form for column in columns if len(column.names) > 1)
    return _Trial(
        delimiter,
        width,
        (count + 0.01 * (len(rows.cells[0]) == width)) / widths.total(),
        len(rows.cells[0]) == width and names_ends(rows.cells),
        max(_sharing(*pair) for pair in combinations(map(rows.column, positions), 2)),
        tuple(form for form in varying if forms[form] > 1),
    )


def _split(delimiter: str, lines: list[str]) -> Rows:
    blocks = [Block(1, "\n".join(lines))]
    return (
        next(split_at_spaces(blocks)) if delimiter == " " else next(split_at(delimiter, blocks))[0]
    )


def _sharing(one: list[str], other: list[str]) -> float:
    """Return the share of names that are in both columns, a sign that they are an edge's ends.

    A word that is the same in both columns of a row, such as `Site`, is no evidence.
    """
    pairs = [pair for pair in zip(one, other, strict=True) if pair[0] != pair[1] and all(pair)]
    firsts, seconds = ({pair[end] for pair in pairs} for end in (0, 1))
    return len(firsts & seconds) / max(1, len(firsts | seconds)) * len(pairs) / len(one)
