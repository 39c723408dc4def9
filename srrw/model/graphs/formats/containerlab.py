"""containerlab's topology files, by PyYAML."""

from typing import Any

import yaml

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.text import Text

MAX_CHARACTERS = 8 << 20

_OUTSIDE = ("host", "macvlan", "mgmt-net")


def parse(text: Text, options: ReadOptions) -> Draft:
    try:
        # The base loader builds only text, lists and mappings: `007` and `no` stay names.
        document = yaml.load(text.whole("YAML", MAX_CHARACTERS), yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or "a forbidden character"
        raise InputError(
            f"line {mark.line + 1 if mark else 1}: this is not valid YAML ({cause}). Fix it."
        ) from None
    topology = document.get("topology") if isinstance(document, dict) else None
    if not isinstance(topology, dict) or not isinstance(topology.get("nodes"), dict):
        raise InputError(
            "this YAML is not a containerlab file. It needs `topology`, with `nodes` and `links`."
        )
    draft, outside = Draft(options, directed=False), 0
    for name, values in topology["nodes"].items():
        draft.add_node(name, _plain(values))
    links = topology.get("links") or []
    for index, link in enumerate(links, start=1):
        ends = _ends(link, index)
        if len(ends) == 2 and all(end in topology["nodes"] or end not in _OUTSIDE for end in ends):
            draft.add_edge(ends[0], ends[1], _plain(link))
        else:
            outside += 1
    if outside:
        draft.notes.append(f"left out {outside:,} links to the host or beyond")
    return draft


def _plain(item: object) -> dict[str, str]:
    values = item if isinstance(item, dict) else {}
    return {key: value for key, value in values.items() if isinstance(value, str)}


def _ends(link: Any, index: int) -> list[str]:
    if isinstance(link, dict) and "endpoint" in link:
        return []
    points = link.get("endpoints") if isinstance(link, dict) else None
    if isinstance(points, list) and len(points) == 2:
        ends = [one.get("node") if isinstance(one, dict) else one for one in points]
        if all(isinstance(end, str) for end in ends):
            return [str(end).partition(":")[0] for end in ends]
    raise InputError(f'link {index} needs two endpoints, as in ["a:eth1", "b:eth1"]. Fix it.')
