"""Signs that a file was misread, whatever its format."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from srrw.errors import InputError, some
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.graph import Graph

_BLANKS = ("NULL", "null", "None", "NaN", "nan", "N/A", "#N/A", "-")
NEARLY_ALL = 0.9
FEWEST_NODES = 6
"""In a smaller graph, neither leaves nor unshared names say anything."""


def check_reading(draft: Draft, graph: Graph, format_: str, *, is_vouched: bool) -> list[str]:
    """Refuse a reading that is very likely wrong, and return notes on one that may be.

    The user vouches for a reading by naming its format or its columns.
    """
    notes = []
    option = f'graph.format = "{format_}"'
    if draft.nodes and draft.edges.index and draft.nodes.keys().isdisjoint(draft.edges.index):
        if not is_vouched:
            raise InputError(
                f"its edges name none of its nodes: they have {some(list(draft.edges.index), 3)}, "
                f"and the nodes are {some(list(draft.nodes), 3)}. Make them agree, or set "
                f"{option} to read it as it is."
            )
    elif signs := list(_odd_shapes(draft, graph)):
        is_in_crumbs = 2 * np.bincount(graph.component_of).max() <= len(graph.names)
        if len(signs) == 2 and is_in_crumbs and not is_vouched:
            raise InputError(
                f"{' and '.join(signs)}, so this may be a list of nodes and not of edges. Set "
                f"graph.columns or graph.delimiter, or {option} to read it as it is."
            )
        if not is_vouched:
            notes.append(f"{' and '.join(signs)}; check that this is the graph that you mean")
    if blanks := [name for name in _BLANKS if name in graph.index]:
        notes.append(f"took {blanks[0]!r} for a node; if it stands for none, remove those edges")
    negative = [name for name in ("-1", "-2", "-9", "-99", "-999", "-9999") if name in graph.index]
    if negative and sum(map(str.isdecimal, graph.names)) == len(graph.names) - len(negative):
        notes.append(
            f"{' and '.join(negative)} may be placeholders, not nodes; "
            f"graph.ignore_nodes = [{', '.join(negative)}] leaves them out"
        )
    return [*notes, *_near_names(graph)]


def _odd_shapes(draft: Draft, graph: Graph) -> Iterator[str]:
    size = len(graph.names)
    if size < FEWEST_NODES:
        return
    leaves = int((np.bincount(graph.ends.ravel()) == 1).sum())
    shares_none = draft.end_columns is not None and not draft.edges.has_shared_names
    if leaves >= (0.5 if shares_none else NEARLY_ALL) * size:
        yield f"{leaves:,} of the {size:,} nodes are leaves"
    if shares_none:
        yield "the two ends share no names"


def _near_names(graph: Graph) -> Iterator[str]:
    joined = "\n".join(graph.names) + "\n"
    if joined.isascii() and joined == joined.lower() and not re.search(r"[ .]\n|(^|\n) ", joined):
        return
    first: dict[str, str] = {}
    pairs = []
    for name in graph.names:
        plain = unicodedata.normalize("NFKC", name).casefold().strip().removesuffix(".")
        if first.setdefault(plain, name) != name:
            pairs.append((first[plain], name))
    if pairs:
        more = f", as do {len(pairs) - 1:,} more pairs" * (len(pairs) > 1)
        yield (
            f"the two names {pairs[0][0]!r} and {pairs[0][1]!r} differ only in case, width or a "
            f"final full stop{more}; they were kept apart"
        )
