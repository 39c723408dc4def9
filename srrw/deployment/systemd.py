"""Bundles for hosts that run systemd, and an Ansible playbook that installs them."""

import os
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import yaml

from node_daemon.config import BrokerAccess
from srrw.deployment import boards
from srrw.deployment.code import metrics_files, monitor_code, node_code, template, with_packages
from srrw.deployment.configs import Configs
from srrw.deployment.hosts import Layout, host_word, is_loopback, refuse_shared_ports, with_port
from srrw.deployment.tree import Files, below
from srrw.errors import InputError

_LOOPBACK = "127.0.0.1"
_PYTHON_SERVICE = "TimeoutStartSec=300\nWatchdogSec=60\nEnvironment=PYTHONUNBUFFERED=1"
_NODE_SERVICE = f"""\
ExecStart=/opt/srrw/node/venv/bin/python -m node_daemon /etc/srrw/node \
--state-dir /var/lib/srrw-node
{_PYTHON_SERVICE}
StateDirectory=srrw-node"""


def broker_url(layout: Layout, host: str, seen_from: str | None = None) -> str:
    """Return the URL of a host's broker. Its own nodes need no network to reach it."""
    if layout.brokers == "one":
        host, seen_from = layout.broker_host, None
    address = layout.address_of(host)
    if host == seen_from and not is_loopback(address):
        address = _LOOPBACK
    return f"mqtts://{with_port(address, layout.port_of(host))}"


def operator_url(layout: Layout, host: str) -> str:
    return broker_url(layout, host)


def check(layout: Layout) -> None:
    addresses = {host: layout.address_of(host) for host in _computers(layout)}
    hosts = layout.with_own_brokers
    refuse_shared_ports({host: (addresses[host], layout.port_of(host)) for host in hosts})
    if not all(map(is_loopback, addresses.values())):
        for host in filter(lambda host: is_loopback(addresses[host]), hosts):
            raise InputError(
                f"other hosts cannot reach the broker of {host!r} at {addresses[host]}. Give that "
                "host its address on the network."
            )


def files(configs: Configs, layout: Layout) -> Files:
    tree = below("operator", configs.operator(partial(operator_url, layout)))
    bundles: dict[str, list[str]] = {host: [] for host in layout.hosts}
    for host, bundle in layout.broker_bundles.items() if configs.authority else ():
        tree |= below(bundle, _broker(configs, layout, host))
        bundles[host].append(bundle)
    if configs.settings.monitor:
        scraped_at = layout.scraped_at(layout.address_of(layout.monitor_host))
        tree |= below("metrics", metrics_files(scraped_at, layout.metrics_port))
        tree |= below("monitor", _monitor(configs, layout))
        bundles[layout.monitor_host].append("monitor")
    code = node_code(configs.certified.model, configs.access)
    for host in layout.boards:
        tree |= below(
            boards.folder_of(host), boards.files(configs, host, partial(broker_url, layout))
        )
    for host in filter(layout.nodes_on, _computers(layout)):
        bundles[host].append(f"hosts/{host_word(host)}")
        config = configs.nodes(host, partial(broker_url, layout, seen_from=host))
        own = _bundle("node", _NODE_SERVICE, config, configs, layout.devices_on(host))
        tree |= below(bundles[host][-1], with_packages(code, layout.packages_on(host)) | own)
    playbook = {
        "inventory.yml": _inventory(layout, bundles),
        "playbook.yml": template("playbook.yml"),
    }
    return tree | below("ansible", playbook)


def next_steps(folder: Path, layout: Layout, only: Sequence[str] = ()) -> list[str]:
    inventory, playbook = (
        shlex.quote(str(folder / "ansible" / name)) for name in ("inventory.yml", "playbook.yml")
    )
    # Raspberry Pi OS and most others ask for a password at sudo. An empty answer does no harm.
    is_remote = not all(is_loopback(layout.address_of(host)) for host in _computers(layout))
    ask = " --ask-become-pass" if is_remote or os.geteuid() else ""
    limit = f" --limit {','.join(map(host_word, only))}" if only else ""
    return [
        f"ansible-playbook -i {inventory} {playbook}{ask}{limit}",
        "# or copy each bundle to its host, and there: sudo ./install.sh",
        *boards.next_steps(folder, layout),
        f"srrw status {shlex.quote(str(folder))}",
    ]


def _computers(layout: Layout) -> list[str]:
    return [name for name, host in layout.hosts.items() if not host.board]


def _broker(configs: Configs, layout: Layout, host: str) -> Files:
    address = layout.address_of(host)
    bind = address if is_loopback(address) else None
    addresses = [address] if bind or layout.brokers == "one" else [address, _LOOPBACK]
    service = "ExecStart=/bin/sh /etc/srrw/broker/start.sh"
    config = configs.broker(host, addresses, layout.port_of(host), bind)
    return _bundle("broker", service, config, configs)


def _monitor(configs: Configs, layout: Layout) -> Files:
    metrics = str(layout.metrics_port)
    if layout.metrics_address:
        metrics = with_port(layout.metrics_address, layout.metrics_port)
    options = " ".join(["--metrics", metrics, *layout.log_options])
    service = f"""\
ExecStart=/opt/srrw/monitor/venv/bin/python -m srrw monitor /etc/srrw/monitor \
--out /var/lib/srrw-monitor/{configs.run_folder} --resume {options}
{_PYTHON_SERVICE}
Environment=HOME=/tmp
StateDirectory=srrw-monitor
# At a stop it writes the summary, and exits with the verdict.
TimeoutStopSec=300
SuccessExitStatus=1 3"""
    config = configs.monitor(partial(broker_url, layout, seen_from=layout.monitor_host))
    return monitor_code() | _bundle("monitor", service, config, configs)


def _bundle(
    role: str, service: str, config: Files, configs: Configs, devices: Sequence[str] = ()
) -> Files:
    allowed = ["DevicePolicy=closed", *(f"DeviceAllow={device} rw" for device in devices)]
    return below("config", config) | {
        "install.sh": template("install.sh", role=role),
        f"srrw-{role}.service": template(
            "srrw.service",
            role=role,
            service=_with_credentials(service, configs.access),
            after="" if role == "broker" else " srrw-broker.service",
            files=str(configs.open_files),
            devices="\n".join(allowed) if devices else "PrivateDevices=yes",
        ),
    }


def _with_credentials(service: str, access: BrokerAccess) -> str:
    """Have systemd hand the user's files to the service, which may see and read none of them."""
    command, _, rest = service.partition("\n")
    for field, path in access.files.items():
        command += f" --{field.replace('_', '-')} ${{CREDENTIALS_DIRECTORY}}/{field}"
        rest += f"\nLoadCredential={field}:{path.replace('%', '%%')}"
    return f"{command}\n{rest}".rstrip()


def _inventory(layout: Layout, bundles: dict[str, list[str]]) -> bytes:
    # Ansible expands templates in values, so only plain words and checked addresses go in.
    hosts = {}
    # The playbook goes in this order, and nodes may need rights that are new.
    for host in sorted(filter(bundles.get, bundles), key=lambda one: "broker" not in bundles[one]):
        address = layout.address_of(host)
        reach = (
            {"ansible_connection": "local"} if is_loopback(address) else {"ansible_host": address}
        )
        hosts[host_word(host)] = {**reach, "srrw_bundles": bundles[host]}
    return yaml.safe_dump({"srrw": {"hosts": hosts}}, sort_keys=False).encode()
