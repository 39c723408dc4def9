"""A Compose project: the brokers, the monitor, and a container for each host's nodes."""

import hashlib
import os
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from srrw.deployment.code import metrics_files, monitor_code, node_code, template, with_packages
from srrw.deployment.configs import Configs
from srrw.deployment.hosts import Layout, host_word, refuse_shared_ports, with_port
from srrw.deployment.rights import PROBE
from srrw.deployment.tree import Files, below
from srrw.errors import InputError

_IMAGE_USER, _HIGHEST_PORT = 10001, 65535
_DEFAULT_BASE = "docker.io/library/debian:bookworm-slim"


def broker_url(layout: Layout, host: str, seen_from: str | None = None) -> str:
    return f"mqtts://{_broker_service(layout, host)}:{layout.port}"


def operator_url(layout: Layout, host: str) -> str:
    return f"mqtts://127.0.0.1:{_published_ports(layout)[host]}"


def check(layout: Layout) -> None:
    ports = _published_ports(layout)
    refuse_shared_ports({host: ("127.0.0.1", port) for host, port in ports.items()})
    if max(ports.values()) > _HIGHEST_PORT:
        raise InputError("port: the hosts' brokers take the ports from there on. Lower it.")


def _broker_service(layout: Layout, host: str) -> str:
    """Return a name that is also fit for DNS, and so for the broker's certificate."""
    return "broker" if layout.brokers == "one" else "broker-" + host_word(host).replace("_", "--")


def _published_ports(layout: Layout) -> dict[str, int]:
    """Return each broker's port on this machine. Those that have none count up from `port`."""
    places = enumerate(layout.hosts if layout.brokers == "per-host" else layout.broker_bundles)
    ports = {host: layout.hosts[host].port or layout.port + at for at, host in places}
    return {host: ports[host] for host in layout.broker_bundles}


def files(configs: Configs, layout: Layout) -> Files:
    tree = {"build/Containerfile": template("Containerfile")}
    packages = sorted({one for host in layout.hosts for one in layout.packages_on(host)})
    code = with_packages(node_code(configs.certified.model, configs.access), packages)
    tree |= below("build/node", code)
    ports, url_of = _published_ports(layout), partial(broker_url, layout)
    tree |= below("operator", configs.operator(partial(operator_url, layout)))
    services = {}
    if configs.settings.monitor:
        tree |= below("build/monitor", monitor_code()) | {"runs/.keep": b""}
        tree |= below("monitor/config", configs.monitor(url_of))
        tree |= below("metrics", metrics_files(layout.scraped_at("127.0.0.1"), layout.metrics_port))
        services["monitor"] = _monitor(configs, layout)
    for host in filter(layout.nodes_on, layout.hosts):
        word = host_word(host)
        tree |= below(f"hosts/{word}/config", configs.nodes(host, url_of))
        tree[f"state/{word}/.keep"] = b""
        services[f"nodes-{word}"] = _nodes(word, layout.devices_on(host))
    for service in services.values():
        service["volumes"] += map(_mounted_file, dict.fromkeys(configs.access.files.values()))
    for host, bundle in reversed(layout.broker_bundles.items()) if configs.authority else ():
        name = _broker_service(layout, host)
        broker = configs.broker(host, [name, "127.0.0.1"], layout.port, None)
        tree |= below(f"{bundle}/config", broker | configs.keys(PROBE))
        own = f"nodes-{host_word(host)}"
        for service in services.values() if layout.brokers == "one" else [services[own]]:
            service["depends_on"] = {name: {"condition": "service_healthy"}}
        services = {name: _broker(bundle, layout.port, ports[host])} | services
    for service in services.values():
        # Docker gives a container 1,024 open files, and Mosquitto never asks for more.
        service["ulimits"] = {"nofile": {"soft": configs.open_files, "hard": configs.open_files}}
        # Compose restarts a container if its labels change, but not if mounted files do.
        mounted = service["volumes"][0].partition(":")[0].removeprefix("./") + "/"
        contents = [content for name, content in sorted(tree.items()) if name.startswith(mounted)]
        service["labels"] = {"srrw.config": hashlib.sha256(b"".join(contents)).hexdigest()}
    return tree | {"compose.yaml": yaml.safe_dump({"services": services}, sort_keys=False).encode()}


