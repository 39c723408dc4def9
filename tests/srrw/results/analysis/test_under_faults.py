"""What whole runs say of themselves under faults, against counts from `population.csv`."""

import random
import statistics
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

import srrw as api
from srrw.engines.simulator.simulation import simulate
from srrw.results.runlog.folder import replay
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import (
    CASES,
    case,
    model,
    populations,
    settled_by_definition,
    simulated,
    write,
)


def stormy_tables(seed):
    dice = random.Random(seed)
    churn = {"mean_steps_to_failure": dice.uniform(30, 3000), "mean_steps_to_repair": 5}
    shocks = {"mean_steps_between": dice.uniform(15, 300), "to": [1, 3, 40]}
    loss = {"at": dice.randrange(400), "steps": 60, "probability": dice.random() / 3}
    faults = [{"kind": "churn", **churn}, {"kind": "shocks", **shocks}, {"kind": "drop", **loss}]
    return {
        "seed": seed,
        "steps": 600,
        "graph": {"generator": "complete", "n": dice.randint(5, 12)},
        "traps": {"0": dice.random() / 4},
        "tokens": {"initial": dice.choice([1, 12])},
        "policy": {"name": "credit", "gain": dice.uniform(0.02, 0.15)},
        "corridor": {"low": dice.randint(6, 9), "high": dice.randint(15, 20)},
        "expect": {"recover_within_steps": 500} | dice.choice([{}, {"share_inside": 0.85}]),
        "faults": [fault | {"name": fault["kind"]} for fault in faults if dice.random() < 0.8],
    } | dice.choice([{}, {"warmup": 50}])


def test_no_run_holds_with_a_share_under_its_mark_and_the_share_is_that_of_its_table():
    seen = Counter()
    for seed in range(200):
        summary, path = simulated(**(tables := stormy_tables(seed)))
        (low, high), mark = summary.corridor, tables["expect"].get("share_inside", 2 / 3)
        inside = [low <= level <= high for level in path[summary.warmup :]]
        assert summary.share_inside == sum(inside) / len(inside), seed
        assert summary.verdict != "held" or summary.share_inside >= mark, seed
        for one in summary.recoveries:
            expected = settled_by_definition(path, (low, high), one.at, one.end, 100)
            assert (one.settled_steps, one.lowest, one.highest) == expected, seed
        seen[summary.verdict, summary.in_corridor >= 0.8] += 1
    assert min(seen["held", True], seen["violated", True]) >= 20  # The mark is what decides.


def test_churn_at_all_nodes_is_not_excused_as_recoveries(srrw):
    churn = "faults=[{kind='churn', mean_steps_to_failure=800, mean_steps_to_repair=15}]"
    options = ("--set", churn, "--set", "expect={}", "--runs", 20, "--json")
    summary = srrw("simulate", "churn", *options).json
    assert summary["share_inside"] < 2 / 3 < 0.8 < summary["in_corridor"]
    assert summary["reasons"][0].startswith(f"only {summary['share_inside']:.1%}")


def test_an_overshoot_shows_in_the_time_to_settle_and_in_the_peak():
    run = api.simulate(CASES / "overshoot.toml", runs=20)
    [one], paths = run.summary.recoveries, run.populations.tolist()
    each = [settled_by_definition(path, (20, 40), 300, 500, 100) for path in paths]
    assert (one.settled_steps, one.lowest, one.highest) == each[0]
    assert one.highest > 40
    assert one.mean_settled_steps == pytest.approx(statistics.fmean(steps for steps, *_ in each))
    low, high = one.mean_settled_steps_interval
    assert 10 * one.mean_steps_interval[1] < low < one.mean_settled_steps < high


def test_a_named_schedule_has_one_mean_over_runs_that_draw_other_faults():
    shocks = {"kind": "shocks", "mean_steps_between": 60, "steps": 300, "to": 2, "name": "storm"}
    tables = stormy_tables(0) | {"faults": [shocks], "steps": 1000}
    [storm] = simulated(runs=8, **tables)[0].recoveries
    assert (storm.name, storm.recovered_runs, storm.settled_runs) == ("storm", 8, 8)


