"""Reading and writing scenario files."""

import copy
import functools
import os
import re
import textwrap
import tomllib
from collections.abc import Collection, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import tomli_w
from msgspec.structs import replace

from controller_policies.custom import ENTRY_POINTS
from srrw.errors import InputError, suggest
from srrw.model.faults.kinds import Fault, Schedule
from srrw.model.graphs.graph import Graph
from srrw.model.scenario import overrides
from srrw.model.scenario.building import build_model
from srrw.model.scenario.convert import at_key, convert
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import BUILT_IN, CustomPolicyKeys
from srrw.model.scenario.schema import SWITCHES, GraphKeys, PayloadKeys, Scenario
from srrw.model.text_files import decode, read_bytes
from srrw.shipped import shipped

MAX_SCENARIO_BYTES = 512 << 20
MAX_NESTING = 20


def example_names() -> list[str]:
    return sorted(path.stem for path in shipped("examples").glob("[!.]*.toml"))


def locate(name: str) -> Path:
    """Return the path that a name means: a file, a run folder's scenario, or a shipped example."""
    path = Path(name)
    if os.path.isfile(path / "scenario.toml"):  # noqa: PTH113  (pathlib raises for a long name)
        return path / "scenario.toml"
    if os.path.exists(path) and not path.is_dir():  # noqa: PTH110
        return path
    if name in example_names():
        return shipped("examples") / f"{name}.toml"
    raise InputError(f"{name} is neither a file nor an example. {suggest(name, example_names())}")


class Source(NamedTuple):
    """A scenario as it was read, before any checks."""

    name: str
    document: dict[str, Any]
    folder: Path
    is_bare_graph: bool = False
    set_keys: tuple[list[str], ...] = ()
    """Those that `changed` has set."""

    @classmethod
    def read(cls, name: str) -> "Source":
        if name == "modular52" and not Path(name).exists():
            return cls(
                name, {"graph": {"generator": name}, "policy": {}}, Path(), is_bare_graph=True
            )
        path = locate(name)
        if path.suffix.lower() == ".toml" or _looks_like_toml(path):
            return cls(name, read_toml(path), path.parent)
        return cls(
            name, {"graph": {"file": path.name}, "policy": {}}, path.parent, is_bare_graph=True
        )

    def changed(self, assignments: Sequence[overrides.Assignment]) -> "Source":
        document = {
            key: copy.copy(value) if key == "graph" else copy.deepcopy(value)
            for key, value in self.document.items()
        }
        with at_key(self.name):
            overrides.apply(document, assignments, self.set_keys)
        # A path in the file is relative to the file, and one on the command line to the cwd.
        for name, key in (("graph", "file"), ("graph", "positions"), ("tokens", "payload_file")):
            moved = any(keys in ([name], [name, key]) for keys, _ in assignments)
            table = document.get(name)
            if moved and isinstance(table, dict) and isinstance(table.get(key), str):
                table[key] = str(Path(table[key]).absolute())
        set_keys = (*self.set_keys, *overrides.keys_of(assignments))
        return self._replace(document=document, set_keys=set_keys)

    def model(self, graph: Graph | None = None) -> Model:
        """Check the scenario, and build its model. `graph` replaces the scenario's own."""
        try:
            scenario, has_steps = parse(self.document), "steps" in self.document
            return build_model(scenario, self.name, self.folder, graph, has_steps=has_steps)
        except InputError as error:
            cause = str(error).removeprefix("graph: ") if self.is_bare_graph else str(error)
            # A bare graph's own errors name its file already.
            named = self.is_bare_graph and cause.startswith(str(Path(self.name)))
            raise InputError(cause if named else f"{self.name}: {cause}") from None


def load(name: str, settings: Sequence[str] = ()) -> Model:
    """Read a scenario or a bare graph, apply `--set` settings, and check all of it."""
    return Source.read(name).changed([overrides.split_assignment(one) for one in settings]).model()


