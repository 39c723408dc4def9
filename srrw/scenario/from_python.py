"""From the arguments of the Python API to a model."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srrw.errors import InputError
from srrw.graphs.generators import from_networkx
from srrw.graphs.options import EdgeOptions
from srrw.scenario.convert import convert
from srrw.scenario.files import Source
from srrw.scenario.model import Model
from srrw.scenario.schema import GRAPH_SOURCES

_SEQUENCES = (list, tuple, range, np.ndarray)


class Arguments(NamedTuple):
    model: Model
    is_bare_graph: bool


def read_arguments(source: Any, keys: Mapping[str, Any]) -> Arguments:
    """Warns the caller of the API function of what was changed or assumed in the graph."""
    tables = {key: plain(value) for key, value in _with_node_names(keys).items()}
    if isinstance(corridor := tables.get("corridor"), list) and len(corridor) == 2:
        tables["corridor"] = {"low": corridor[0], "high": corridor[1]}
    graph_keys = _graph_keys(tables.pop("graph", {}))
    if isinstance(source, str | os.PathLike):
        read = Source.read(os.fspath(source))
        options = [(["graph", key], value) for key, value in graph_keys.items()]
        changed = read.changed([*options, *(([key], value) for key, value in tables.items())])
        arguments = Arguments(changed.model(), read.is_bare_graph)
    elif hasattr(source, "is_directed"):
        if given := graph_keys.keys() & set(GRAPH_SOURCES):
            raise InputError(f"graph.{min(given)}: the first argument is the graph. Give only one.")
        own = {key: graph_keys[key] for key in graph_keys.keys() & EdgeOptions.__struct_fields__}
        graph = from_networkx(source, convert(own, EdgeOptions, "graph"))
        graph_keys = {
            key: graph_keys[key] for key in graph_keys.keys() - {"weight", "time", "step"}
        }
        document = {"policy": {}, **tables, "graph": graph_keys | {"edges": []}}
        arguments = Arguments(Source("the graph", document, Path()).model(graph), True)
    else:
        raise InputError(
            f"give a networkx graph, a file or an example's name, not a {type(source).__name__}."
        )
    for note in arguments.model.graph.notes:
        warnings.warn(f"graph: {note}", stacklevel=3)
    return arguments


def plain(value: Any) -> Any:
    """As TOML would give it."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, _SEQUENCES):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic) else value


def _graph_keys(value: Any) -> dict[str, Any]:
    if isinstance(value, str):
        return {"file": value}
    if not isinstance(value, dict):
        raise InputError(
            f"graph takes a file or a table of keys, not a {type(value).__name__}. "
            "A networkx graph goes in the first argument."
        )
    return value


def _with_node_names(keys: Mapping[str, Any]) -> dict[str, Any]:
    """networkx's nodes may be numbers or tuples. Where a value names a node, it becomes text."""
    tables = dict(keys)
    if isinstance(tokens := keys.get("tokens"), Mapping) and tokens.get("start") is not None:
        tables["tokens"] = {**tokens, "start": str(tokens["start"])}
    if isinstance(faults := keys.get("faults"), list | tuple):
        tables["faults"] = [_named(one) if isinstance(one, Mapping) else one for one in faults]
    for key in ("adversary", "stress"):
        if isinstance(table := keys.get(key), Mapping):
            tables[key] = _named(table)
    return tables


def _named(fault: Mapping[str, Any]) -> dict[str, Any]:
    def names(nodes: Any) -> Any:
        return [str(node) for node in nodes] if isinstance(nodes, _SEQUENCES) else nodes

    named = dict(fault)
    if "nodes" in fault:
        named["nodes"] = names(fault["nodes"])
    if isinstance(edges := fault.get("edges"), _SEQUENCES):
        named["edges"] = [names(edge) for edge in edges]
    return named
