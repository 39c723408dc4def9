"""Verdicts on runs of the simulator and the emulator, which are too slow for `make mutation`."""

import json
from pathlib import Path

import pytest

from tests.support.scenarios import balance, populations, simulated


def test_a_policy_too_weak_for_its_traps_is_violated(srrw):
    result = srrw("simulate", "--set", "policy.fork_probability=0.005", "--steps", 3000, "--json")
    assert (result.code, result.json["verdict"]) == (1, "violated")
    assert "not viable even for one token" in result.json["reasons"][0]
    assert "warning: the corridor is not certified" in result.err


def test_dying_out_for_good_is_violated():
    summary, path = simulated(
        tokens={"regenerate": False}, faults=[{"at": 50, "kind": "shock", "to": 0}]
    )
    assert (summary.verdict, set(path[50:])) == ("violated", {0})


def test_extinction_is_followed_by_one_new_token():
    _, path = simulated(tokens={"initial": 30}, faults=[{"at": 50, "kind": "shock", "to": 0}])
    assert path[50:52] == [0, 1]


def test_an_explosion_stops_at_the_cap(srrw):
    result = srrw(
        "simulate",
        "--set=traps={}",
        "--set=policy.fork_age=1",
        "--set=tokens.max_population=500",
        "--json",
    )
    assert (result.code, result.json["steps"] < 60) == (1, True)
    assert "past the cap of 500" in result.json["reasons"][0]


def test_runs_are_pooled_and_the_first_is_the_single_run(srrw):
    one, many = (
        srrw("simulate", "hysteresis", "--runs", n, "--out", n, "--json").json for n in (1, 4)
    )
    assert populations("1") == populations("4")
    assert (many["initial"], balance(many)) == (4, many["final_population"])
    assert many["token_steps"] != 4 * one["token_steps"] == 4 * sum(populations("1"))
    assert sum(many["population_share"].values()) == pytest.approx(1)
    assert srrw("check", "4", "--json").json == many


@pytest.mark.parametrize("command", ["simulate", "run"])
def test_check_rebuilds_the_summary_and_notices_any_damage(srrw, command):
    made = srrw(command, "hysteresis", "--steps", 1600, "--out", "out", "--json").json
    log, stored = Path("out/events.jsonl"), Path("out/summary.json")
    assert made == json.loads(stored.read_text())
    stored.write_text(json.dumps(made | {"forks": 0}))
    checked = srrw("check", "out", "--json")
    assert (checked.code, checked.json) == (0, made)
    assert "summary.json differs" in checked.err

    lines = log.read_text().splitlines(keepends=True)
    middle = len(lines) // 2
    before, line, after = lines[:middle], lines[middle], lines[middle + 1 :]
    changed = line.replace('"pass"', '"fork"', 1).replace('"forks":[', '"forks":[1')
    for damaged in (
        before + after[2:],
        before + after,
        lines[:-1],
        [*before, line[:30]],
        [*before, "garbage\n", *after],
        [*before, changed, *after],
    ):
        log.write_text("".join(damaged))
        result = srrw("check", "out", "--json")
        assert (result.code, result.json["verdict"]) == (3, "inconclusive")