def _looks_like_toml(path: Path) -> bool:
    if not path.is_file():
        return True  # A pipe can be read only once.
    with path.open("rb") as file:
        head = file.read(1 << 16).replace(b"\0", b"")
    return bool(
        re.search(rb"(?m)^\W{0,3}\[(graph|policy)\]|^(graph|policy)(\.\w+ *=| *= *\{)", head)
    )


def read_toml(path: Path) -> dict[str, Any]:
    content = read_bytes(path, MAX_SCENARIO_BYTES)
    with at_key(str(path)):
        text = decode(content, "Save the file as UTF-8.")
    if not text.strip():
        raise InputError(f"{path} is empty. Check that it is the right file.")
    try:
        # A no-break space pasted from a page looks like a space, and TOML refuses it.
        return tomllib.loads(
            re.sub(r"(?m)^[\xa0 ]+|[\xa0 ]+$|\xa0(?==)|(?<==)\xa0", " ", text)
            if "\xa0" in text
            else text
        )
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Keep to {MAX_NESTING} levels.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mend that line.") from None


def parse(document: dict[str, Any]) -> Scenario:
    _check_nesting(document, MAX_NESTING)
    document = dict(document)
    if isinstance(version := document.get("version"), int) and version > 1:
        raise InputError(f"version: {version} is newer than this srrw can read. Upgrade srrw.")
    if isinstance(graph := document.get("graph"), dict) and "links" in graph:
        raise InputError("graph.links is not a key. Make [links] a table of its own.")
    if isinstance(graph, dict) and "generator" in graph:
        document["graph"] = _gather_arguments(graph, GraphKeys.__struct_fields__)
    if isinstance(graph, dict) and isinstance(masses := graph.get("stationary"), dict):
        document["graph"] = document["graph"] | {"stationary": rejoin_dotted_names(masses)}
    if isinstance(policy := document.get("policy"), dict):
        document["policy"] = _name_policy({"name": "wac"} | policy)
    if isinstance(payload := document.get("payload"), dict):
        own = set(PayloadKeys.__struct_fields__)
        # A handler may have had an argument of such a name all along.
        own -= {key for key in SWITCHES if not isinstance(payload.get(key, False), bool)}
        document["payload"] = _gather_arguments(payload, own)
    if isinstance(traps := document.get("traps"), dict):
        document["traps"] = rejoin_dotted_names(traps)
    scenario: Scenario = convert({"policy": {"name": "wac"}} | document, Scenario)
    if "policy" not in document:
        raise InputError("policy is missing. Add a [policy] table, or let `srrw design` find one.")
    return scenario


