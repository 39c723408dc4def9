"""Reading and writing scenario files."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from srrw.errors import InputError, suggest
from srrw.scenario import overrides
from srrw.scenario.convert import at_key, convert
from srrw.scenario.model import Model, build_model
from srrw.scenario.schema import GraphTable, Scenario
from srrw.shipped import shipped
from srrw.text import read_text

MAX_SCENARIO_BYTES = 512 << 20
MAX_NESTING = 20


def example_names() -> list[str]:
    return sorted(path.stem for path in shipped("examples").glob("*.toml"))


def locate(name: str) -> Path:
    """A scenario file, the one in a run folder, or a shipped example."""
    path = Path(name)
    if (path / "scenario.toml").is_file():
        return path / "scenario.toml"
    if path.exists() and not path.is_dir():
        return path
    if name in example_names():
        return shipped("examples") / f"{name}.toml"
    raise InputError(f"{name} is neither a file nor an example. {suggest(name, example_names())}")


def load(name: str, settings: Sequence[str] = ()) -> Model:
    """Reads a scenario, applies `--set` settings, and checks all of it."""
    path = locate(name)
    document = read_toml(path)
    with at_key(name):
        assignments = [overrides.split_assignment(setting) for setting in settings]
        overrides.apply(document, assignments)
        # A path in the file starts from the file; one on the command line, from where the user is.
        from_command_line = any(keys in (["graph"], ["graph", "file"]) for keys, _ in assignments)
        return build_model(parse(document), name, Path() if from_command_line else path.parent)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_SCENARIO_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Keep to {MAX_NESTING} levels.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mend that line.") from None


def parse(document: dict[str, Any]) -> Scenario:
    _check_nesting(document, MAX_NESTING)
    document = dict(document)
    if isinstance(version := document.get("version"), int) and version > 1:
        raise InputError(f"version: {version} is newer than this srrw can read. Upgrade srrw.")
    if isinstance(graph := document.get("graph"), dict) and "generator" in graph:
        known = set(GraphTable.__struct_fields__) - {"arguments"}
        document["graph"] = {key: graph[key] for key in graph if key in known} | {
            "arguments": {key: graph[key] for key in graph if key not in known}
        }
    if isinstance(policy := document.get("policy"), dict):
        document["policy"] = {"name": "wac"} | policy
    if isinstance(traps := document.get("traps"), dict):
        document["traps"] = rejoin_dotted_names(traps)
    return convert(document, Scenario)


def to_document(scenario: Scenario) -> dict[str, Any]:
    document: dict[str, Any] = _without_blanks(msgspec.to_builtins(scenario))
    document["graph"] |= document["graph"].pop("arguments", {})
    return document


def to_toml(scenario: Scenario) -> str:
    document = to_document(scenario)
    edges = document["graph"].pop("edges", None)
    document["graph"] = document.pop("graph")
    faults = "".join(
        f"\n[[faults]]\n{tomli_w.dumps(fault)}" for fault in document.pop("faults", [])
    )
    graph = tomli_w.dumps({"graph": document.pop("graph")})
    if edges is not None:
        # tomli_w would give every name a line. Its text for one value is safe to reuse.
        quoted = {end: tomli_w.dumps({"v": end})[4:-1] for edge in edges for end in edge[:2]}
        rows = (", ".join([quoted[u], quoted[v], *map(repr, weight)]) for u, v, *weight in edges)
        graph += "edges = [\n" + "".join(f"    [{row}],\n" for row in rows) + "]\n"
    return f"{tomli_w.dumps(document)}{faults}\n{graph}"


def rejoin_dotted_names(table: dict[str, Any]) -> dict[str, Any]:
    """TOML reads `10.0.0.1 = 0.5` as nested tables. Where keys are nodes, it means one name."""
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
            key: _without_blanks(item) for key, item in value.items() if item not in (None, {}, ())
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
