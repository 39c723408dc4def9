"""The options of `srrw deploy`, which a deployment remembers until they are given anew."""

from pathlib import Path
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from srrw.deployment.hosts import Layout

Target = Literal["systemd", "compose"]


class Settings(Struct, frozen=True, kw_only=True, omit_defaults=True):
    target: Target = "systemd"
    hosts: Layout | None = None
    """As the hosts file gave them."""
    nodes_per_container: int | None = None
    allow_faults: bool = False
    allow_new_edges: bool = False
    monitor: bool = True
    broker: dict[str, str | list[str]] = {}
    """Fields of `BrokerAccess` that the user gave. With `urls`, the broker is the user's own."""

    def updated(self, broker: dict[str, Any], **given: Any) -> "Settings":
        """Return the settings with the given options applied.

        Options that are None were left out. The two ways to place nodes replace each other.
        """
        given = {key: value for key, value in given.items() if value is not None}
        if given.keys() & {"hosts", "nodes_per_container"}:
            given = {"hosts": None, "nodes_per_container": None} | given
        elif given.get("target") == "systemd":
            given["nodes_per_container"] = None
        own = {
            key: str(value.absolute()) if isinstance(value, Path) else value
            for key, value in broker.items()
            if value
        }
        return replace(self, **given, broker=self.broker | own)

    def as_options(self) -> dict[str, str]:
        """Return the settings as flags, for people to read. Unset ones are left out."""
        options = {
            "--target": self.target,
            "--nodes-per-container": self.nodes_per_container,
            "--allow-faults": self.allow_faults and "on",
            "--allow-new-edges": self.allow_new_edges and "on",
            "--no-monitor": not self.monitor and "on",
        }
        for key, value in self.broker.items():
            flag = "--broker" if key == "urls" else f"--{key.replace('_', '-')}"
            options[flag] = value if isinstance(value, str) else " ".join(value)
        return {flag: str(value) for flag, value in options.items() if value}