def _gather_arguments(table: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """Move the keys that are not the table's own into `arguments`, for the code that it names."""
    own = {key: table[key] for key in table if key in keys and key != "arguments"}
    return own | {"arguments": {key: table[key] for key in table if key not in own}}


def _name_policy(table: dict[str, Any]) -> dict[str, Any]:
    name = table["name"]
    if isinstance(name, str) and name in BUILT_IN:
        return table
    if not isinstance(name, str) or ":" not in name:
        installed = {point.name: point.value for point in metadata.entry_points(group=ENTRY_POINTS)}
        if (name := str(name)) not in installed:
            raise InputError(
                f"policy.name: there is no {name!r}. {suggest(name, [*BUILT_IN, *installed])} "
                'Your own is "module:name".'
            )
        name = installed[name]
    # A policy may have had an argument `guard` all along.
    own = ["name", "nodes", "regime", *["guard"] * isinstance(table.get("guard"), bool)]
    return _gather_arguments(table, own) | {"name": "custom", "reference": name}


def to_document(scenario: Scenario) -> dict[str, Any]:
    document: dict[str, Any] = _without_blanks(msgspec.to_builtins(scenario))
    if isinstance(scenario.policy, CustomPolicyKeys):
        document["policy"]["name"] = document["policy"].pop("reference")
    for key in ("graph", "policy", "payload"):
        if document.get(key, {}).pop("arguments", None):
            document[key] |= getattr(scenario, key).arguments
    return document


def to_toml(scenario: Scenario) -> str:
    """Return the scenario as TOML that is laid out for people.

    The graph's long lists come last, with one line for each edge or node.
    """
    document = to_document(scenario)
    graph = document.pop("graph")
    edges, labels, places = (graph.pop(key, None) for key in ("edges", "labels", "coordinates"))
    up = graph.pop("up", None)
    tracks = graph.pop("positions") if isinstance(graph.get("positions"), dict) else None
    masses = graph.pop("stationary") if isinstance(graph.get("stationary"), dict) else None
    faults = [faults_toml(scenario.faults)] if document.pop("faults", None) else []
    parts = [tomli_w.dumps(document), *faults, tomli_w.dumps({"graph": graph})]
    quoted = functools.cache(lambda name: tomli_w.dumps({"v": name})[4:-1])
    if edges is not None:
        rows = (", ".join([quoted(u), quoted(v), *map(_inline, more)]) for u, v, *more in edges)
        parts[-1] += "edges = [\n" + "".join(f"    [{row}],\n" for row in rows) + "]\n"
    if up is not None:
        parts[-1] += "up = [\n" + "".join(f"    {changes},\n" for changes in up) + "]\n"
    if masses:
        parts.append(tomli_w.dumps({"graph": {"stationary": masses}}))
    if labels:
        parts.append(tomli_w.dumps({"graph": {"labels": labels}}))
    for key, by_node in (("coordinates", places), ("positions", tracks)):
        if by_node:
            lines = (f"{quoted(node)} = {numbers}\n" for node, numbers in by_node.items())
            parts.append(f"[graph.{key}]\n" + "".join(lines))
    return "\n".join(parts)


def faults_toml(faults: Iterable[Fault | Schedule]) -> str:
    """Return the faults as entries of `[[faults]]`, which can follow any other table."""
    tables = (tomli_w.dumps({"faults": _without_blanks(msgspec.to_builtins(f))}) for f in faults)
    return "\n".join("[[faults]]\n" + text.partition("\n")[2] for text in tables)


def _inline(value: Any) -> str:
    """Return an edge's weight, or the numbers that `with_inline` has attached to it, as TOML."""
    if not isinstance(value, dict):
        return repr(value)
    return "{" + ", ".join(f"{key} = {numbers}" for key, numbers in value.items()) + "}"


def to_toml_in(folder: Path, model: Model, comment: str) -> str:
    """Return the TOML for a scenario file in `folder`, with its paths relative to that folder."""
    scenario = model.scenario
    if key := scenario.graph.file_key:
        source = (model.folder / getattr(scenario.graph, key)).resolve()
        path = os.path.relpath(source, folder.resolve())
        scenario = replace(scenario, graph=replace(scenario.graph, **{key: path}))
    elif scenario.graph.generator is None:
        scenario = model.self_contained()
    if (file := scenario.tokens.payload_file) is not None:
        path = os.path.relpath((model.folder / file).resolve(), folder.resolve())
        scenario = replace(scenario, tokens=replace(scenario.tokens, payload_file=path))
    printable = "".join(one if one.isprintable() else " " for one in comment)
    lines = textwrap.wrap(printable, 98, break_on_hyphens=False)
    return "".join(f"# {line}\n" for line in lines) + to_toml(scenario)


def rejoin_dotted_names(table: dict[str, Any]) -> dict[str, Any]:
    """Flatten nested tables into dotted names, for a table whose keys are nodes.

    TOML reads `10.0.0.1 = 0.5` as nested tables, but here it means one name.
    """
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, dict) and value:
            flat |= {f"{name}.{rest}": inner for rest, inner in rejoin_dotted_names(value).items()}
        else:
            flat[name] = value
    return flat


def _without_blanks(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            key: _without_blanks(item)
            for key, item in value.items()
            if item not in (None, ()) and (item != {} or key in ("low", "high"))
        }
    if isinstance(value, tuple):
        return [_without_blanks(item) for item in value]
    return value


def _check_nesting(value: object, levels: int) -> None:
    if isinstance(value, dict | list):
        if not levels:
            raise InputError(f"it is nested too deeply. Keep to {MAX_NESTING} levels.")
        for item in value.values() if isinstance(value, dict) else value:
            _check_nesting(item, levels - 1)
