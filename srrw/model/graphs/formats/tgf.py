"""The Trivial Graph Format: a line for each node, a `#`, and a line for each edge."""

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.text import Text


def fits(text: Text) -> bool:
    """Say whether the text looks like TGF.

    An edge list may have an empty comment too, but the edges below it name new nodes.
    """
    above, has_mark, below = text.head.partition("\n#\n")
    if not has_mark or above.lstrip().startswith("#"):
        return False
    ids = [line.split()[0] for line in above.split("\n") if line.strip()]
    edges = [line.split()[:2] for line in below.split("\n")[:-1] if line.strip()]
    labels = {word for line in above.split("\n") for word in line.split()[1:2]}
    return (
        len(known := set(ids)) == len(ids)
        and bool(edges)
        and all(map(known.issuperset, edges))
        and known.isdisjoint(labels)
    )


def parse(text: Text, options: ReadOptions) -> Draft:
    draft, has_edges_now = Draft(options), False
    for number, line in text.lines():
        if line == "#":
            has_edges_now = True
        elif not has_edges_now:
            name, *label = line.split(maxsplit=1)
            draft.add_node(name, {"label": "".join(label)})
        elif len(words := line.split(maxsplit=2)) < 2:
            raise InputError(f"line {number}: an edge needs two nodes. Check that it is whole.")
        else:
            draft.add_edge(words[0], words[1], {"value": "".join(words[2:])}, number)
    if not has_edges_now:
        raise InputError("TGF needs a line with # between its nodes and its edges. Add it.")
    return draft
