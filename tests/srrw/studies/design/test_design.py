from pathlib import Path

import pytest

import srrw as api
from tests.support.scenarios import write


@pytest.mark.system
def test_a_local_policy_keeps_20_to_40_on_modular52(srrw):
    result = srrw(
        "design",
        "modular52",
        "--trap=51=0.5",
        "--trap=52=0.5",
        "--corridor",
        20,
        40,
        "--out",
        "found.toml",
        "--json",
    )
    assert (result.code, result.json["chosen"]["is_local"]) == (0, True)
    cheaper = result.json["trials"][-1]
    assert cheaper["mean_population"] < result.json["chosen"]["mean_population"]
    tried = [trial["policy"] for trial in result.json["trials"]]
    assert any(policy["name"] == "credit" for policy in tried)
    assert any(policy.get("scale_fork_age") for policy in tried)
    assert (
        srrw("simulate", "found.toml", "--seed", 99, "--steps", 500_000, "--json").json[
            "in_corridor"
        ]
        >= 0.99
    )
    assert srrw("certify", "found.toml").code == 0
    assert srrw("design", "--corridor", 20, 40, "--out", "found.toml").code == 2


@pytest.mark.system
def test_a_corridor_too_narrow_for_a_local_policy_is_refused_with_one_that_works():
    refusal = api.design("demo", corridor=(5, 9), local_only=True)
    assert (refusal.found, "not safely above 99" in refusal.reasons[0]) == (False, True)
    assert api.design("demo", corridor=refusal.nearest_corridor, local_only=True).found


@pytest.mark.system
def test_a_wanted_recovery_time_is_met_by_terminating():
    result = api.design("demo", corridor=(20, 40), share=0.95, recover_within_steps=100)
    assert result.chosen.recovery_steps <= 100
    assert (result.chosen.is_local, result.chosen.policy["terminate_probability"] > 0) == (
        True,
        True,
    )


@pytest.mark.system
def test_a_ring_is_kept_without_the_monitor():
    ring = write(graph={"generator": "cycle", "n": 200}, traps={"0": 0.5})
    result = api.design(ring, corridor=(20, 40))
    shares = {trial.policy["name"]: trial.in_corridor for trial in result.trials}
    assert (result.chosen.is_local, result.chosen.in_corridor >= 0.99) == (True, True)
    assert shares["credit"] >= 0.9


def test_traps_that_no_policy_can_outrun(srrw):
    scenario = write(graph={"edges": [[1, 2], [2, 3]]}, traps={"1": 1, "2": 1})
    result = srrw("design", scenario, "--corridor", 5, 9, "--out", "found.toml")
    assert (
        result.code,
        "no policy keeps any corridor" in result.out,
        Path("found.toml").exists(),
    ) == (1, True, False)
