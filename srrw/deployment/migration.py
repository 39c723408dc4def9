"""The settings of a deployment from version 0.1, which did not store them, from its bundles."""

import re
from pathlib import Path
from typing import Any

import msgspec
import yaml
from msgspec.structs import replace

from node_daemon.config import NodeConfig, read_config
from node_daemon.errors import ConfigError
from node_daemon.mqtt.endpoint import parse_url
from srrw.deployment.hosts import Host, Layout
from srrw.deployment.settings import Settings
from srrw.deployment.tree import Manifest, read_manifest
from srrw.errors import InputError

_NODE_CONFIG = re.compile(r"hosts/([^/]+)/config/[^/]+\.json")


def read_deployment(folder: Path) -> Manifest | None:
    """Return the manifest with its settings, or None if the folder holds no finished deployment."""
    manifest = read_manifest(folder)
    if manifest is None or not manifest.files:
        return None
    if manifest.settings:
        return manifest
    try:
        return _migrated(folder, manifest)
    except (ConfigError, OSError, LookupError, TypeError, yaml.YAMLError) as error:
        raise InputError(
            f"cannot tell from its files how {folder} was deployed ({error}). Restore them, or "
            "give all options again with --forget-options."
        ) from None


def _migrated(folder: Path, manifest: Manifest) -> Manifest:
    configs: dict[str, list[NodeConfig]] = {}
    for found in filter(None, map(_NODE_CONFIG.fullmatch, manifest.files)):
        configs.setdefault(found[1], []).append(read_config(folder / found[0]))
    if not configs:
        raise LookupError("it has no node's config")
    one = next(iter(configs.values()))[0]
    given = msgspec.to_builtins(one.broker) | {"urls": list(one.broker.urls)}
    has_broker = "broker/config/mosquitto.conf" in manifest.files
    kept = {"topic_prefix"} if has_broker else given.keys() - {"run", "keepalive_s"}
    is_compose = "compose.yaml" in manifest.files

    nodes = {host: tuple(config.rules.name for config in own) for host, own in configs.items()}
    layout = Layout(hosts={host: Host("127.0.0.1", own) for host, own in nodes.items()})
    if not is_compose and (inventory := folder / "ansible/inventory.yml").exists():
        layout = _from_inventory(yaml.safe_load(inventory.read_bytes())["srrw"]["hosts"], nodes)
    if has_broker:
        address = parse_url(one.broker.urls[0])
        layout = replace(layout, port=address.port)
        if not is_compose:  # The inventory does not say which name loopback had.
            own = replace(layout.hosts[layout.broker_host], address=address.host)
            layout = replace(layout, hosts=layout.hosts | {layout.broker_host: own})
    service = folder / ("compose.yaml" if is_compose else "monitor/srrw-monitor.service")
    if service.exists() and (
        port := re.search(r"--metrics\D+(?:0.0.0.0:)?(\d+)", service.read_text())
    ):
        layout = replace(layout, metrics_port=int(port[1]))

    by_default = Layout(hosts=layout.hosts) == replace(layout, broker=None, monitor=None) and all(
        host.address == "127.0.0.1" for host in layout.hosts.values()
    )
    is_numbered = list(layout.hosts) == [str(n + 1) for n in range(len(layout.hosts))]
    per_container = len(nodes["1"]) if by_default and is_compose and is_numbered else None
    has_no_file = per_container or (by_default and list(layout.hosts) == ["localhost"])
    settings = Settings(
        target="compose" if is_compose else "systemd",
        hosts=None if has_no_file else layout,
        nodes_per_container=per_container,
        allow_faults=one.allow_faults,
        broker={key: value for key, value in given.items() if key in kept},
    )
    return replace(manifest, settings=settings, layout=layout)


def _from_inventory(hosts: dict[str, Any], nodes: dict[str, tuple[str, ...]]) -> Layout:
    def host_with(bundle: str) -> str | None:
        return next((name for name, own in hosts.items() if bundle in own["srrw_bundles"]), None)

    return Layout(
        hosts={
            name: Host(own.get("ansible_host", "127.0.0.1"), nodes.get(name, ()))
            for name, own in hosts.items()
        },
        broker=host_with("broker"),
        monitor=host_with("monitor"),
    )
