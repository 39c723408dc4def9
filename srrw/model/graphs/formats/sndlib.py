"""SNDlib's native format. Its demands look like links, and are left out."""

import re

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.text import Text

_LINK_VALUES = ("capacity", "capacity_cost", "routing_cost", "setup_cost")
_SECTION = re.compile(r"(?i)(meta|nodes|links|demands|admissible_paths)\s*\(")


def parse(text: Text, options: ReadOptions) -> Draft:
    draft, section, number = Draft(options, directed=False), "", 0
    for number, whole_line in text.lines():
        line = whole_line.partition("#")[0].strip()
        words = re.findall(r"[^\s()]+", line)
        if opened := _SECTION.fullmatch(line):
            section = opened[1].lower()
        elif line == ")":
            section = ""
        elif words and section == "nodes":
            draft.add_node(words[0], dict(zip("xy", words[1:], strict=False)))
        elif words and section == "links":
            if len(words) < 3:
                raise InputError(f"line {number}: a link needs an id and two nodes. Fix it.")
            values = dict(zip(_LINK_VALUES, words[3:], strict=False))
            draft.add_edge(words[1], words[2], values, number)
    if section in ("nodes", "links"):
        raise InputError(f"line {number}: it ends among its {section}. Check that it is whole.")
    return draft
