"""The shipped examples end in `held`. Those without a clock give the release's populations."""

import hashlib
import json
from pathlib import Path

import pytest

from srrw.scenario.files import load
from tests.support.tools import ROOT

RELEASED = json.loads((ROOT / "tests/compatibility/v1/example_populations.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_stepped_example_holds_with_the_population_of_the_release(srrw, name):
    needs_broker = any(fault.kind == "broker_crash" for fault in load(name).scenario.faults)
    result = srrw("run" if needs_broker else "simulate", name, "--out", "out", "--json")
    assert result.json["verdict"] == "held"
    assert hashlib.sha256(Path("out/population.csv").read_bytes()).hexdigest() == RELEASED[name]
