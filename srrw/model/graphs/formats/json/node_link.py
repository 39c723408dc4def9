"""Lists of nodes and links, as networkx, D3, NetJSON, Cytoscape and mesh maps write them."""

import re
from collections.abc import Callable
from itertools import chain, islice
from typing import Any

from srrw.errors import InputError
from srrw.model.graphs.draft import MAX_ATTRIBUTES, Draft
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.tables.edge_list import choose_columns
from srrw.model.graphs.tables.table import cell_text, from_values

LINK_KEYS = ("links", "edges", "arcs", "connections", "relationships", "topology")

Item = dict[str, Any]

_ID_KEY = re.compile(r"(?i).*(id|key|addr|address|mac|ip|number|node|device)")


def from_node_link(graph: Item, options: ReadOptions) -> Draft:
    """Build a draft from an object of nodes and links, whose keys must be in lower case."""
    nodes = _nodes(graph.get("nodes", graph.get("vertices")) or [])
    keys = [key for key in LINK_KEYS if graph.get(key)]
    links = [
        link
        for key in [k for k in keys if k in LINK_KEYS[:2]] or keys[:1]
        for link in _links(graph[key], key)
    ]
    is_adjacency = "adjacency" in graph
    directed = graph.get("directed")
    draft = Draft(options, directed=directed if isinstance(directed, bool) else None)
    if is_adjacency and not draft.directed:
        draft.directed = None
    end_keys = _end_keys(links, options, draft)
    for index, link in enumerate(links, start=1):
        if any(link.get(key) is None for key in end_keys):
            raise InputError(
                f'link {index} needs a "{end_keys[0]}" and a "{end_keys[1]}". Add them.'
            )
    ends = [link.pop(key) for link in links for key in end_keys]
    ids, name_of = _identities(nodes, ends, draft)
    for name, node in zip(ids, nodes, strict=True):
        draft.declare_node(name, node)
    for link, source, target in zip(links, ends[0::2], ends[1::2], strict=True):
        link.pop("key", None)
        draft.add_edge(name_of(source), name_of(target), link)
    return draft


def _nodes(nodes: object) -> list[Item]:
    if isinstance(nodes, dict):
        return [
            _flat(node if isinstance(node, dict) else {}) | {"id": name}
            for name, node in nodes.items()
        ]
    if not isinstance(nodes, list):
        raise InputError('"nodes" must be a list of objects. Fix it.')
    return [_flat(node) if isinstance(node, dict) else {"id": node} for node in nodes]


def _links(links: object, key: str) -> list[Item]:
    listed = list(links.values()) if isinstance(links, dict) else links
    if not isinstance(listed, list) or not all(
        isinstance(link, dict) or (isinstance(link, list) and len(link) in (2, 3))
        for link in listed
    ):
        raise InputError(f'"{key}" must be a list of objects or of pairs. Fix it.')
    return [
        _flat(
            link
            if isinstance(link, dict)
            else dict(zip(("source", "target", "value"), link, strict=False))
        )
        for link in listed
    ]


def _flat(item: Item) -> Item:
    """Return the item with the values of its nested objects lifted to the top.

    Many tools keep values one level down, under `properties`, `data` or `location`.
    """
    parts = [
        part
        for key, part in item.items()
        if isinstance(part, dict) and key not in ("source", "target")
    ]
    return {key: value for part in parts for key, value in part.items()} | item if parts else item


def _end_keys(links: list[Item], options: ReadOptions, draft: Draft) -> tuple[str, str]:
    keys = list(islice(dict.fromkeys(chain.from_iterable(links)), MAX_ATTRIBUTES))
    if not links or ("source" in keys and "target" in keys and not options.columns):
        return "source", "target"
    if len(keys) < 2:
        raise InputError('its links need a "source" and a "target". Add them.')
    table = from_values([_cell(link.get(key, "")) for key in keys] for link in links[:50_000])
    if not table.sample.cells:
        raise InputError('its links need a "source" and a "target". Add them.')
    one, other = choose_columns(table, keys, options)
    if max(one, other) >= len(keys) or one == other:
        raise InputError("graph.columns must name two keys of the links.")
    draft.end_columns = keys[one], keys[other]
    return draft.end_columns


def _identities(
    nodes: list[Item], ends: list[Any], draft: Draft
) -> tuple[list[str], Callable[[Any], str]]:
    """Return the nodes' names, and a function from the end of a link to one of them."""
    ids = [_name(node.get("id", node.get("name", index))) for index, node in enumerate(nodes)]
    if not nodes or (
        set(map(_name, ends)) <= set(ids) and all("id" in one or "name" in one for one in nodes)
    ):
        return ids, _name
    key, share = _best_key(nodes, ends)
    is_by_position = all(type(end) is int and 0 <= end < len(nodes) for end in ends)
    if is_by_position and not (share == 1 and _ID_KEY.fullmatch(key)):
        if not set(map(str, ends)) <= set(ids):
            draft.notes.append(
                "took the links' numbers for positions in the list of nodes, as D3 does"
            )
        return ids, ids.__getitem__
    if share <= 0.5 or key == "id":
        return ids, _name
    values = [_name(node[key]) for node in nodes]
    ids = ids if "id" in nodes[0] else values
    id_of = dict(zip(values, ids, strict=True))
    return ids, lambda end: id_of.get(value := _name(end, key), value)


def _best_key(nodes: list[Item], ends: list[Any]) -> tuple[str, float]:
    """Return the key of the nodes that most ends go by, and the share of the ends that do."""
    shares = {"id": 0.0}
    for key in islice(nodes[0], MAX_ATTRIBUTES):
        values = {_cell(node[key]) for node in nodes if key in node}
        if len(values) == len(nodes) and ends:
            shares[key] = sum(_name(end, key) in values for end in ends) / len(ends)
    best = max(shares, key=lambda key: (shares[key], bool(_ID_KEY.fullmatch(key))))
    return best, shares[best]


def _cell(value: object) -> str:
    """Return the value as a node's name, or an empty string if it cannot be one."""
    try:
        return _name(value)
    except InputError:
        return ""


def _name(value: object, key: str = "id") -> str:
    if isinstance(value, dict):  # D3 replaces a link's ends with the node objects.
        ids = (
            inner for inner in (key, "name", *filter(_ID_KEY.fullmatch, value)) if inner in value
        )
        if (known := next(ids, None)) is None:
            raise InputError(f'the object {value!r:.60} names no node. Give it an "id".')
        value = value[known]
    return str(tuple(value)) if isinstance(value, list) else cell_text(value)
