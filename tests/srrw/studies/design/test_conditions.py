"""The file that a design writes keeps its promise under the scenario's faults, network and cap."""

import math
import statistics
from pathlib import Path

import numpy as np
import pytest

import srrw as api
from srrw.studies.design import checks, trials
from tests.support.scenarios import case, write

CLUB = {
    "steps": 2000,
    "graph": {"generator": "karate_club"},
    "traps": {"11": 0.5},
    "policy": {"name": "wac"},
    "corridor": {"low": 20, "high": 40},
}
SMALL = CLUB | {"graph": {"generator": "complete", "n": 6}, "traps": {"0": 0.1}}
FREE = SMALL | {"steps": 600, "corridor": {"low": 4, "high": 20}}
CHURN = {"kind": "churn", "mean_steps_to_failure": 600, "mean_steps_to_repair": 10}
DELAY = {"kind": "delay", "at": 0, "delay_ms": 100}
SCENARIOS = {
    "loss": (case("design-under-loss"), 0.99),
    "cap": (case("design-under-a-cap"), 0.99),
    "slow network": (case("design-on-a-slow-network"), 0.99),
    "churn": (CLUB | {"faults": [CHURN]}, 0.95),
    "shocks": (CLUB | {"faults": [{"kind": "shocks", "every_steps": 400, "to": [2, 80]}]}, 0.9),
    "late trap": (CLUB | {"faults": [{"kind": "trap", "at": 900, "nodes": [0]}]}, 0.95),
    "partition": (
        CLUB | {"faults": [{"kind": "partition", "at": 700, "steps": 300, "nodes": [4, 5, 6]}]},
        0.99,
    ),
    "loss and cap": (
        SMALL
        | {"tokens": {"max_population": 55}}
        | {"faults": [{"kind": "drop", "at": 300, "steps": 900, "probability": 0.03}]},
        0.97,
    ),
    "jitter": (FREE | {"timing": {"mode": "free", "latency_ms": 100, "jitter_ms": 50}}, 0.95),
    "delay": (FREE | {"timing": {"mode": "free"}, "faults": [DELAY]}, 0.95),
}


@pytest.fixture(autouse=True)
def _try_policies_briefly(request, monkeypatch):
    """Only the system test is about precision."""
    if not request.node.get_closest_marker("system"):
        monkeypatch.setattr(trials, "SEARCH_TOKEN_STEPS", trials.SEARCH_TOKEN_STEPS / 10)
        monkeypatch.setattr(trials, "CONFIRM_TOKEN_STEPS", trials.CONFIRM_TOKEN_STEPS / 10)
        monkeypatch.setattr(checks, "USUAL_TOKEN_STEPS", checks.USUAL_TOKEN_STEPS / 10)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.system
def test_the_written_file_keeps_what_was_promised_on_fresh_seeds(srrw, name):
    tables, share = SCENARIOS[name]
    answer = srrw("design", write(**tables), "--share", share, "--out=found.toml", "--json").json
    assert (answer["found"], answer["left_out"]) == (True, []), answer["reasons"]
    (low, high), chosen = answer["corridor"], answer["chosen"]
    runs = 6 if "timing" in tables else 40
    fresh = [api.simulate("found.toml", seed=seed, budget=0) for seed in range(runs)]
    paths = [np.array(one.populations[0][one.summary.warmup :]) for one in fresh]
    shares = [float(((low <= path) & (path <= high)).mean()) for path in paths]
    assert shares == pytest.approx([one.summary.share_inside for one in fresh])
    error = math.hypot(statistics.stdev(shares) / math.sqrt(runs), chosen["standard_error"])
    assert statistics.fmean(shares) >= chosen["in_corridor"] - 3 * error
    assert chosen["in_corridor"] >= share


@pytest.mark.system
def test_ignoring_the_faults_gives_the_policy_for_none_and_promises_nothing(srrw):
    calm = api.design(write(**SMALL))
    struck = write(**SMALL | {"faults": [CHURN], "tokens": {"max_population": 45}})
    answer = srrw("design", struck, "--ignore-faults", "--json").json
    assert answer["chosen"]["policy"] == calm.chosen.policy
    assert (answer["left_out"], answer["check"]) == (["its faults", "its cap"], None)
    assert "promises nothing" in " ".join(answer["scenario"].replace("#", "").split())


def test_a_warm_up_does_not_hide_a_policy_that_only_suits_the_fault(srrw):
    late = {"kind": "drop", "at": 1000, "probability": 0.1}
    srrw("design", write(**SMALL | {"faults": [late]}), "--share=0.9", "--out=found.toml")
    before = api.simulate("found.toml", runs=10, budget=0).populations[:, 500:1000]
    assert ((before >= 20) & (before <= 40)).mean() >= 0.7  # They are a third of what counts.


@pytest.mark.system
def test_recovery_is_measured_under_the_loss_that_the_policy_makes_up_for():
    loss = {"kind": "drop", "at": 0, "probability": 0.3}
    scenario = write(**SMALL | {"faults": [loss]})
    answer = api.design(scenario, share=0.9, local_only=True, recover_within_steps=100)
    assert answer.found, answer.reasons
    assert 1 < answer.chosen.recovery_steps <= 100


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("tables", "why"),
    [
        ({"faults": [{"kind": "drop", "at": 9, "probability": 0.9}]}, "its faults"),
        ({"faults": [{"kind": "shock", "at": 9, "to": 1}], "steps": 10**9}, "promises nothing"),
    ],
    ids=["too strong", "too long"],
)
def test_what_it_cannot_allow_for_is_named_and_no_file_is_written(srrw, tables, why):
    result = srrw("design", write(**SMALL | tables), "--out=found.toml", "--json")
    assert (result.code, Path("found.toml").exists()) == (1, False)
    assert why in " ".join(result.json["reasons"])
