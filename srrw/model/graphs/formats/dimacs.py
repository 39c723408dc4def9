"""DIMACS: a line `p KIND NODES EDGES`, and then `e U V`, `a U V WEIGHT` or, from PACE, `U V`."""

import re

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.graph import check_size
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.text import Text

_PROBLEM = re.compile(r"(?i)p\s+\w+\s+([0-9]{1,18})\s+([0-9]{1,18})\b")


def parse(text: Text, options: ReadOptions) -> Draft:
    draft = Draft(options)
    lines = (one for one in text.lines() if one[1][0] not in "cC%#")
    number, line = next(lines, (1, ""))
    if not (problem := _PROBLEM.match(line)):
        raise InputError(f"line {number}: DIMACS starts with a line like `p edge 8 12`. Add it.")
    size, declared = map(int, problem.groups())
    check_size(size, declared)
    for node in range(1, size + 1):
        draft.add_node(node)
    for number, line in lines:
        words = line.lower().split()
        kind = "e" if words[0].isdecimal() else words.pop(0)
        if kind not in ("a", "e"):
            continue
        if len(words) < 2 or words[0] not in draft.nodes or words[1] not in draft.nodes:
            raise InputError(f"line {number}: an edge needs two nodes from 1 to {size}. Fix it.")
        draft.directed = draft.directed or kind == "a" or None
        draft.add_edge(words[0], words[1], {"value": (*words, 1)[2]}, number)
    draft.flush()
    # Public files count an edge once or twice, however often they list it.
    if (listed := draft.edges.listed) not in (declared, 2 * declared, declared / 2):
        raise InputError(
            f"line {number}: it declares {declared:,} edges, and has {listed:,}. "
            "Check that it is whole, or correct the count."
        )
    return draft
