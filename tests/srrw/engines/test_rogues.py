"""Floods, other policies and the guard: in whole runs of every engine, and in the studies."""

import json
import tomllib
from pathlib import Path

import msgspec
import pytest

import srrw as api
from node_daemon.core.messages import Command
from node_daemon.core.moves.guard import Guard
from srrw.errors import InputError
from srrw.model.scenario.files import parse, to_toml
from srrw.model.scenario.overrides import parse_fault
from tests.support.random_scenarios import random_walk_tables, with_rogues
from tests.support.scenarios import HYSTERESIS, balance, model, simulated, write

CLUB = {"graph": {"generator": "karate_club"}, "traps": {"16": 0.5}, "tokens": {"initial": 30}}
CLUB |= {"corridor": {"low": 20, "high": 40}, "policy": {"name": "credit"}, "steps": 500}
GUARDED = CLUB | {"policy": {"name": "credit", "guard": True}}
FLOOD = {"kind": "flood", "at": 100, "nodes": [2], "tokens_per_step": 5}
EAGER = {"kind": "policy", "at": 100, "steps": 100, "nodes": [0, 33]}
EAGER |= {"policy": {"name": "table", "fork_probability": 0.3}}
TINY = {"graph": {"generator": "complete", "n": 6}, "traps": {"5": 0.2}, "tokens": {"initial": 8}}
TINY |= {"corridor": {"low": 3, "high": 14}, "steps": 400}
TINY |= {"policy": {"fork_age": 2, "fork_probability": 0.2}}
MODES = pytest.mark.parametrize("timing", [{"mode": "lockstep"}, {"mode": "free"}], ids=str)


def mean(path):
    return sum(path) / len(path)


def test_a_links_limit_follows_from_what_it_carries_at_the_top():
    star = {"graph": {"edges": [["hub", "a", 1], ["hub", "b", 3]]}, "traps": {}}
    guarded = model(**GUARDED | star)
    # The hub has half of 40 tokens, half of those move, and a quarter of them go to a.
    assert guarded.rules("a").guard == (("hub", 1.4 * 2.5),)
    assert guarded.rules("hub").guard == (("a", 3.5), ("b", 10.5))
    assert model(**CLUB).rules("0").guard is msgspec.UNSET


def test_a_link_that_keeps_flooding_brings_nothing_until_it_stops():
    rules = msgspec.structs.replace(model().rules("1"), guard=(("a", 0.25), ("b", 0.25)))
    guard = Guard(rules)
    taken = [step for step in range(200) if not guard.refuses("a", step)]
    assert taken == [*range(22)]
    assert not any(guard.refuses("b", 4 * step) or guard.refuses(None, 0) for step in range(200))
    assert guard.refuses("a", 220)
    assert not guard.refuses("a", 240)


@pytest.mark.sampled(2)
@MODES
def test_a_flood_is_counted_and_named_and_the_guard_keeps_it_out(timing):
    open_, flooded = simulated(**CLUB, timing=timing, faults=[FLOOD])
    guarded, kept = simulated(**GUARDED, timing=timing, faults=[FLOOD])
    for summary in (open_, guarded):
        assert summary.inserted == summary.invented == pytest.approx(5 * 400, abs=10)
        assert [one.node for one in summary.suspects] == ["2"]
        assert 0.95 * summary.invented < summary.suspects[0].invented <= summary.invented
        assert balance(msgspec.structs.asdict(summary)) == summary.final_population
        assert summary.lost == 0
    assert (open_.refused, guarded.removed) == (0, guarded.refused)
    assert (min(flooded[300:]) > 40, 20 < mean(kept[300:]) < 40) == (True, True)


def test_a_trickle_of_forged_notes_lifts_only_an_unguarded_network():
    trickle = FLOOD | {"tokens_per_step": 0.5, "forged": True}
    means = [
        mean(simulated(**tables | {"steps": 1500}, faults=[trickle | keys])[1][500:])
        for tables, keys in ((CLUB, {"forged": False}), (CLUB, {}), (GUARDED, {}))
    ]
    assert [one > 38 for one in means] == [False, True, False], means


