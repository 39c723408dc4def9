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

HERE = Path(__file__).parent
V1 = HERE / "v1"
RUNS = sorted(one.parent for one in HERE.glob("*/*/summary.json"))
MEASURED = (
    *("steps", "forks", "deaths", "terminations", "removed", "lost", "token_steps"),
    *("in_corridor", "mean_population", "final_population", "gaps", "verdict"),
)


@pytest.fixture(params=["v1", "eef8098"])
def samples(request):
    return HERE / request.param


@pytest.mark.sampled(3)
@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")
def test_a_run_folder_opens_whole(srrw, run):
    shutil.copytree(run, "run")
    checked, stored = srrw("check", "run", "--json"), json.loads((run / "summary.json").read_text())
    assert "differs" not in checked.err
    # From Python 3.12 on, `sum` rounds its last bit differently.
    stored["mean_population"] = pytest.approx(stored["mean_population"], rel=1e-14)
    assert [checked.json[key] for key in MEASURED] == [stored[key] for key in MEASURED]
    assert srrw("report", "run").code == 0


def test_a_scenario_and_its_seed_keep_their_result(srrw, samples):
    for source, out in ((samples / "scenario.toml", "a"), (samples / "simulated", "b")):
        srrw("simulate", source, "--out", out)
        assert populations(out) == populations(samples / "lockstep")


def test_a_node_config_opens():
    config = read_config(V1 / "node.json")
    assert (config.rules.name, config.rules.neighbours, config.timing.slot_ms) == (
        "a",
        (("b", 1.0), ("c", 2.5)),
        50,
    )
    assert config.broker.cert_file == str(V1 / "node-a.pem")


@pytest.mark.system
@pytest.mark.computes
def test_a_sweep_goes_on_and_keeps_its_rows(srrw, samples):
    shutil.copytree(samples / "sweep", "sweep")
    [(key, values)] = json.loads(Path("sweep/sweep.json").read_text())["vary"].items()
    options = ("--vary", f"{key}={','.join(values)}", "--runs", 3, "--jobs", 1, "--out", "sweep")
    assert srrw("sweep", samples / "scenario.toml", *options).code == 0
    old, new = (rows_of(folder / "results.csv") for folder in (samples / "sweep", Path("sweep")))
    assert len(new) == 6
    assert [{key: row[key] for key in old[0]} for row in new if row["run"] != "2"] == old


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_deployment_is_written_again_with_the_same_configs(srrw, samples):
    """The sample leaves out the bundles' code and scripts, which are no format."""
    shutil.copytree(samples / "deployment", "deployment")
    options = ("--set=faults=[]", "--broker=mqtt://127.0.0.1:1883", "--allow-faults", "--json")
    assert srrw("deploy", samples / "scenario.toml", *options).json["run"] == "r"
    for stored in (samples / "deployment").glob("*/**/*.*"):
        assert Path(stored.relative_to(samples)).read_bytes() == stored.read_bytes()


@pytest.mark.system
def test_a_monitor_resumes_a_rotated_log(samples):
    shutil.copytree(samples / "rotated", "run")
    stored = json.loads(Path("run/summary.json").read_text())
    network = ("--broker", f"mqtt://127.0.0.1:{free_port()}", "--run", "r")
    with started("srrw", "monitor", "run", *network, "--out=run", "--resume", "--json") as monitor:
        line_with(monitor.stderr, "cannot reach")
        monitor.terminate()
        summary = outcome(monitor)
    assert (summary["forks"], summary["deaths"]) == (stored["forks"], stored["deaths"])