def hand_over(folder: Path, tree: Files) -> None:
    """If root deploys, give the keys and the folders to write in to the containers' user."""
    if os.geteuid() == 0:
        written = (name.removesuffix("/.keep") for name in tree if name.endswith("/.keep"))
        for name in [*written, *(name for name in tree if "/config/" in name)]:
            os.chown(folder / name, _IMAGE_USER, _IMAGE_USER)


def next_steps(folder: Path, layout: Layout, only: Sequence[str] = ()) -> list[str]:
    project = f"docker compose -f {shlex.quote(str(folder / 'compose.yaml'))}"
    services = [_broker_service(layout, host) for host in only if host in layout.broker_bundles]
    services += (f"nodes-{host_word(host)}" for host in only if layout.nodes_on(host))
    which = " ".join(["--no-deps", *services]) if only else "--remove-orphans"
    return [f"{project} up --build --detach {which}", f"{project} logs --follow"]


def _service(role: str, bundle: str, health: list[str]) -> dict[str, Any]:
    user = f"{os.geteuid()}:{os.getegid()}" if os.geteuid() else f"{_IMAGE_USER}:{_IMAGE_USER}"
    return {
        "build": {
            "context": "build",
            "dockerfile": "Containerfile",
            "target": role,
            "args": {"BASE": f"${{SRRW_BASE:-{_DEFAULT_BASE}}}"},
        },
        "user": user,
        "volumes": [f"./{bundle}/config:/etc/srrw/{role}:ro,z"],
        "read_only": True,
        "tmpfs": ["/tmp"],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "restart": "unless-stopped",
        "healthcheck": {
            "test": ["CMD", *health],
            "interval": "5s",
            "timeout": "10s",
            "retries": 6,
            "start_period": "30s",
        },
    }


def _mounted_file(path: str) -> dict[str, Any]:
    """Mount a file of the user's where it is. In this form, a missing one is an error."""
    text = path.replace("$", "$$")
    return {"type": "bind", "source": text, "target": text, "read_only": True}


def _broker(bundle: str, port: int, published: int) -> dict[str, Any]:
    probe = (
        f"mosquitto_sub -h 127.0.0.1 -p {port} -t probe -E "
        "--cafile /etc/srrw/broker/authority.pem "
        f"--cert /etc/srrw/broker/{PROBE}.pem --key /etc/srrw/broker/{PROBE}.key"
    )
    service = _service("broker", bundle, probe.split())
    return service | {"ports": [f"127.0.0.1:{published}:{port}"]}


def _monitor(configs: Configs, layout: Layout) -> dict[str, Any]:
    port = layout.metrics_port
    probe = (
        "import sys, urllib.request as web; "
        f"sys.exit(b'srrw_connected 1' not in web.urlopen('http://127.0.0.1:{port}/metrics').read())"
    )
    service = _service("monitor", "monitor", ["python3", "-c", probe])
    service["volumes"].append("./runs:/runs:z")
    out = f"/runs/{configs.run_folder}"
    command = f"monitor /etc/srrw/monitor --out {out} --resume --metrics 0.0.0.0:{port}"
    return service | {
        "command": [*command.split(), *layout.log_options],
        "ports": [f"{with_port(layout.metrics_address or '127.0.0.1', port)}:{port}"],
        "stop_grace_period": "5m",
    }


def _nodes(host: str, devices: list[str]) -> dict[str, Any]:
    probe = ["sh", "-c", "find /tmp/healthy -newermt '-15 seconds' | grep -q ."]
    service = _service("node", f"hosts/{host}", probe)
    service["volumes"].append(f"./state/{host}:/state:z")
    if devices:
        groups = {path.stat().st_gid for path in map(Path, devices) if path.exists()} - {0}
        service["devices"] = [f"{device}:{device}:rw" for device in devices]
        service["group_add"] = list(map(str, sorted(groups)))
    command = "/etc/srrw/node --health-file /tmp/healthy --state-dir /state"
    return service | {"command": command.split(), "stop_grace_period": "1m"}
