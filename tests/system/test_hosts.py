"""Five hosts, each a booted Debian with its own systemd, in network namespaces on one bridge."""

import contextlib
import json
import math
import secrets
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.support.scenarios import balance, write
from tests.support.shell import sh
from tests.support.tools import wait_for

pytestmark = [pytest.mark.system, pytest.mark.timeout(1800)]

ADDRESSES = {
    name: f"10.77.0.{n}" for n, name in enumerate(["hub", "pi-1", "pi-2", "pi-3", "pi-4"], start=1)
}
HOSTS = f"""\
[hosts.hub]
address = "{ADDRESSES["hub"]}"
[hosts.pi-1]
nodes = "rest"
[hosts.pi-2]
nodes = "rest"
[hosts.pi-3]
nodes = "rest"
[hosts.pi-4]
nodes = [1, 2, 3, 4, 5, 6, 30, 31, 32, 33]
devices = ["/dev/sensor"]
"""


class Host:
    def __init__(self, stack, name, image, switch):
        self.root, self.namespace = Path(name).absolute(), f"{switch}-{name}"
        layers = [Path(f"{name}.{layer}").absolute() for layer in ("upper", "work")]
        for folder in (self.root, *layers):
            folder.mkdir()
        sh(
            "mount",
            "-t",
            "overlay",
            "overlay",
            "-o",
            f"lowerdir={image},upperdir={layers[0]},workdir={layers[1]}",
            self.root,
        )
        stack.callback(sh, "umount", self.root)
        add_namespace(stack, self.namespace)
        sh(
            "ip",
            "-n",
            switch,
            "link",
            "add",
            name,
            "type",
            "veth",
            "peer",
            "eth0",
            "netns",
            self.namespace,
        )
        sh("ip", "-n", switch, "link", "set", name, "master", "bridge0", "up")
        sh("ip", "-n", self.namespace, "address", "add", f"{ADDRESSES[name]}/24", "dev", "eth0")
        for link in ("lo", "eth0"):
            sh("ip", "-n", self.namespace, "link", "set", link, "up")
        command = [
            *nspawn(self.root),
            "--boot",
            f"--network-namespace-path=/run/netns/{self.namespace}",
        ]
        with Path(f"{name}.log").open("wb") as log:
            self.machine = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        stack.callback(self.halt)
        self.init = wait_for(self.find_init)

    def find_init(self):
        assert self.machine.poll() is None, Path(f"{self.root.name}.log").read_text()
        for child in psutil.Process(self.machine.pid).children():
            if (
                Path(f"/proc/{child.pid}/root/run/systemd/private").exists()
                and child.name() == "systemd"
            ):
                return child
        return None

    def halt(self):
        for child in psutil.Process(self.machine.pid).children():
            child.kill()
        self.machine.wait()

    def run(self, *command):
        return sh(
            "nsenter",
            "--all",
            f"--target={self.init.pid}",
            *command,
            env={"PATH": "/usr/sbin:/usr/bin"},
        )

    def show(self, service, key):
        return self.run("systemctl", "show", "--value", f"--property={key}", service).strip()

    def metric(self, name):
        """-1 until the monitor has its certificate and serves the metric."""
        code = "import urllib.request as web; print(web.urlopen('http://127.0.0.1:9464').read().decode())"
        lines = self.run("sh", "-c", 'python3 -c "$0" || true', code).splitlines()
        return next(
            (float(line.split()[1]) for line in lines if line.startswith(f"srrw_{name} ")), -1
        )


def nspawn(root):
    bundles = f"--bind-ro={Path('out').absolute()}:/bundles"
    return [
        "systemd-nspawn",
        "--quiet",
        "--register=no",
        "--keep-unit",
        "--console=pipe",
        "-D",
        root,
        bundles,
    ]


def add_namespace(stack, name):
    sh("ip", "netns", "add", name)
    stack.callback(sh, "ip", "netns", "delete", name)


