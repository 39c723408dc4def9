"""Bundles for hosts that run systemd, and an Ansible playbook that installs them."""

import ipaddress
import shlex
from pathlib import Path

import yaml

from srrw.deployment.code import monitor_code, node_code, template
from srrw.deployment.configs import Configs
from srrw.deployment.hosts import Layout, is_ip, plain_word
from srrw.deployment.rights import MONITOR, OPERATOR
from srrw.deployment.tree import Files, below

# A service is ready once it reaches the broker, which may come up much later: no start timeout.
_PYTHON_SERVICE = "TimeoutStartSec=infinity\nWatchdogSec=60\nEnvironment=PYTHONUNBUFFERED=1"


def broker_url(layout: Layout) -> str:
    address = layout.address_of(layout.broker_host)
    return f"mqtts://{f'[{address}]' if ':' in address else address}:{layout.port}"


def files(configs: Configs, layout: Layout) -> Files:
    tree = below("operator", configs.observer(OPERATOR))
    bundles: dict[str, list[str]] = {host: [] for host in layout.hosts}
    if configs.authority:
        tree |= below("broker", _broker(configs, layout))
        bundles[layout.broker_host].append("broker")
    tree |= below("monitor", _monitor(configs, layout))
    bundles[layout.monitor_host].append("monitor")
    code = node_code(configs.certified.model)
    service = (
        f"ExecStart=/opt/srrw/node/venv/bin/python -m node_daemon /etc/srrw/node\n{_PYTHON_SERVICE}"
    )
    for host in layout.hosts:
        if nodes := layout.nodes_on(host):
            bundles[host].append(f"hosts/{plain_word(host)}")
            tree |= below(bundles[host][-1], code | _bundle("node", service, configs.nodes(nodes)))
    playbook = {
        "inventory.yml": _inventory(layout, bundles),
        "playbook.yml": template("playbook.yml"),
    }
    return tree | below("ansible", playbook)


def next_steps(folder: Path) -> list[str]:
    inventory, playbook = (
        shlex.quote(str(folder / "ansible" / name)) for name in ("inventory.yml", "playbook.yml")
    )
    return [
        f"ansible-playbook -i {inventory} {playbook}",
        "# or copy each bundle to its host, and there: sudo ./install.sh",
        f"srrw monitor {shlex.quote(str(folder / 'monitor'))}",
    ]


def _broker(configs: Configs, layout: Layout) -> Files:
    address = layout.address_of(layout.broker_host)
    bind = address if _is_loopback(address) else None
    service = "ExecStart=/usr/sbin/mosquitto -c /etc/srrw/broker/mosquitto.conf"
    return _bundle("broker", service, configs.broker([address], layout.port, bind))


def _monitor(configs: Configs, layout: Layout) -> Files:
    service = f"""\
ExecStart=/opt/srrw/monitor/venv/bin/python -m srrw monitor /etc/srrw/monitor \
--out /var/lib/srrw-monitor/{configs.run_folder} --resume --metrics {layout.metrics_port}
{_PYTHON_SERVICE}
Environment=HOME=/tmp
StateDirectory=srrw-monitor
# At a stop it writes the summary, and exits with the verdict.
TimeoutStopSec=300
SuccessExitStatus=1 3"""
    return monitor_code() | _bundle("monitor", service, configs.observer(MONITOR))


def _bundle(role: str, service: str, config: Files) -> Files:
    return below("config", config) | {
        "install.sh": template("install.sh", role=role),
        f"srrw-{role}.service": template("srrw.service", role=role, service=service),
    }


def _inventory(layout: Layout, bundles: dict[str, list[str]]) -> bytes:
    # Ansible expands templates in values, so only plain words and checked addresses go in.
    hosts = {}
    for host, own in bundles.items():
        address = layout.address_of(host)
        reach = (
            {"ansible_connection": "local"} if _is_loopback(address) else {"ansible_host": address}
        )
        hosts[plain_word(host)] = {**reach, "srrw_bundles": own}
    return yaml.safe_dump({"srrw": {"hosts": hosts}}, sort_keys=False).encode()


def _is_loopback(address: str) -> bool:
    return address == "localhost" or (is_ip(address) and ipaddress.ip_address(address).is_loopback)
