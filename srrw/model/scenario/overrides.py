"""`--set KEY=VALUE`: changes to a scenario from the command line."""

import copy
import re
import tomllib
from collections.abc import Iterator, Sequence
from typing import Any

from srrw.errors import InputError
from srrw.model.faults.kinds import Fault
from srrw.model.scenario.convert import convert
from srrw.model.scenario.policies import BUILT_IN
from srrw.model.scenario.schema import CORRIDOR_FORMS, GRAPH_SOURCES

_ASSIGNMENT = re.compile(r"""((?:"(?:[^"\\]|\\.)*"|'[^']*'|[^="'])+)=(.*)""", re.DOTALL)
_KEY_PART = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|[^."']+""")


Assignment = tuple[list[str], Any]


def split_assignment(text: str) -> Assignment:
    """Split `KEY=VALUE` into the dotted key's parts and a value: TOML if it parses, else text."""
    match = _ASSIGNMENT.fullmatch(text)
    parts = [part.strip() for part in _KEY_PART.findall(match[1])] if match else []
    if not match or not any(parts):
        raise InputError(f"{text!r} is no setting. Write KEY=VALUE, such as policy.fork_age=20.")
    keys = [str(parse_value(part)) if part[0] in "\"'" else part for part in parts if part]
    return keys, parse_value(match[2].strip())


def parse_value(text: str) -> Any:
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text
    return parsed["value"] if len(parsed) == 1 else text


def parse_fault(kind: str, settings: list[str]) -> Fault:
    """Build a fault from words such as `steps=50` and `nodes=3,4`. Its step is left at 0."""
    table: dict[str, Any] = {}
    for setting in settings:
        keys, value = split_assignment(setting)
        if keys == ["at"]:
            raise InputError("an injected fault strikes now. Leave out at.")
        if keys in (["nodes"], ["hosts"]) and not isinstance(value, list):
            value = [name.strip() for name in setting.partition("=")[2].split(",")]
        if keys[0] == "policy" and keys[1:] and isinstance(table.get("policy", {}), dict):
            table["policy"] = table.get("policy", {}) | {".".join(keys[1:]): value}
            continue
        table[".".join(keys)] = setting.partition("=")[2].strip('"') if keys == ["name"] else value
    fault: Fault = convert(table | {"kind": kind, "at": 0}, Fault)
    return fault


def apply(
    document: dict[str, Any],
    assignments: Sequence[Assignment],
    set_before: Sequence[list[str]] = (),
) -> None:
    """Set each key, present or not. A number as a key counts into a list, from 0.

    `set_before` are keys that the user has set already. They may be meant for the new form.
    """
    for keys, value in assignments:
        asked = {path[1] for path in set_before if len(path) > 1 and path[0] == keys[0]}
        _drop_alternatives(document, keys, value, asked)
    for keys, value in [*assignments, *_still_wanted(document, assignments, set_before)]:
        holder: Any = document
        for depth, key in enumerate(keys):
            slot = _slot(holder, key, ".".join(keys[: depth + 1]))
            if depth == len(keys) - 1:
                holder[slot] = copy.copy(value)
            elif isinstance(holder, dict):
                holder = holder.setdefault(slot, [] if keys[: depth + 1] == ["faults"] else {})
            else:
                holder = holder[slot]


def keys_of(assignments: Sequence[Assignment]) -> Iterator[list[str]]:
    """Yield the keys that the assignments set. A whole policy also sets each of its parameters."""
    for keys, value in assignments:
        yield keys
        if keys == ["policy"] and isinstance(value, dict):
            yield from (["policy", key] for key in value if key != "name")


def _still_wanted(
    document: dict[str, Any], assignments: Sequence[Assignment], set_before: Sequence[list[str]]
) -> list[Assignment]:
    """Return what the user set for certifying, such as the budget: it outlasts a new corridor."""
    old, new = document.get("corridor"), {tuple(keys): value for keys, value in assignments}
    if not (isinstance(old, dict) and isinstance(table := new.get(("corridor",)), dict)):
        return []
    kept = old.keys() - table.keys() - {key for form in CORRIDOR_FORMS for key in form}
    paths = (["corridor", key] for key in sorted(kept) if ("corridor", key) not in new)
    return [(path, old[path[1]]) for path in paths if path in set_before]


def has_key(document: Any, keys: list[str]) -> bool:
    """Say whether the table and the key that a setting names are still in the document."""
    table = document.get(keys[0])
    return len(keys) == 1 or not isinstance(table, dict) or keys[1] in table


def _slot(holder: object, key: str, path: str) -> str | int:
    if isinstance(holder, dict):
        return key
    if not isinstance(holder, list):
        raise InputError(f"--set {path}: what comes before {key!r} is a value, not a table.")
    if not key.isdecimal() or int(key) > len(holder):
        raise InputError(f"--set {path}: count into this list with 0 to {len(holder)}.")
    if int(key) == len(holder):
        holder.append({})
    return int(key)


def _drop_alternatives(
    document: dict[str, Any], keys: list[str], value: object, asked: set[str]
) -> None:
    """Remove the file's keys for one kind of graph, policy or corridor when another kind is set."""
    table = document.get(keys[0])
    if len(keys) != 2 or not isinstance(table, dict):
        return
    if keys[0] == "graph" and keys[1] in GRAPH_SOURCES:
        kept = {"laziness", "component", "directed", "stationary", "avoid_absent"}
        kept |= {"weight", "time", "step", "rest"} if keys[1] == "file" else set()
        kept |= {"range", "step", "rest"} if keys[1] == "positions" else set()
        kept |= asked - set(GRAPH_SOURCES)
        document["graph"] = {key: table[key] for key in table.keys() & kept}
    elif keys == ["policy", "name"] and table.get("name", "wac") != value:
        kept = set(
            BUILT_IN[value].__struct_fields__
            if isinstance(value, str) and value in BUILT_IN
            else asked | {"guard"}
        )
        document["policy"] = {key: table[key] for key in table.keys() & kept}
    elif keys in (["links", "loss"], ["links", "quality"]):
        table.pop("loss" if keys[1] == "quality" else "quality", None)
    elif keys[0] == "corridor" and any(keys[1] in form for form in CORRIDOR_FORMS):
        for form in CORRIDOR_FORMS:
            for key in form if keys[1] not in form else ():
                table.pop(key, None)
