"""Graphs in JSON: lists of nodes and links wherever a tool has put them, and plainer forms."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from msgspec.structs import replace

from srrw.errors import InputError
from srrw.model.graphs.archives import pick
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.formats.json.node_link import LINK_KEYS, from_node_link
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.tables.layouts import from_table
from srrw.model.graphs.tables.table import from_values
from srrw.model.graphs.tables.titles import Naming, named_pairs
from srrw.model.graphs.text import Text

MAX_CHARACTERS = 256 << 20
MAX_WRAPPERS = 4


def parse(text: Text, options: ReadOptions) -> Draft:
    document = _load(text.whole("JSON", MAX_CHARACTERS))
    if _is_list_of(list, document) and (lists := _from_positions(document)):
        return from_node_link(lists, options)
    if records := _records(document):
        document = {"links": records}
    if _is_list_of(list, document):
        if not any(isinstance(cell, dict) for row in document for cell in row):
            return from_table(from_values(iter(document)), options)[0]
        document = {"links": document}
    if graphs := dict(_graphs(document, "")):
        return from_node_link(graphs[pick(list(graphs), options.member, "graphs")], options)
    if _is_list_of(dict, document):
        return from_node_link(_from_elements(document), options)
    if isinstance(document, dict) and (graph := _from_mapping(document)):
        return from_node_link(graph, replace(options, columns=None))
    raise InputError(
        'this JSON holds no graph that srrw knows. It needs "nodes", and "links" or "edges".'
    )


def _load(text: str) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or error.colno != 1:
                raise
            return json.loads(f"[{','.join(filter(str.strip, text.splitlines(keepends=True)))}]")
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}: this is not valid JSON ({error.msg}). Check that it is whole."
        ) from None
    except ValueError:
        raise InputError("it holds a number with thousands of digits. Fix it.") from None


def _is_list_of(kind: type, value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(one, kind) for one in value)


def _records(document: Any) -> list[dict[str, Any]] | None:
    """Return the rows of a table of edges in any form that pandas writes, or else None."""
    if not isinstance(document, dict) or not document:
        return None
    titles, parts = list(document), list(document.values())
    if _is_list_of(str, document.get("columns")) and _is_list_of(list, document.get("data")):
        titles, rows = document["columns"], document["data"]
    elif _is_list_of(dict, parts) and document.keys().isdisjoint(parts[0]) and _has_ends(parts[0]):
        return parts
    elif _is_list_of(dict, parts) and all(one.keys() == parts[0].keys() for one in parts):
        rows = [[one[key] for one in parts] for key in parts[0] if key not in document]
    elif _is_list_of(list, parts) and len({*map(len, parts)}) == 1:
        rows = [row for row in zip(*parts, strict=True) if str(row[0]) not in document]
        rows = rows if len(rows) == len(parts[0]) else []
    else:
        return None
    return [dict(zip(titles, row, strict=False)) for row in rows] if _has_ends(titles) else None


def _has_ends(keys: Iterable[str]) -> bool:
    return any(naming > Naming.WEAK for naming in named_pairs(list(keys)).values())


def _from_positions(lists: list[list[Any]]) -> dict[str, Any] | None:
    """Read the list at each position as that node's neighbours, and return nodes and links.

    The result is None unless every edge is listed from both ends.
    """
    if not all(type(other) is int for others in lists for other in others):
        return None
    pairs = {(node, other) for node, others in enumerate(lists) for other in others}
    if len(pairs) < max(5, sum(map(len, lists))) or any(pair[::-1] not in pairs for pair in pairs):
        return None
    return {"nodes": list(range(len(lists))), "links": sorted(map(list, pairs))}


def _graphs(value: Any, path: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each object that has a list of links, with its path in the document."""
    if isinstance(value, dict):
        keys = {key.casefold(): item for key, item in value.items()}
        if _is_list_of(dict, keys.get("elements")):
            yield path, keys | _from_elements(keys["elements"])
        elif isinstance(keys.get("elements"), dict):
            yield path, keys | keys["elements"]
        elif isinstance(keys.get("adjacency"), list) and _is_list_of(dict, keys.get("nodes")):
            yield path, keys | {"links": _from_adjacency(keys["nodes"], keys["adjacency"])}
        elif any(isinstance(keys.get(key), list) for key in LINK_KEYS) or (
            "nodes" in keys and not keys.keys().isdisjoint(LINK_KEYS)
        ):
            yield path, keys
        elif path.count("/") < MAX_WRAPPERS:
            for key, item in value.items():
                yield from _graphs(item, f"{path}/{key}")
    elif isinstance(value, list) and path.count("/") < MAX_WRAPPERS:
        for at, item in enumerate(value[:1000], start=1):
            yield from _graphs(item, f"{path}/{at}")


def _from_elements(items: list[dict[str, Any]]) -> dict[str, Any]:
    """Sort a list into nodes and links, which Cytoscape mixes. Any other list has only links."""
    if not all(isinstance(item.get("data"), dict) for item in items):
        return {"links": items}
    return {
        "nodes": [item for item in items if "source" not in item["data"]],
        "links": [item for item in items if "source" in item["data"]],
    }


def _from_adjacency(nodes: list[dict[str, Any]], lists: list[Any]) -> list[dict[str, Any]]:
    """Return the links in the lists of neighbours that networkx's `adjacency_data` writes."""
    if len(lists) != len(nodes) or not all(one == [] or _is_list_of(dict, one) for one in lists):
        raise InputError('"adjacency" must have a list of objects for each node. Fix it.')
    return [
        {**other, "source": node.get("id"), "target": other.get("id"), "id": None}
        for node, others in zip(nodes, lists, strict=True)
        for other in others
    ]


def _from_mapping(document: dict[str, Any]) -> dict[str, Any] | None:
    """Read a tree of `children`, or each node's neighbours under its name, or else return None."""
    if _is_list_of(dict, document.get("children")):
        return {"links": list(_branches(document)), "directed": True}
    links: list[dict[str, Any]] = []
    for node, others in document.items():
        if isinstance(others, list) and all(type(other) in (str, int) for other in others):
            others = dict.fromkeys(map(str, others), 1)
        if not isinstance(others, dict):
            return None
        for other, values in others.items():
            own = values if isinstance(values, dict) else {"value": values}
            if values not in (0, None):
                links.append({**own, "source": node, "target": other})
    # Other objects of objects, such as a table by columns, do not name their own keys.
    if 2 * sum(link["target"] in document for link in links) <= len(links) and len(document) > 1:
        return None
    names = dict.fromkeys([*document, *(link["target"] for link in links)])
    return {"nodes": list(names), "links": links} if links else None


def _branches(root: dict[str, Any]) -> Iterator[dict[str, Any]]:
    seen, parents = set(), [root]
    while parents:
        parent = parents.pop()
        if (name := str(parent.get("id", parent.get("name")))) in seen:
            raise InputError(f'two nodes of the tree are called {name!r:.40}. Give each an "id".')
        seen.add(name)
        if _is_list_of(dict, children := parent.get("children")) and children:
            yield from ({"source": name, "target": child} for child in children)
            parents += children
