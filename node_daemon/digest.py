"""A digest of what decides a node's behaviour, by which others tell which rules it runs."""

import hashlib
import importlib.util
import json
from importlib.machinery import ModuleSpec
from pathlib import Path

from msgspec import NODEFAULT, Struct, to_builtins
from msgspec.structs import fields, replace

from controller_policies import Custom, Policy
from node_daemon.config import Free, Handling, Rules

OUR_PACKAGES = ("broker_config", "controller_policies", "node_daemon", "srrw")


def rules_digest(rules: Rules, timing: Free, payload: Handling | None) -> str:
    """Return a digest of a node's rules, timing and handling of payloads.

    The seed and the lengths of waits are left out, since no certificate depends on them.
    """
    regenerates = timing.regenerate_after_slots is not None and rules.trap_probability is None
    parts = (
        replace(rules, seed=0, neighbours=tuple(sorted(rules.neighbours))),
        (timing.slot_ms, timing.pace == "clock", regenerates),
        payload,
    )
    return hashlib.sha256(json.dumps(_plain(parts), sort_keys=True).encode()).hexdigest()[:12]


def code_digest(policy: Policy, payload: Handling | None) -> str | None:
    """Return a digest of the user's Python files behind the policy and handler, or None if none."""
    references = [policy.reference] if isinstance(policy, Custom) else []
    references += [payload.handler] if payload and payload.handler else []
    names = {reference.partition(":")[0].partition(".")[0] for reference in references}
    digests = [
        hashlib.sha256(path.read_bytes()).digest()
        for name in sorted(names)
        for path in python_files(name).values()
    ]
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12] if digests else None


def python_files(module: str) -> dict[str, Path]:
    """Return the Python files of a user's top-level module or package, by their import path."""
    if module in OUR_PACKAGES or (spec := importlib.util.find_spec(module)) is None:
        return {}
    return files_of(spec)


def files_of(spec: ModuleSpec) -> dict[str, Path]:
    root = Path(next(iter(spec.submodule_search_locations or []), spec.origin or ""))
    # Hidden files are no modules. macOS puts a `._NAME` beside each file in an archive.
    paths = sorted(root.rglob("[!.]*.py")) if root.is_dir() else [root]
    return {str(path.relative_to(root.parent)): path for path in paths if path.is_file()}


def _plain(value: object) -> object:
    """Turn a value into data that is the same in every version and on every machine.

    Defaults are left out, since a key that a later version adds has its default. Numbers are
    rounded, since machines differ in their last digits.
    """
    match value:
        case Struct():
            given = ((field, getattr(value, field.name)) for field in fields(value))
            return {"": value.__struct_config__.tag} | {
                field.encode_name: _plain(one)
                for field, one in given
                if field.default is NODEFAULT or one != field.default
            }
        case dict():
            return {str(key): _plain(one) for key, one in value.items()}
        case list() | tuple():
            return list(map(_plain, value))
        case bool() | None:
            return value
        case int() | float():
            return f"{value:.7g}"
        case _ if hasattr(value, "isoformat"):  # TOML has dates, and a config has them as text.
            return to_builtins(value)
        case _:
            return str(value)