@pytest.mark.sampled(2)
@MODES
def test_another_policy_acts_for_its_steps_and_is_no_flood(timing):
    summary, path = simulated(**CLUB, timing=timing, faults=[EAGER])
    assert [mean(path[at : at + 50]) > 40 for at in (50, 150, 400)] == [False, True, False]
    assert (summary.inserted, summary.suspects) == (0, [])


@MODES
def test_another_policy_may_create_tokens_at_idle_nodes(timing):
    idle = EAGER | {"nodes": [11], "policy": {"name": "create_if_late", "create_age": 1}}
    idle["policy"]["create_probability"] = 1
    assert 20 < simulated(**CLUB, timing=timing, faults=[idle])[0].creations <= 100


@pytest.mark.sampled(2)
@MODES
def test_a_flood_does_not_prolong_a_shocks_recovery(timing):
    faults = [FLOOD, {"kind": "shock", "at": 300, "to": 5}]
    summary, _ = simulated(**GUARDED, timing=timing, faults=faults)
    assert summary.recoveries[1].end <= 302
    assert not [note for note in summary.notes if "The rest of it" in note]


def test_a_flooder_that_is_cut_off_or_down_brings_nothing():
    others = [{"kind": "partition", "steps": 200}, {"kind": "crash", "at": 300}]
    faults = [FLOOD, *({"at": 100, "nodes": [2]} | one for one in others)]
    assert simulated(**CLUB, faults=faults)[0].invented == 0


@pytest.mark.sampled(7)
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "monitor_crash", "down_ms": 900, "every_steps": 60},
        {"kind": "broker_crash", "down_ms": 500, "every_steps": 100},
        {"kind": "shock", "to": 90, "every_steps": 30},
        {"kind": "pause", "pick": "random", "steps": 40, "every_steps": 10},
        {"kind": "churn", "mean_steps_to_failure": 100, "mean_steps_to_repair": 10},
        {"kind": "delay", "delay_ms": 300, "jitter_ms": 300},
    ],
    ids=lambda fault: fault["kind"],
)
@pytest.mark.computes
def test_other_faults_name_no_flooder(fault):
    timing = {"mode": "free", "latency_ms": 30, "jitter_ms": 30}
    summary, _ = simulated(**GUARDED, timing=timing, faults=[fault | {"at": 20}])
    assert [one for one in summary.suspects if one.invented] == []
    assert summary.invented <= 0.05 * summary.inserted


@pytest.mark.sampled(4)
@pytest.mark.parametrize("policy", ["credit", "create_if_late", "hysteresis", "conserve"])
def test_lockstep_gives_the_simulators_bytes(srrw, policy):
    tables = with_rogues(random_walk_tables(1, policy, "lossy"), 1)
    tables["policy"]["guard"], tables["steps"] = True, 130
    tables["faults"] = [
        one
        for one in tables["faults"]
        if one["kind"] in ("flood", "policy", "trap", "shocks") and one.get("at", 0) < 130
    ]
    tables["faults"].append(FLOOD | {"nodes": [0], "at": 60})
    scenario = write(**tables)
    ran, expected = (
        srrw(one, scenario, "--out", one, "--json").json for one in ("run", "simulate")
    )
    assert Path("run/population.csv").read_bytes() == Path("simulate/population.csv").read_bytes()
    for key in ("invented", "refused", "creations", "lost", "suspects"):
        assert ran[key] == expected[key]
    assert ran["refused"] > 0
    assert srrw("check", "run", "--json").json == ran


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"policy": {"name": "os:system"}}, "carries no code"),
        ({"policy": {"fork_agee": 1}}, "fork_age"),
        ({"policy": HYSTERESIS}, "needs the monitor's regime"),
        ({"policy": {"guard": True}}, "key of the whole network"),
        (FLOOD | {"tokens_per_step": 0}, "above 0"),
        (FLOOD | {"tokens_per_step": 1000, "nodes": [*range(11)]}, "at most 10,000"),
    ],
)
def test_a_bad_rogue_is_refused(keys, said):
    with pytest.raises(InputError, match=f"faults.0.*{said}"):
        model(**CLUB, faults=[keys if "kind" in keys else EAGER | keys])


