"""What deploying again has changed, and which hosts need something done."""

import re
import tomllib
from collections import defaultdict
from collections.abc import Iterator

from srrw.deployment.code import NODE_PACKAGES
from srrw.deployment.hosts import Layout, host_word, with_port
from srrw.deployment.settings import Settings
from srrw.deployment.tree import Manifest
from srrw.errors import some
from srrw.model.plan.certified_scenario import FIRST_PAYLOAD

_NODE_CODE = re.compile(r"(?:hosts/[^/]+|build/node)/code/(.+)")
_LAYOUT_KEYS = (
    "brokers",
    "broker_host",
    "monitor_host",
    "port",
    "metrics_port",
    "metrics_address",
    "log",
    "log_mb",
)


def changed_settings(old: Settings, new: Settings) -> Iterator[str]:
    before, after = old.as_options(), new.as_options()
    for flag in before | after:
        if before.get(flag) != after.get(flag):
            yield f"{flag}: {before.get(flag, 'not given')} -> {after.get(flag, 'not given')}"


def changed_layout(old: Layout, new: Layout) -> Iterator[str]:
    for key in _LAYOUT_KEYS:
        if key == "broker_host" and "per-host" in (old.brokers, new.brokers):
            continue
        if (before := getattr(old, key)) != (after := getattr(new, key)):
            yield f"{key.removesuffix('_host')}: {before or 'not given'} -> {after or 'not given'}"
    for name in old.hosts | new.hosts:
        if (name in old.hosts) != (name in new.hosts):
            yield f"host {name!r} is {'new' if name in new.hosts else 'gone'}"
        elif (before := _place_of(old, name)) != (after := _place_of(new, name)):
            yield f"host {name!r}: {before} -> {after}"
    yield from _changed_needs(old, new)
    was_on, is_on = old.host_of, new.host_of
    moves: dict[tuple[str | None, str | None], list[str]] = defaultdict(list)
    for node in was_on | is_on:
        if was_on.get(node) != is_on.get(node):
            moves[was_on.get(node), is_on.get(node)].append(node)
    for (source, target), nodes in moves.items():
        how = f"moved from {source!r} to {target!r}"
        if source is None or target is None:
            how = f"added on {target!r}" if target else f"removed from {source!r}"
        yield f"nodes {how}: {some(nodes)}"


def _place_of(layout: Layout, name: str) -> str:
    host = layout.hosts[name]
    return with_port(host.address or name, host.port) if host.port else host.address or name


def _changed_needs(old: Layout, new: Layout) -> Iterator[str]:
    for name in filter(old.hosts.__contains__, new.hosts):
        for key, of in (("packages", Layout.packages_on), ("devices", Layout.devices_on)):
            if of(old, name) != of(new, name):
                yield f"{key} on {name!r}: {', '.join(of(new, name)) or 'none'}"


def changed_scenario(old: bytes, new: bytes) -> Iterator[str]:
    before, after = (dict(_keys(tomllib.loads(text.decode()))) for text in (old, new))
    if keys := [key for key in before | after if before.get(key) != after.get(key)]:
        yield f"the scenario: {some(keys)}"


def changed_own_files(old: Manifest, new: Manifest) -> Iterator[str]:
    """Name the user's code and payload where a bundle that had them has them otherwise."""
    differing = {
        name for name, digest in old.files.items() if new.files.get(name, digest) != digest
    }
    code = {found[1] for name in differing if (found := _NODE_CODE.fullmatch(name))}
    if own := sorted(name for name in code if name.partition("/")[0] not in NODE_PACKAGES):
        yield f"your code: {some(own)}"
    if f"operator/{FIRST_PAYLOAD}" in differing:
        yield "the first payload"


def to_roll_out(old: Manifest, new: Manifest) -> list[str]:
    """List the hosts with a bundle whose files differ, or that they did not have."""
    differing = {name for name, _ in old.files.items() ^ new.files.items()}
    folders = {
        "/".join(
            name.split("/")[
                : 2 if name.startswith(("hosts/", "boards/", "brokers/", "build/")) else 1
            ]
        )
        for name in differing
    }
    before = _services(old)
    return list(
        dict.fromkeys(
            host
            for (host, role), bundle in _services(new).items()
            if {bundle, f"build/{role}"} & folders or (host, role) not in before
        )
    )


def to_uninstall(old: Manifest, new: Manifest) -> dict[str, list[str]]:
    """Return, by host, the services that it should no longer run. Compose removes its own."""
    kept = _services(new) if new.settings and new.settings.target == "systemd" else {}
    left: dict[str, list[str]] = defaultdict(list)
    if old.settings and old.settings.target == "systemd":
        for host, role in _services(old):
            if (host, role) not in kept and role != "board":
                left[host].append(f"srrw-{role}")
    return dict(left)


def _services(manifest: Manifest) -> dict[tuple[str, str], str]:
    """Return each bundle's folder, by host and role.

    Under Compose, a container counts as a host.
    """
    layout, settings = manifest.layout, manifest.settings
    if layout is None or settings is None:
        return {}
    brokers = {} if "urls" in settings.broker else layout.broker_bundles
    bundles = [(host, "broker", bundle) for host, bundle in brokers.items()]
    bundles += [(layout.monitor_host, "monitor", "monitor")] * settings.monitor
    services = {
        (bundle if settings.target == "compose" else host, role): bundle
        for host, role, bundle in bundles
    }
    for host in filter(layout.nodes_on, layout.hosts):
        role, folder = ("board", "boards") if host in layout.boards else ("node", "hosts")
        services[host, role] = f"{folder}/{host_word(host)}"
    return services


def _keys(document: dict[str, object]) -> Iterator[tuple[str, object]]:
    for name, value in document.items():
        if isinstance(value, dict):
            yield from ((f"{name}.{key}", one) for key, one in value.items())
        else:
            yield name, value
