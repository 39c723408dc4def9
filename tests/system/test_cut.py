"""Two hosts in network namespaces, and a minute in which no packet passes between them."""

import contextlib
import json
import secrets
import subprocess
import sys
import time
from pathlib import Path

import pytest

from node_daemon.runtime.saving import SAVE_EVERY_S
from tests.support.brokers import deployed_broker
from tests.support.fleets import COUNTING, SMALL, saved_count
from tests.support.scenarios import write
from tests.support.shell import sh
from tests.support.tools import ROOT, wait_for

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]

HOSTS = """[hosts.a]
address = "10.77.0.1"
nodes = "rest"
[hosts.b]
address = "10.77.0.2"
nodes = "rest"
"""


def test_both_sides_of_a_cut_go_on_counting(srrw):
    def on(name, module, *arguments):
        return ["ip", "netns", "exec", spaces[name], sys.executable, "-m", module, *arguments]

    def counts():
        """The latest count of each node that is online."""
        said = subprocess.run(on("a", "srrw", "status", "--json"), capture_output=True, check=False)
        nodes = json.loads(said.stdout)["nodes"]
        return [node["measurements"]["count"] for node in nodes if node["measurements"]]

    Path("mine.py").write_text((ROOT / "tests/support/handlers.py").read_text())
    Path("hosts.toml").write_text(HOSTS)
    # The host without the broker has only stays, so a trap there would take its tokens in time.
    tables = SMALL | COUNTING | {"traps": {"6": 0.1}, "corridor": {"low": 15, "high": 35}}
    tables["payload"] = tables["payload"] | {"handler": "mine:training"}
    assert srrw("deploy", write(**tables), "--hosts=hosts.toml").code == 0
    spaces = {name: f"srrw{secrets.token_hex(3)}" for name in "ab"}
    with contextlib.ExitStack() as stack:
        for space in spaces.values():
            sh("ip", "netns", "add", space)
            stack.callback(sh, "ip", "netns", "delete", space)
        pair = "eth0", "type", "veth", "peer", "eth0", "netns", spaces["b"]
        sh("ip", "-n", spaces["a"], "link", "add", *pair)
        for number, space in enumerate(spaces.values(), start=1):
            sh("ip", "-n", space, "address", "add", f"10.77.0.{number}/24", "dev", "eth0")
            for link in ("lo", "eth0"):
                sh("ip", "-n", space, "link", "set", link, "up")
        stack.enter_context(deployed_broker("deployment", spaces["a"]))
        for name in spaces:
            config, state = f"deployment/hosts/{name}/config", f"--state-dir=state-{name}"
            daemon = stack.enter_context(subprocess.Popen(on(name, "node_daemon", config, state)))
            stack.callback(daemon.kill)
        wait_for(lambda: len(now := counts()) == 7 and min(now) > 200, 60)

        firewall = "ip", "netns", "exec", spaces["b"], "nft"
        sh(*firewall, "add table inet cut")
        for hook in ("input", "output"):
            chain = f"{{ type filter hook {hook} priority 0; policy drop; }}"
            sh(*firewall, f"add chain inet cut no_{hook} {chain}")
        seen = []
        for _ in range(4):
            time.sleep(1.5 * SAVE_EVERY_S)
            seen.append([saved_count(name) for name in spaces])
        sh(*firewall, "delete table inet cut")
        print(seen)
        for side in zip(*seen, strict=True):
            assert sorted(set(side)) == list(side)
        wait_for(lambda: len(now := counts()) == 7 and min(now) > max(seen[-1]), 90)
