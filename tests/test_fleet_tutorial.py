"""The fleet's tutorial, with the files and the commands of its page, on ports that are free."""

import contextlib
import csv
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from broker_config import mosquitto
from broker_config.local import free_port
from node_daemon.config import read_config
from node_daemon.runtime.state_file import StateFile
from srrw.studies.design import checks, trials
from tests.support.brokers import is_listening
from tests.support.tools import ROOT, require, wait_for

PAGE = (ROOT / "docs/fleet.md").read_text()
FILES = dict(re.findall(r"(?ms)`([\w.]+)`:\n\n```\w+\n(.*?)^```", PAGE))
COMMANDS = re.findall(r"(?ms)^```sh\n(.*?)^```", PAGE)
NODES = {"gate", "barn", "well", "silo", "pond", "mast"}
MILLION = 1_000_000
PATIENCE_S = 90


@pytest.fixture(autouse=True)
def _try_policies_briefly(monkeypatch):
    """The whole search would take as long as all the rest."""
    monkeypatch.setattr(trials, "SEARCH_TOKEN_STEPS", trials.SEARCH_TOKEN_STEPS / 20)
    monkeypatch.setattr(trials, "CONFIRM_TOKEN_STEPS", trials.CONFIRM_TOKEN_STEPS / 20)
    monkeypatch.setattr(checks, "USUAL_TOKEN_STEPS", checks.USUAL_TOKEN_STEPS / 20)


@pytest.fixture
def ports(monkeypatch):
    """Each host's port, in a folder with the page's files. No host outlives the test."""
    require(mosquitto.find(), "mosquitto")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    hosts, free = FILES["hosts.toml"], set()
    written = dict(re.findall(r"(?m)^(\w+) = .*(port = \d+)", hosts))
    while len(free) < len(written):
        free.add(free_port())
    ports = dict(zip(written, free, strict=True))
    for host, port in ports.items():
        hosts = hosts.replace(written[host], f"port = {port}")
    for name, text in (FILES | {"hosts.toml": hosts}).items():
        Path(name).write_text(text)
    yield ports
    folders = {str(Path(host).resolve()) for host in ports}
    for process in psutil.process_iter(["cwd"]):  # After `setsid` they are not our children.
        if process.info["cwd"] in folders:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


class User:
    def __init__(self, srrw):
        self.srrw = srrw

    def types(self, block):
        """Return what srrw printed."""
        printed = ""
        for line in block.splitlines():
            if line.startswith("srrw "):
                arguments = shlex.split(line)[1:]
                result = self.srrw(*arguments, *["--report"] * (arguments[0] == "simulate"))
                assert result.code == 0, (line, result)
                printed += result.out
            else:
                subprocess.run(["sh", "-c", line], check=True)
        return printed

    def waits_until_all_is_well(self):
        wait_for(lambda: self.srrw("status", "deployment").code == 0, PATIENCE_S)

    def reads(self, nodes, above=0):
        """The first counts that come from all these nodes, and are all above that."""

        def fetch():
            shutil.rmtree("latest", ignore_errors=True)
            self.srrw("get", "deployment", "--out", "latest")
            counts = {path.stem: int(path.read_bytes() or 0) for path in Path().glob("latest/*")}
            return set(counts) == nodes and min(counts.values()) > above and counts.values()

        return wait_for(fetch, PATIENCE_S)


def best_saved(*hosts):
    states = [
        StateFile(Path(host, "state"), read_config(config)).read()
        for host in hosts
        for config in Path("deployment/hosts", host, "config").glob("node-*.json")
    ]
    return max(int(state.last or 0) for state in states)


@pytest.mark.full_certificates
@pytest.mark.system
def test_the_work_survives_the_loss_of_a_host_and_a_power_cut(srrw, ports):
    design, explain, deploy, start, put, kill_north, cut, restart, get, finish = COMMANDS
    user = User(srrw)

    def hosts_up():
        return {host for host, port in ports.items() if is_listening(port)}

    assert "certified: by simulation" in user.types(design)
    assert 'name = "credit"' in Path("fleet.toml").read_text()

    user.types(explain)
    why = "In force then or just before: fault 1, host crash of host north"
    assert why in Path("crash/report.html").read_text()
    tokens = csv.DictReader(Path("crash/tokens.csv").read_text().splitlines())
    assert re.search(r"`(lost: .*?)`", PAGE)[1] in {token["cause"] for token in tokens}
    assert Path("crash/replay.html").exists()

    user.types(deploy + start)
    user.waits_until_all_is_well()
    user.types(put)
    user.reads(NODES, above=MILLION)

    user.types(kill_north)
    wait_for(lambda: hosts_up() == {"east", "south"})
    others = NODES - {"gate", "barn"}
    done = max(user.reads(others, above=max(user.reads(others))))

    wait_for(lambda: best_saved("east", "south") >= done, PATIENCE_S)
    user.types(cut)
    wait_for(lambda: not hosts_up())
    saved = best_saved(*ports)

    user.types(restart)
    assert max(user.reads(NODES)) >= saved >= done  # At once, so it was not counted again.
    user.waits_until_all_is_well()
    user.reads(NODES, above=saved)
    user.types(get)

    user.types(finish)
    wait_for(lambda: not hosts_up())
