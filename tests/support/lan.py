"""Hosts in network namespaces, joined by a switch that can cut some of them off."""

import contextlib
import json
import secrets
import subprocess
import sys
from pathlib import Path

from tests.support.brokers import deployed_broker
from tests.support.shell import sh
from tests.support.tools import ROOT


class Lan(contextlib.ExitStack):
    """The hosts run the bundles in `deployment`. None has a way out of the switch."""

    def __init__(self, names):
        super().__init__()
        self.addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}
        self.running = {name: contextlib.ExitStack() for name in names}
        self._spaces = {name: f"srrw{secrets.token_hex(3)}" for name in (*names, "switch")}

    def hosts_file(self, top=""):
        hosts = self.addresses.items()
        tables = (f"[hosts.{name}]\naddress = '{at}'\nnodes = 'rest'\n" for name, at in hosts)
        Path("hosts.toml").write_text(f"{top}\n{''.join(tables)}")
        return "hosts.toml"

    def lay(self):
        for space in self._spaces.values():
            sh("ip", "netns", "add", space)
            self.callback(sh, "ip", "netns", "delete", space)
        for bridge in ("near", "far"):
            self._ip("switch", "link", "add", bridge, "up", "type", "bridge")
        for name, address in self.addresses.items():
            pair = f"to-{name}", "type", "veth", "peer", "eth0", "netns", self._spaces[name]
            self._ip("switch", "link", "add", *pair)
            self._ip("switch", "link", "set", f"to-{name}", "master", "near", "up")
            self._ip(name, "address", "add", f"{address}/24", "dev", "eth0")
            for link in ("lo", "eth0"):
                self._ip(name, "link", "set", link, "up")
            self.enter_context(self.running[name])

    def cut(self, *names, bridge="far"):
        """Their packets to the others are dropped, and nobody is told."""
        for name in names:
            self._ip("switch", "link", "set", f"to-{name}", "master", bridge)

    def heal(self, *names):
        self.cut(*names, bridge="near")

    def command(self, name, module, *arguments):
        inside = "ip", "netns", "exec", self._spaces[name], "env", f"PYTHONPATH={ROOT}"
        return [*inside, sys.executable, "-m", module, *map(str, arguments)]

    def start(self, name, module, *arguments, **options):
        process = subprocess.Popen(self.command(name, module, *arguments), **options)
        self.running[name].enter_context(process)
        self.running[name].callback(process.kill)
        return process

    def start_broker(self, name, *, is_own):
        broker = deployed_broker("deployment", self._spaces[name], name if is_own else None)
        self.running[name].enter_context(broker)

    def start_nodes(self, name):
        self.start(
            name, "node_daemon", f"deployment/hosts/{name}/config", f"--state-dir=state-{name}"
        )

    def power_off(self, name):
        self.cut(name)
        self.running[name].close()

    def srrw(self, name, *arguments):
        command = self.command(name, "srrw", *arguments, "--json")
        return json.loads(subprocess.run(command, capture_output=True, check=False).stdout)

    def _ip(self, name, *arguments):
        sh("ip", "-n", self._spaces[name], *arguments)
