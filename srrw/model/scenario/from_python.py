"""From the arguments of the Python API to a model."""

import datetime
import inspect
import os
import traceback
import warnings
from collections.abc import Iterable, Mapping
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from srrw.errors import InputError
from srrw.model.graphs.generators import from_networkx
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.links.keys import LinkKeys
from srrw.model.graphs.options import EdgeOptions
from srrw.model.scenario.code.inline import reference_to
from srrw.model.scenario.convert import at_key, convert
from srrw.model.scenario.files import Source, parse, to_document
from srrw.model.scenario.graphs import walkable
from srrw.model.scenario.inline_graphs import with_inline
from srrw.model.scenario.model import Model
from srrw.model.scenario.schema import GRAPH_SOURCES

_SEQUENCES = (list, tuple, range, np.ndarray)
_READING_KEYS = ("weight", "time", "step", "day_first", "ignore_nodes")
_CORRIDOR_KEYS = ("budget", "method")
_NOT_DESIGNED = (
    "none is given, so this uses `wac` with its defaults, which need not keep your corridor. The "
    "command line designs one. Pass policy=srrw.design(…).chosen.policy for that, or else "
    'policy="wac".'
)


class Arguments(NamedTuple):
    source: Source
    graph: Graph | None
    """The caller's networkx graph, which stands in for that of `source`."""

    def model(self) -> Model:
        """Build the model, and warn the caller of what was changed or assumed in the graph."""
        model = self.source.model(self.graph)
        warn_of(model.graph.notes)
        warn_of(model.network_warnings, "network")
        return model

    def self_contained(self) -> Source:
        if self.graph is None:
            return self.source
        own = {key: self.source.document.get(key) for key in ("graph", "links")}
        bare = parse(own | {"policy": {}})
        with at_key("graph"):
            inline = to_document(with_inline(walkable(self.graph, bare.graph, bare.links), bare))
        warn_of(self.graph.notes)
        tables = {key: inline[key] for key in own if key in inline}
        return self.source._replace(document=self.source.document | tables)


def warn_of(notes: Iterable[str], subject: str = "graph") -> None:
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    ours = takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("srrw."), frames)
    level = 1 + len(list(ours))
    for note in notes:
        warnings.warn(f"{subject}: {note}", stacklevel=level)


def read_arguments(
    source: Any, keys: Mapping[str, Any], *, picks_policy: bool = False
) -> Arguments:
    """Turn the arguments of an API function into a scenario's source and graph.

    It warns where the command line would design a policy, unless the caller picks one itself.
    """
    arguments = _arguments(source, keys)
    document = arguments.source.document
    if picks_policy:
        document.setdefault("policy", {})
    has_levels = isinstance(corridor := document.get("corridor"), dict) and "low" in corridor
    if arguments.source.is_bare_graph and has_levels and not (document["policy"] or picks_policy):
        warn_of([_NOT_DESIGNED], "policy")
    return arguments


def _arguments(source: Any, keys: Mapping[str, Any]) -> Arguments:
    tables = {key: as_value([key], value) for key, value in keys.items()}
    shortcuts = [(["corridor", key], tables.pop(key)) for key in _CORRIDOR_KEYS if key in tables]
    graph_keys = _graph_keys(tables.pop("graph", {}))
    assignments = [*(([key], value) for key, value in tables.items()), *shortcuts]
    if isinstance(source, str | os.PathLike):
        options = [(["graph", key], value) for key, value in graph_keys.items()]
        return Arguments(Source.read(os.fspath(source)).changed([*options, *assignments]), None)
    if not hasattr(source, "is_directed"):
        raise InputError(
            f"give a networkx graph, a file or an example's name, not a {type(source).__name__}."
        )
    if given := graph_keys.keys() & set(GRAPH_SOURCES):
        raise InputError(f"graph.{min(given)}: the first argument is the graph. Give only one.")
    own = {key: graph_keys[key] for key in graph_keys.keys() & EdgeOptions.__struct_fields__}
    reading: EdgeOptions = convert(own, EdgeOptions, "graph")
    links: LinkKeys | None = convert(tables.get("links"), LinkKeys | None, "links")
    graph = from_networkx(source, replace(reading, links=links))
    graph_keys = {key: graph_keys[key] for key in graph_keys.keys() - set(_READING_KEYS)}
    document: dict[str, Any] = {"policy": {}, "graph": graph_keys | {"edges": []}}
    bare = Source("the graph", document, Path(), is_bare_graph=True)
    return Arguments(bare.changed(assignments), graph)


def as_value(path: list[str], value: Any) -> Any:
    """Return a caller's value for the key at `path`, as a scenario would have it."""
    match path:
        case ["policy"] if isinstance(value, str) or callable(value):
            value = {"name": value}
        case ["policy"] if hasattr(value, "decide") or hasattr(value, "start"):
            name = type(value).__name__
            raise InputError(
                "policy: each node needs its own, so give the class and not an instance, as in "
                f'policy={{"name": {name}, "KEY": VALUE}}.'
            )
        case ["payload"] if isinstance(value, str) or callable(value):
            value = {"handler": value}
        case ["corridor"] if isinstance(value, _SEQUENCES) and len(value) == 2:
            value = {"low": value[0], "high": value[1]}
        case ["policy", "name"] | ["payload", "handler"] if callable(value):
            return reference_to(value)
        case ["tokens", "start"] if value is not None:
            return str(value)
        case ["faults"] if isinstance(value, list | tuple):
            value = [_named(one) if isinstance(one, Mapping) else one for one in value]
        case ["network", "hosts"] if isinstance(value, Mapping):
            value = {str(host): _named({"nodes": own})["nodes"] for host, own in value.items()}
        case ["adversary" | "stress"] if isinstance(value, Mapping):
            value = _named(value)
    if isinstance(value, Mapping) and len(path) == 1:
        return {str(key): as_value([*path, str(key)], item) for key, item in value.items()}
    if path[0] in ("policy", "payload"):
        _check_argument(".".join(path), plain(value))
    return plain(value)


def _check_argument(key: str, value: Any) -> None:
    """Raise unless an argument fits JSON, for node processes, and TOML, for the run folder."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_argument(key, item)
    elif not isinstance(value, str | int | float | datetime.date | datetime.time | None):
        raise InputError(
            f"{key}: a {type(value).__name__} will not do. Give numbers, text, lists or dicts, "
            "and make other objects inside your code."
        )


def plain(value: Any) -> Any:
    """Return the value in the plain types that TOML would give."""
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


def _named(fault: Mapping[str, Any]) -> dict[str, Any]:
    def names(nodes: Any) -> Any:
        return [str(node) for node in nodes] if isinstance(nodes, _SEQUENCES) else nodes

    named = dict(fault)
    for key in fault.keys() & {"nodes", "hosts"}:
        named[key] = names(fault[key])
    if isinstance(edges := fault.get("edges"), _SEQUENCES):
        named["edges"] = [names(edge) for edge in edges]
    return named