def test_a_group_that_misses_the_first_run_is_there_with_the_runs_that_had_it(srrw):
    rare = {"kind": "shocks", "mean_steps_between": 600, "steps": 200, "to": 2, "name": "rare"}
    fixed = {"kind": "shock", "at": 400, "to": 2}
    each = (stormy_tables(0) | {"faults": [rare, fixed], "seed": seed} for seed in range(99))
    tables = next(one for one in each if len(model(**one).incidents()) == 1)
    struck = [run + 1 for run in range(20) if len(model(**tables).incidents(run)) > 1]
    shock, group = simulated(runs=20, **tables)[0].recoveries
    assert (shock.run, shock.ended_runs, shock.recovered_runs) == (1, 20, 20)
    assert (group.run, group.ended_runs) == (struck[0], len(struck))
    printed = srrw("simulate", write(**tables), "--runs=20").out
    assert f"rare (run {struck[0]})" in printed
    assert f"in {group.recovered_runs} of {len(struck)}" in printed


def test_the_work_grows_in_step_with_the_faults_from_which_a_run_never_recovers():
    def lines_to_check(steps):
        tables = case("never-recovers") | {"steps": steps}
        folder = simulate(by_theory_alone(model(**tables)), None, 1, threading.Event())
        lines, before = 0, sys.gettrace()

        def count(frame, event, argument):
            nonlocal lines
            lines += 1
            return count

        sys.settrace(count)
        try:
            replay(folder).finish()
        finally:
            sys.settrace(before)
        return lines

    assert lines_to_check(4000) < 2.2 * lines_to_check(2000)


@pytest.mark.parametrize("steps", [500, 520])
def test_a_policy_that_creates_tokens_is_never_dead_for_good(steps):
    summary, path = simulated(**case("revives-from-zero") | {"steps": steps})
    assert (steps, path[-1] == 0) in {(500, True), (520, False)}
    assert not any("died out" in reason for reason in summary.reasons)


def test_nor_is_one_that_has_yet_to_create_its_first():
    late = {"name": "create_if_late", "create_age": 900}
    summary, path = simulated(**case("revives-from-zero") | {"steps": 500, "policy": late})
    assert (path[-1], summary.creations) == (0, 0)
    assert not any("died out" in reason for reason in summary.reasons)


STRANDING = {
    "steps": 300,
    "graph": {
        "edges": [["a", "b"], ["b", "c"], ["c", "d"]],
        "up": [[0, 300], [0, 40], [0, 40]],
    },
    "traps": {},
    "tokens": {"initial": 24},
    "policy": {"name": "wac", "fork_probability": 0},
    "corridor": {"low": 20, "high": 30},
}
"""After step 40 the tokens at c and d never move again."""


def test_tokens_at_nodes_that_never_wake_again_are_told_from_those_that_move(srrw):
    scenario, keys = write(**STRANDING), ("final_moving", "moving_share")
    real = srrw("run", scenario, "--out=real", "--json").json
    log = Path("real/events.jsonl").read_text().splitlines()
    last_step = [line for line in log if '"type":"step"' in line][-1]
    moving = last_step.count('"pass"')
    assert 0 < real["final_moving"] == moving < populations("real")[-1] == 24
    assert any(f"only {moving} of the 24 tokens" in note for note in real["notes"])
    for engine in ("kernel", "reference"):
        summary = srrw("simulate", scenario, "--engine", engine, "--json").json
        assert [summary[key] for key in keys] == [real[key] for key in keys]
    free = srrw("simulate", scenario, "--set=timing.mode=free", "--json").json
    assert 0 < free["final_moving"] < 24
    assert free["moving_share"] == pytest.approx(free["final_moving"] / 24, abs=40 / 300)