def test_the_bundles_run_under_systemd_and_recover_from_a_partition(installed, debian):
    Path("hosts.toml").write_text(HOSTS)
    scenario = write(timing={"slot_ms": 60}, tokens={"initial": 30})
    sh(installed, "deploy", scenario, "--hosts", "hosts.toml", "--out", "out", "--allow-faults")
    # The hosts will have no way out, so their image gets what they would download.
    image = Path("image").absolute()
    sh("cp", "-a", debian, image)
    packages = "systemd systemd-sysv python3-venv python3-pip mosquitto"
    prepare = f"apt-get install -y --no-install-recommends {packages}"
    prepare += " && pip download -d /wheels -r /bundles/monitor/requirements.txt"
    sh(*nspawn(image), "sh", "-c", prepare)
    for bundle in [Path("out/monitor"), *Path("out/hosts").iterdir()]:
        (bundle / "wheels").symlink_to("/wheels")
    for name in ("code/node_daemon/._cli.py", "config/._node-1.json"):  # As macOS's tar adds them.
        Path("out/hosts/pi-1", name).write_bytes(b"\0\5\26\7")

    with contextlib.ExitStack() as stack:
        switch = f"srrw{secrets.token_hex(3)}"
        add_namespace(stack, switch)
        sh("ip", "-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        hub, *pis = (Host(stack, name, image, switch) for name in ADDRESSES)
        services = [
            (hub, "broker", "broker"),
            *((pi, "node", f"hosts/{pi.root.name}") for pi in pis),
            (hub, "monitor", "monitor"),
        ]
        pis[3].run("sh", "-c", "mknod -m 660 /dev/sensor c 1 5 && chgrp dialout /dev/sensor")
        for host, role, bundle in services:
            assert f"srrw-{role}: installed" in host.run(f"/bundles/{bundle}/install.sh")
            assert host.run("sh", "-c", f"systemd-analyze verify srrw-{role}.service 2>&1") == ""
            wait_for(
                lambda host=host, role=role: host.show(f"srrw-{role}", "ActiveState") == "active"
            )
        node = pis[3].show("srrw-node", "MainPID")
        as_node = "nsenter", "--mount", f"--target={node}", "runuser", "-u", "srrw-node", "--"
        assert pis[3].run(*as_node, "head", "-c", "2", "/dev/sensor") == "\0\0"
        started = pis[0].show("srrw-node", "MainPID")
        assert "unchanged" in pis[0].run("/bundles/hosts/pi-1/install.sh")
        modes = pis[0].run("find", "/etc/srrw", "-name", "*.key", "-printf", "%u %m\\n")
        assert modes.splitlines() == ["srrw-node 600"] * 14

        def settled(visits):
            return hub.metric("visits_total") > visits and 22 <= hub.metric("population") <= 38

        wait_for(lambda: settled(15_000), 120)
        lost = hub.metric("lost")
        firewall = ("ip", "netns", "exec", pis[3].namespace, "nft")
        sh(*firewall, "add table inet cut")
        for hook in ("input", "output"):
            chain = f"{{ type filter hook {hook} priority 0; policy drop; }}"
            sh(*firewall, f"add chain inet cut no_{hook} {chain}")
        wait_for(lambda: hub.metric("nodes_missing") == 10, 60)
        assert math.isnan(hub.metric("population"))
        assert hub.metric("population_at_least") < 22
        sh(*firewall, "delete table inet cut")
        wait_for(lambda: hub.metric("nodes_missing") == 0, 60)
        visits = hub.metric("visits_total")
        wait_for(lambda: settled(visits + 100_000), 600)

        assert pis[0].show("srrw-node", "MainPID") == started  # The watchdog has been fed.
        hub.run("systemctl", "stop", "srrw-monitor")
        summary = json.loads(hub.run("sh", "-c", "cat /var/lib/srrw-monitor/*/summary.json"))
        print(
            {
                key: summary[key]
                for key in ("verdict", "reasons", "notes", "lost", "stretch", "gaps")
            }
        )
        assert (summary["verdict"], balance(summary)) == ("held", summary["final_population"])
        assert summary["lost"] > lost + 20

        assert "compiling" not in hub.run("journalctl", "--unit=srrw-monitor")
        hub.run("/bundles/monitor/install.sh", "--uninstall")
        assert hub.run("find", "/var", "-name", "srrw-monitor").split() == ["/var/lib/srrw-monitor"]

        pis[0].run("/bundles/hosts/pi-1/install.sh", "--uninstall")
        assert pis[0].show("srrw-node", "LoadState") == "not-found"
        assert len(pis[0].run("find", "/var/lib/srrw-node", "-name", "*.state").split()) == 14
        assert pis[0].run("sh", "-c", "ls /opt /etc | grep srrw; grep srrw /etc/passwd; true") == ""

        own = ["--broker=mqtt://127.0.0.1:1", "--username=me", "--password-file=/root/5% secret"]
        sh(installed, "deploy", scenario, "--budget=0", *own, "--out=out/own")
        Path("out/own/hosts/localhost/wheels").symlink_to("/wheels")
        pis[0].run("sh", "-c", "umask 077 && echo pw > '/root/5% secret'")
        pis[0].run("/bundles/own/hosts/localhost/install.sh")
        # Without its password it would have exited before it tried the broker.
        wait_for(
            lambda: "broker at mqtt://127.0.0.1:1" in pis[0].run("journalctl", "--unit=srrw-node")
        )