def test_no_command_can_name_code():
    policy = {"name": "custom", "reference": "os:system", "arguments": {}}
    effect = {"type": "policy", "fault": 0, "policy": policy}
    with pytest.raises(msgspec.ValidationError, match="custom"):
        msgspec.convert({"type": "impose", "effect": effect, "slots": None}, Command)


def test_a_policy_fault_is_written_and_typed_with_its_table():
    tables = CLUB | {
        "faults": [EAGER | {"policy": {"name": "table", "low": {"fork_probability": 1}}}, FLOOD]
    }
    assert parse(tomllib.loads(to_toml(parse(tables)))) == parse(tables)
    typed = parse_fault("policy", ["nodes=3", "policy.name=wac", "policy.fork_age=1"])
    assert typed.policy == {"name": "wac", "fork_age": 1}


def test_a_users_policy_is_guarded_and_gets_the_key_only_if_it_takes_it():
    Path("own.py").write_text(
        "class Old:\n"
        "    def __init__(self, place, guard): self.odds = (0, float(guard))\n"
        "    def decide(self, arrival): return self.odds\n"
        "class New:\n"
        "    def __init__(self, place): pass\n"
        "    def decide(self, arrival): return 0, 0.1\n"
    )
    keys = CLUB | {"faults": [FLOOD], "warmup": 0}
    old, new = (
        api.simulate(write(**keys | {"policy": {"name": f"own:{name}", "guard": True}})).summary
        for name in ("Old", "New")
    )
    assert old.terminations + old.deaths >= 0.9 * old.token_steps
    assert new.refused > 1000
    with pytest.raises(InputError, match="Leave out forged"):
        model(**CLUB | {"policy": {"name": "own:New"}}, faults=[FLOOD | {"forged": True}])


@pytest.mark.full_certificates
def test_a_guard_gets_the_corridor_of_the_scenario_without_it(srrw):
    plain, guarded = (
        srrw("certify", "--json", *more).json for more in ([], ["--set=policy.guard=true"])
    )
    assert (guarded["corridor"], guarded["corridor_source"]) == (plain["corridor"], "forecast")
    assert (plain["certified_by"], guarded["certified_by"]) == (
        ["margins", "simulation"],
        ["simulation"],
    )


@pytest.mark.system
@pytest.mark.parametrize("kind", ["flood", "policy"])
@pytest.mark.computes
def test_stress_finds_a_rogue_and_its_file_replays(srrw, kind):
    budget = {
        "kinds": [kind],
        "max_faults": 1,
        "max_steps": 300,
        "max_tokens_per_step": 5,
        "forged": True,
    }
    capped = TINY | {"tokens": {"initial": 8, "max_population": 100}}  # Large floods are slow.
    result = srrw("stress", write(**capped, stress=budget), "--out=found.toml", "--json")
    assert (result.json["outcome"], result.json["faults"][0]["kind"]) == ("found", kind)
    assert srrw("simulate", "found.toml").code == 1


@pytest.mark.system
@pytest.mark.full_certificates
@pytest.mark.computes
def test_only_a_guarded_network_is_certified_against_a_flooder(srrw):
    adversary = {"kind": "flood", "tokens_per_step": 5, "nodes": [2, 3]}
    for guard in (False, True):
        tables = TINY | {"policy": {"name": "credit", "guard": guard}}
        scenario = write(**tables, adversary=adversary)
        result = srrw("certify", scenario, "--json", "--budget=4e7").json
        found = result["adversary"]
        assert (found["kind"], found["none"]["certified"]) == ("flood", True)
        assert result["certified"] == guard, json.dumps(result["reasons"])
    summary = srrw("simulate", scenario, "--json").json
    assert (summary["certified"], summary["adversary_kind"]) == (False, "flood")
    assert [one["node"] for one in summary["suspects"]] == summary["placements"][0]
    assert srrw("design", scenario).code == 2
