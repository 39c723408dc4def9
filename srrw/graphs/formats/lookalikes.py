"""Tables that look like a plain edge list, but would give the wrong graph if read as one."""

import re
from collections.abc import Sequence

from srrw.errors import InputError
from srrw.graphs.formats.delimited import SAMPLE_LINES, Rows
from srrw.graphs.numbers import is_number

_ARROW = re.compile(r"<?[-=–—]+>?|[→↔]")
_WHOLE = re.compile(r"\d{1,18}")
_MOST_RELATIONS = 10


def has_arrows(rows: Rows) -> bool:
    """True for `a -> b`. Cytoscape's `a binds b` is refused, as it may be an edge with a label."""
    sample = rows.cells[:SAMPLE_LINES]
    if not sample or any(len(row) < 3 for row in sample):
        return False
    firsts, middles, thirds = ({row[at] for row in sample} for at in range(3))
    if all(map(_ARROW.fullmatch, middles)):
        return True
    if len(middles) > _MOST_RELATIONS or middles & firsts or any(map(is_number, middles - {""})):
        return False
    one_word_between_names = len(middles) == 1 < len(thirds) and not any(map(is_number, thirds))
    if any(middles) and (firsts & thirds or one_word_between_names):
        raise InputError(
            f"line {rows.lines[0]}: {sample[0][1]!r} could be a node, or a word between two nodes. "
            "Set graph.columns to [1, 2] or [1, 3]."
        )
    return False


def check_count_line(rows: Rows) -> None:
    """Some files start with their numbers of nodes and of edges."""
    first = rows.cells[0]
    if len(first) != 2 or not first[0].isdecimal() or first[1] != str(len(rows.cells) - 1):
        return
    names = {name for row in rows.cells[1:] for name in row[:2]}
    if first[0] != str(len(names)):
        return
    doubt = f"line {rows.lines[0]} could be an edge, or the numbers of nodes and edges"
    if not names.issuperset(first):
        raise InputError(f"{doubt}. Set graph.header to false or true.")
    rows.notes.append(f"{doubt}; to skip it, set graph.header = true")


def refuse_tuples(rows: Rows) -> None:
    cells = [row[0] for row in rows.cells[:SAMPLE_LINES]]
    if cells and all(re.fullmatch(r"[(\[][^)\]]*", cell) for cell in cells):
        raise InputError(
            f"line {rows.lines[0]}: {cells[0]!r} looks like part of a tuple. "
            "Remove the brackets, or put names that hold them in quotes."
        )


def without_float_marks(names: Sequence[str], others: Sequence[str], rows: Rows) -> Sequence[str]:
    """pandas writes whole numbers as 1.0 in a column that once had an empty cell."""
    if not names or not all(name[-2:] == ".0" and _WHOLE.fullmatch(name[:-2]) for name in names):
        return names
    if not all(map(_WHOLE.fullmatch, others)):
        return names
    rows.notes.append(f"took names such as {names[0]} for {names[0][:-2]}, as in the other column")
    return [name[:-2] for name in names]
