"""Certificates of scenarios with faults, and of policies that act late or create tokens."""

import statistics

import pytest

import srrw as api
from srrw.studies.certification.pilot import least_steps
from tests.support.scenarios import CASES, case, model, write

pytestmark = pytest.mark.full_certificates

SMALL = {
    "steps": 600,
    "graph": {"generator": "complete", "n": 6},
    "traps": {"0": 0.1},
    "tokens": {"initial": 12},
    "policy": {"name": "credit", "gain": 0.05},
    "corridor": {"low": 6, "high": 18},
    "faults": [{"kind": "shocks", "every_steps": 150, "to": 1}],
}

SWITCHING = {"name": "hysteresis", "terminate_age": 1, "terminate_probability": 0.1}


@pytest.mark.system
def test_the_bound_under_faults_is_just_below_what_other_runs_keep():
    certificate = api.certify(write(**SMALL), with_faults=True)
    paths = api.simulate("scenario.toml", runs=400, seed=99).populations
    shares = ((paths >= 6) & (paths <= 18)).mean(axis=1).tolist()
    share, error = statistics.fmean(shares), statistics.stdev(shares) / 20
    bounds = certificate.guarantee
    assert (certificate.certified, certificate.faults) == (True, "included")
    assert share - 0.018 - 4 * error < bounds.in_corridor < share + 3 * error
    assert bounds.mean[0] < paths.mean() < bounds.mean[1]
    assert bounds.in_corridor < api.certify("scenario.toml").guarantee.in_corridor - 0.03


@pytest.mark.system
def test_faults_that_break_the_corridor_are_left_out_only_with_a_word(srrw):
    scenario = write(**SMALL | {"faults": [{"kind": "drop", "at": 50, "probability": 0.4}]})
    calm, struck = srrw("certify", scenario), srrw("certify", scenario, "--with-faults")
    assert (calm.code, struck.code) == (0, 1)
    assert "faults are left out" in " ".join(calm.out.split("certified: ")[-1].split())
    assert "are left out" not in " ".join(struck.out.split())
    ran = srrw("simulate", scenario).out.splitlines()
    assert "faults left out" in next(line for line in ran if line.startswith("corridor"))
    assert "left out" not in srrw("certify", write(**SMALL | {"faults": []})).out


def test_a_budget_too_small_for_the_faults_certifies_nothing():
    certificate = api.certify(write(**SMALL), with_faults=True, budget=1e4)
    assert (certificate.certified, certificate.guarantee) == (False, None)
    assert "budget=" in certificate.reasons[0]


def test_the_chance_of_dying_out_is_not_given_under_faults(srrw):
    refusal = srrw("certify", write(**SMALL), "--with-faults", "--extinction-within", 9)
    assert (refusal.code, "without --with-faults" in refusal.err) == (2, True)


@pytest.mark.system
@pytest.mark.computes
def test_in_free_mode_the_runs_have_the_timed_faults_too():
    pause = {"kind": "pause", "at": 20, "nodes": [1, 2, 3]}
    tables = SMALL | {"steps": 300, "timing": {"mode": "free"}, "faults": [pause]}
    certificate = api.certify(write(**tables), with_faults=True, budget=3e5)
    assert (certificate.certified, certificate.guarantee.mode) == (False, "free")


def test_reaching_zero_counts_as_dying_out_though_the_policy_comes_back():
    scenario = CASES / "revives-from-zero.toml"
    chance = api.certify(scenario, extinction_within=500, budget=2e7).extinction
    paths = api.simulate(scenario, steps=500, runs=50, budget=0).populations
    assert (paths == 0).any(axis=1).all()
    assert (chance.probability > 0.99, chance.high) == (True, 1)


@pytest.mark.parametrize(
    "budget", [{"budget": 3e7}, pytest.param({}, marks=pytest.mark.system)], ids=str
)
def test_a_policy_that_first_acts_late_is_not_certified_by_its_quiet_start(budget):
    assert not api.certify(CASES / "acts-late.toml", **budget).certified


@pytest.mark.parametrize(
    ("policy", "memory"),
    [
        ({"name": "wac", "fork_age": 900}, 900),
        ({"name": "create_if_late", "create_age": 900}, 900),
        ({"name": "create_if_late", "create_probability": 0.001}, 1000),
        ({"name": "create_if_late", "nodes": {"7": {"create_age": 900}}}, 900),
        (SWITCHING | {"regime": "local", "horizon": 900}, 900),
        ({"name": "conserve", "horizon": 900}, 900),
        ({"name": "credit", "learning_rate": 0.0001}, 10_000),
        ({"name": "credit", "gain": 0.001}, 1000),
    ],
    ids=str,
)
def test_a_pilot_outlasts_every_age_and_memory_of_its_policy(policy, memory):
    assert least_steps(model(**case("acts-late") | {"traps": {}, "policy": policy})) >= 2 * memory


def test_the_pilot_of_a_users_policy_is_as_long_as_the_run_if_the_budget_pays():
    own = model(steps=5000, policy={"name": "tests.support.policies:Plain"})
    assert least_steps(own, 1e9) == 5000 > least_steps(own, 1e5)
