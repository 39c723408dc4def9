"""Daemons of each release pass tokens with today's."""

import io
import math
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from broker_config.local import free_port
from node_daemon import __version__
from tests.support.brokers import Outsider, deployed_broker
from tests.support.fleets import SMALL, host, monitoring, status_when
from tests.support.processes import outcome, started
from tests.support.scenarios import write
from tests.support.shell import sh
from tests.support.tools import ROOT, require, wait_for

RELEASES = {"1c83608": None, "eef8098": "0.2.0"}
"""Each with the version that its daemons announce."""
PACKAGES = ["broker_config", "controller_policies", "deploy", "node_daemon", "srrw"]


def unpack(release, folder):
    command = ["git", "-C", ROOT, "archive", release, *PACKAGES]
    archive = subprocess.run(command, capture_output=True, check=False)
    require(archive.returncode == 0, f"the history of {release}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(Path(folder).absolute())}


@pytest.mark.parametrize("release", [pytest.param("1c83608", marks=pytest.mark.system), "eef8098"])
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


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.system
def test_a_node_that_confirms_does_not_take_an_old_neighbour_for_dead(srrw, any_broker, release):
    old = unpack(release, "old")
    tables = {"graph": {"edges": [["new", "old"]]}, "traps": {}, "policy": {"fork_probability": 0}}
    tables |= {"timing": {"slot_ms": 20}, "corridor": {"low": 1, "high": 9, "budget": 0}}
    for out, keys in (("before", {}), ("after", {"handover": "confirmed"})):
        scenario = write(**tables, tokens={"initial": 3, "regenerate": False} | keys)
        srrw("deploy", scenario, "--broker", any_broker.url, "--run=r", "--out", out)
    with (
        Outsider(any_broker.port, "srrw/r/#") as outsider,
        started("node_daemon", "before/hosts/localhost/config/node-old.json", env=old),
    ):
        wait_for(lambda: outsider.bodies("presence/old"))
        with started("node_daemon", "after/hosts/localhost/config/node-new.json"):
            wait_for(lambda: len(outsider.bodies("token/old/new")) > 100)
    assert len({body["token"] for body in outsider.bodies("/token/")}) == 3
    assert outsider.bodies("/receipt/") == []


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.system
def test_a_rolling_upgrade_keeps_the_population_and_rejects_no_token(srrw, release):
    old = unpack(release, "old")
    hosts = "".join(f"[hosts.{name}]\naddress = '127.0.0.1'\nnodes = 'rest'\n" for name in "ab")
    Path("hosts.toml").write_text(f"port = {free_port()}\n{hosts}")
    scenario = write(**SMALL | {"corridor": {}, "timing": {"slot_ms": 25}})
    sh(sys.executable, "-m", "srrw", "deploy", scenario, "--hosts=hosts.toml", env=old)
    shutil.copytree("deployment/hosts", "before/hosts")
    assert srrw("deploy", "--json").json["changes"] == []

    def versions_when_all_are_online():
        """While a host restarts, half of all moves are lost, for as long as the machine takes."""
        status = status_when(srrw, lambda status: status["ok"])
        # Growing back from one token takes about 40 steps, and these visits take twice as many.
        recovered = monitor.seen()["srrw_visits_total"] + 2000
        wait_for(lambda: monitor.seen()["srrw_visits_total"] > recovered)
        samples, counted = [monitor.seen()], []

        def has_seen_enough():
            """The count is unknown while a token is in doubt, or the monitor has been held up."""
            samples.append(seen := monitor.seen())
            visits = seen["srrw_visits_total"] - samples[-2]["srrw_visits_total"]
            if visits and not math.isnan(seen["srrw_population"]):
                counted.append((seen["srrw_population"], visits))
            return sum(visits for _, visits in counted) > 10_000

        # The population forgets in about 40 steps. Over these 430, the median's standard error is
        # about 1.5, and the corridor's edges are over four of those from its mean.
        wait_for(has_seen_enough, 70)
        population = statistics.median(population for population, _ in counted)
        versions = [node["version"] for node in status["nodes"]]
        assert population >= samples[0]["srrw_corridor_low"]
        if set(versions) == {__version__}:  # Older daemons add tokens whenever the machine stalls.
            assert population <= samples[0]["srrw_corridor_high"]
        return versions

    with deployed_broker("deployment"), host("a"), monitoring() as monitor:
        with host("b", "before", env=old) as last_old:
            assert versions_when_all_are_online() == [__version__, RELEASES[release]] * 4
            last_old.terminate()
            last_old.wait()
        with host("b"):
            assert versions_when_all_are_online() == [__version__] * 8
            monitor.terminate()
            summary = outcome(monitor)
    assert summary["rejected"] == 0
