"""Stored data from earlier versions must keep opening. Never edit or regenerate these files."""

import json
import shutil
from pathlib import Path

import pytest

from node_daemon.config import read_config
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
