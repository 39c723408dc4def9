"""The shipped examples end in `held`. Those without a clock give the release's populations."""

import hashlib
import json
from pathlib import Path

import pytest

import srrw as api
from srrw.model.faults.kinds import Outage
from srrw.model.scenario.files import example_names, load
from tests.support.tools import ROOT

pytestmark = pytest.mark.full_certificates

FIRST, LATER = (
    json.loads((ROOT / "tests/compatibility" / release / "example_populations.json").read_text())
    for release in ("v1", "eef8098")
)
RELEASED = FIRST | LATER
WITH_WORK = ("queue", "survey")


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "name", [*FIRST, *(pytest.param(name, marks=pytest.mark.system) for name in LATER)]
)
def test_a_stepped_example_holds_with_the_population_of_the_release(srrw, name):
    needs_broker = any(fault.kind == "broker_crash" for fault in load(name).scenario.faults)
    result = srrw("run" if needs_broker else "simulate", name, "--out", "out", "--json")
    assert result.json["verdict"] == "held"
    assert hashlib.sha256(Path("out/population.csv").read_bytes()).hexdigest() == RELEASED[name]


@pytest.mark.parametrize("name", sorted(set(example_names()) - {*RELEASED, "swarm", *WITH_WORK}))
@pytest.mark.system
@pytest.mark.computes
def test_every_other_example_is_free_and_holds_in_simulation(name):
    scenario, summary = load(name).scenario, api.simulate(name).summary
    assert scenario.timing.mode == "free"
    assert (summary.verdict, summary.steps) == ("held", scenario.steps)
    assert len(summary.recoveries) == len(scenario.faults)
    assert len(summary.gaps) == sum(isinstance(fault, Outage) for fault in scenario.faults)


@pytest.mark.parametrize("budget", [["--budget=0"], pytest.param([], marks=pytest.mark.system)])
@pytest.mark.computes
def test_credit_keeps_its_corridor_through_the_nights_of_a_trace(srrw, budget):
    summary = srrw("simulate", "contacts", "--runs=20", "--json", *budget).json
    assert (summary["verdict"], summary["in_corridor"] >= 0.95) == ("held", True)
    assert summary["certified"] == (not budget)


@pytest.mark.system
@pytest.mark.computes
def test_the_swarm_is_short_and_goes_to_a_certified_held_without_a_warning(srrw):
    result = srrw("simulate", "swarm", "--json")
    assert len((ROOT / "examples/swarm.toml").read_text().splitlines()) <= 20
    assert (result.json["verdict"], result.json["certified"]) == ("held", True)
    assert result.json["lost_on_links"] > 0
    assert "warning" not in result.err


@pytest.mark.system
@pytest.mark.parametrize("name", WITH_WORK)
def test_an_example_with_work_holds(name):
    assert api.simulate(name).summary.verdict == "held"
