"""Stored data from earlier versions must keep opening. Never edit or regenerate these files."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from broker_config.local import free_port
from node_daemon.config import read_config
from tests.support.processes import line_with, outcome, started
from tests.support.scenarios import populations

V1 = Path(__file__).with_name("v1")


@pytest.mark.parametrize("name", ["lockstep", "free", "simulated", "rotated"])
def test_a_run_folder_opens_whole(srrw, name):
    shutil.copytree(V1 / name, name)
    checked = srrw("check", name, "--json")
    assert "differs" not in checked.err
    assert (
        checked.json["verdict"] == json.loads((V1 / name / "summary.json").read_text())["verdict"]
    )
    assert srrw("report", name).code == 0


def test_a_scenario_and_its_seed_keep_their_result(srrw):
    for source, out in ((V1 / "scenario.toml", "a"), (V1 / "lockstep", "b")):
        srrw("simulate", source, "--out", out)
        assert populations(out) == populations(V1 / "lockstep")


def test_a_node_config_opens():
    config = read_config(V1 / "node.json")
    assert (config.rules.name, config.rules.neighbours, config.timing.slot_ms) == (
        "a",
        (("b", 1.0), ("c", 2.5)),
        50,
    )
    assert config.broker.cert_file == str(V1 / "node-a.pem")


def test_a_sweep_goes_on_and_keeps_its_rows(srrw):
    shutil.copytree(V1 / "sweep", "sweep")
    options = ("--vary", "policy.fork_age=2,4", "--runs", 3, "--jobs", 1, "--out", "sweep")
    assert srrw("sweep", V1 / "scenario.toml", *options).code == 0
    old, new = (rows_of(folder / "results.csv") for folder in (V1 / "sweep", Path("sweep")))
    assert len(new) == 6
    assert [{key: row[key] for key in old[0]} for row in new if row["run"] != "2"] == old


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_deployment_is_written_again_with_the_same_configs(srrw):
    """The sample leaves out the bundles' code and scripts, which are no format."""
    shutil.copytree(V1 / "deployment", "deployment")
    options = ("--set=faults=[]", "--broker=mqtt://127.0.0.1:1883", "--allow-faults", "--json")
    assert srrw("deploy", V1 / "scenario.toml", *options).json["run"] == "r"
    for stored in (V1 / "deployment").glob("*/**/*.*"):
        assert Path(stored.relative_to(V1)).read_bytes() == stored.read_bytes()


def test_a_monitor_resumes_a_rotated_log():
    shutil.copytree(V1 / "rotated", "run")
    stored = json.loads(Path("run/summary.json").read_text())
    network = ("--broker", f"mqtt://127.0.0.1:{free_port()}", "--run", "r")
    with started("srrw", "monitor", "run", *network, "--out=run", "--resume", "--json") as monitor:
        line_with(monitor.stderr, "cannot reach")
        monitor.terminate()
        summary = outcome(monitor)
    assert (summary["forks"], summary["deaths"]) == (stored["forks"], stored["deaths"])
