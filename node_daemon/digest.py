"""A digest of what decides a node's behaviour, by which others tell which rules it runs."""

import hashlib
import json

from msgspec import NODEFAULT, Struct, to_builtins
from msgspec.structs import fields, replace

from node_daemon.config import Free, Handling, Rules


def rules_digest(rules: Rules, timing: Free, payload: Handling | None) -> str:
    """The seed and the lengths of waits are left out, since no certificate depends on them."""
    regenerates = timing.regenerate_after_slots is not None and rules.trap_probability is None
    parts = (
        replace(rules, seed=0, neighbours=tuple(sorted(rules.neighbours))),
        (timing.slot_ms, timing.pace == "clock", regenerates),
        payload,
    )
    return hashlib.sha256(json.dumps(_plain(parts), sort_keys=True).encode()).hexdigest()[:12]


def _plain(value: object) -> object:
    """The same in every version and on every machine: a key that a later version adds has its
    default, and machines differ in a number's last digits."""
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
