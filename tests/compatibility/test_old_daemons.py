"""Daemons of each release pass tokens with today's."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

import pytest

from tests.support.brokers import Outsider
from tests.support.processes import outcome, started
from tests.support.scenarios import write
from tests.support.tools import ROOT, require

RELEASES = ["1c83608"]


def unpack(release, folder):
    command = ["git", "-C", ROOT, "archive", release, "node_daemon", "controller_policies"]
    archive = subprocess.run(command, capture_output=True, check=False)
    require(archive.returncode == 0, f"the history of {release}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(Path(folder).absolute())}


@pytest.mark.parametrize("release", RELEASES)
def test_an_old_node_and_a_new_one_share_a_network(srrw, any_broker, release):
    old = unpack(release, "old")
    scenario = write(
        graph={"edges": [["old", "new"]]},
        traps={"old": 0.05},
        policy={"fork_age": 2},
        timing={"slot_ms": 20},
        corridor={"budget": 0},
    )
    srrw("deploy", scenario, "--broker", any_broker.url)
    configs = Path("deployment/hosts/localhost/config")
    with (
        Outsider(any_broker.port, "srrw/+/token/#") as outsider,
        started("node_daemon", configs / "node-old.json", env=old),
        started("node_daemon", configs / "node-new.json"),
        started("srrw", "monitor", "deployment", "--steps", 100, "--json") as monitor,
    ):
        summary = outcome(monitor)
    assert (summary["rejected"], summary["missing_nodes"]) == (0, [])
    from_new = {(body["token"], body["visit"] + 1) for body in outsider.bodies("token/old/new")}
    from_old = {(body["token"], body["visit"]) for body in outsider.bodies("token/new/old")}
    assert from_new & from_old  # Tokens that the old node was sent, and sent straight back.
