"""What certifies a corridor, and what overrules the margins."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import srrw as api
from srrw.engines.simulator.sampler import Sample
from srrw.model.scenario.files import load
from srrw.studies.certification.certify import by_theory_alone
from srrw.studies.certification.decision import decide
from srrw.studies.certification.evidence import Evidence
from srrw.studies.certification.pilot import least_steps
from srrw.studies.design import trials
from tests.support.scenarios import HYSTERESIS, model, write

pytestmark = pytest.mark.full_certificates

RING = {"graph": {"generator": "cycle", "n": 30}, "traps": {"0": 0.5}, "policy": {"fork_age": 6}}
"""It mixes so slowly that the forecast is well above the true mean."""

STEADY = """
class Steady:
    def __init__(self, place, fork=0.5): self.fork = fork
    def decide(self, arrival): return (self.fork, 0) if arrival.age > 1 else (0, 0.2 * self.fork)
"""


def test_simulation_overrules_margins_that_hold(srrw):
    forecast = round(
        srrw("certify", write(**RING), "--budget=0", "--json").json["forecast"]["mean"]
    )
    result = srrw("certify", "scenario.toml", "--corridor", forecast - 1, forecast + 9, "--json")
    certificate = result.json
    assert (result.code, certificate["margins_hold"], certificate["certified_by"]) == (1, True, [])
    assert f"mean population is {certificate['simulated']['mean']:.1f}" in certificate["reasons"][0]


@pytest.mark.parametrize(("low", "is_certified"), [(10, True), (20, False)])
def test_drift_away_from_a_corridor_overrules_it_though_the_mean_is_inside(low, is_certified):
    burst = [10] * 50 + list(range(60, 10, -1))  # The mean is 23, and it falls at 11 to 60.
    evidence = Evidence(warmup=0)
    evidence.add(Sample(np.tile(burst, (2, 100)), forks=1, regenerations=0, exploded=0))
    unchecked = by_theory_alone(model(corridor={"low": low, "high": 99}))
    certificate = decide(unchecked.certificate, unchecked.scenario, unchecked.theory, evidence)
    assert (certificate.margins_hold, certificate.certified) == (True, is_certified)
    assert is_certified or "drifts away" in certificate.reasons[0]


def test_without_traps_a_population_that_rests_gets_a_guarantee():
    certificate = api.certify(traps={}, policy=HYSTERESIS, corridor=(5, 9))
    assert (certificate.certified_by, certificate.simulated.in_corridor) == (
        ["margins", "simulation"],
        1,
    )


@pytest.mark.system
def test_every_command_takes_the_measured_corridor_whatever_the_seed(srrw, monkeypatch):
    scenario = write(**RING)
    certificate = srrw("certify", scenario, "--json").json
    corridor = certificate["corridor"]
    assert (certificate["corridor_source"], certificate["certified"]) == ("measured", True)
    assert "measured by simulation" in srrw("certify", scenario).out
    long = srrw("simulate", scenario, "--seed=9", "--steps=100000", "--out=a", "--json", "--report")
    assert (long.json["corridor"], long.json["in_corridor"] > 0.97) == (corridor, True)
    assert long.json["mean_population"] == pytest.approx(certificate["simulated"]["mean"], rel=0.05)
    assert "was measured" in long.err
    assert "the corridor was measured" in Path("a/report.html").read_text()
    assert srrw("run", scenario, "--steps=20", "--json").json["corridor"] == corridor
    srrw("deploy", scenario, "--broker=mqtt://127.0.0.1:1")
    deployed = tomllib.loads(Path("deployment/operator/scenario.toml").read_text())["corridor"]
    assert [deployed["low"], deployed["high"]] == corridor
    monkeypatch.setattr(trials, "CONFIRM_TOKEN_STEPS", 1e6)
    monkeypatch.setattr(trials, "SEARCH_TOKEN_STEPS", 1e6)
    assert srrw("design", scenario, "--share=0.9", "--json").json["corridor"] == corridor


@pytest.mark.parametrize("method", ["paper", "envelope"])
def test_the_papers_recipe_is_reported_beside_what_the_process_does(method):
    asked = {"viability_margin": 0.005, "safety_margin": 0.004, "method": method}
    recipe = api.certify(corridor=asked | {"budget": 0})
    checked = api.certify(corridor=asked)
    assert (checked.corridor, checked.levels) == (recipe.corridor, recipe.levels)
    assert checked.margins_hold
    is_right = checked.corridor[0] <= 29.6 <= checked.corridor[1]
    assert checked.certified is is_right
    assert (
        is_right
        or "margins hold, but in simulation the mean population is 29" in checked.reasons[0]
    )


def test_a_narrow_corridor_is_certified_by_its_margins_alone(srrw):
    result = srrw("certify", "--corridor", 28, 31)
    assert (result.code, "need not stay inside" in result.out) == (0, True)
    assert api.certify(corridor=(28, 31)).certified_by == ["margins"]


def test_a_mean_just_outside_does_not_overrule_a_strong_pull_back():
    policy = HYSTERESIS | {"fork_probability": 0.1}
    certificate = api.certify(policy=policy, corridor=(5, 9))
    assert (certificate.simulated.mean < 5, "margins" in certificate.certified_by) == (True, True)


def test_a_local_regime_is_certified_by_simulation_alone():
    policy = HYSTERESIS | {"fork_age": 1, "terminate_age": 1, "regime": "local"}
    policy |= {"fork_probability": 0.05, "terminate_probability": 0.05}
    certificate = api.certify(policy=policy | {"switch_low": 18, "switch_high": 50})
    assert (certificate.certified_by, certificate.corridor_source) == (["simulation"], "measured")
    assert (certificate.method, certificate.forecast) == ("measured", None)
    drift = certificate.measured_drift
    assert drift[0].mean > 0 > drift[-1].mean


def own_policy(trap=0.05, **keys):
    Path("steady.py").write_text(STEADY)
    tables = {"graph": {"edges": [[1, 2], [2, 3]]}, "traps": {"3": trap}}
    corridor = {"low": 1, "high": 9, "budget": 60_000}
    return write(**tables, policy={"name": "steady:Steady", **keys}, corridor=corridor)


def test_a_users_policy_is_certified_by_simulation_alone(srrw):
    result = srrw("certify", own_policy(), "--json")
    assert (result.code, result.json["certified_by"]) == (0, ["simulation"])
    released = {"method", "corridor", "reasons", "death_rate", "steps", "measured_drift"}
    assert all(result.json[key] is not None for key in released if key != "reasons")


def test_a_population_that_only_regeneration_keeps_alive_is_not_certified():
    table = api.certify(policy={"fork_probability": 0.01}, corridor=(1, 9))
    for certificate in (table, api.certify(own_policy(trap=0.5, fork=0))):
        assert (certificate.certified, certificate.guarantee.in_corridor > 0.8) == (False, True)
        assert "regeneration" in certificate.reasons[-1]


def test_an_explosion_is_not_certified():
    certificate = api.certify(tokens={"max_population": 38})
    assert (certificate.certified, "exploded" in certificate.reasons[0]) == (False, True)


def test_a_run_folder_keeps_the_guarantee(srrw):
    summary = srrw("simulate", "--out", "out", "--json").json
    assert summary["guarantee"] == srrw("certify", "--json").json["guarantee"]
    assert srrw("check", "out", "--json").json == json.loads(Path("out/summary.json").read_text())


def test_a_policy_that_learns_is_not_judged_before_it_has():
    """For its first thousands of steps `conserve` rests near 2 tokens, and looks settled."""
    learning = load("conserve").changed(warmup=None)
    assert 12_000 < least_steps(learning) < least_steps(load("conserve")) == 30_000
    corridor = {"low": 5, "high": 9, "budget": 3e7}
    assert api.certify("conserve", corridor=corridor).guarantee is None
