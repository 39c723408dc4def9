"""`srrw stress`."""

import signal
import threading
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srrw.engines import executors
from srrw.model.faults.admission import Capabilities, admit
from srrw.studies.certification.certify import by_theory_alone
from srrw.studies.stress.proposals import Proposals
from srrw.studies.stress.search import stress
from srrw.studies.stress.space import Space, kinds_of
from tests.support.processes import line_with, outcome, started
from tests.support.scenarios import HYSTERESIS, NASTY, model, populations, simulated, write
from tests.support.weaknesses import PLANTED

HUBS = PLANTED["two hubs"].tables | {"traps": {}}


@pytest.fixture(autouse=True)
def _only_the_first_find(monkeypatch):
    """The second takes several times as many runs, and has tests of its own."""
    monkeypatch.setattr("srrw.studies.stress.search._robust", lambda *arguments: None)


def search(tables, jobs=2, stop=None, on_run=lambda doing, runs: None):
    certified = by_theory_alone(model(**{"traps": {}} | tables))
    return stress(certified, executors.threads(jobs), stop or threading.Event(), Path(), on_run)


def verdict(text, faults=None):
    tables = {"traps": {}} | tomllib.loads(text)
    return simulated(**tables | ({} if faults is None else {"faults": faults}))[0].verdict


def one_less(faults, own):
    """With one fault, node, edge or step less, of those after the scenario's `own`."""
    for index, fault in list(enumerate(faults))[own:]:
        smaller = [[]]
        for key in ("nodes", "edges"):
            if len(all_ := fault.get(key, ())) > 1:
                smaller += ([fault | {key: [x for x in all_ if x != one]}] for one in all_)
        if fault.get("steps", 0) > 1:
            smaller.append([fault | {"steps": fault["steps"] - 1}])
        yield from (faults[:index] + one + faults[index + 1 :] for one in smaller)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_weakness_is_found_and_nothing_of_the_find_can_go(name):
    tables, is_found_in = PLANTED[name]
    result, own = search(tables), tables.get("faults", [])
    assert (result.found, result.is_minimal, is_found_in(result.faults)) == (True, True, True)
    assert (verdict(result.scenario), verdict(result.scenario, own)) == ("violated", "held")
    faults = tomllib.loads(result.scenario)["faults"]
    assert {verdict(result.scenario, fewer) for fewer in one_less(faults, len(own))} == {"held"}


@pytest.mark.system
def test_the_count_of_other_seeds_is_what_simulating_them_gives():
    result = search(HUBS)
    tables = {"traps": {}} | tomllib.loads(result.scenario)
    verdicts = [simulated(**tables | {"seed": seed})[0].verdict for seed in range(2, 102)]
    assert result.other_seeds.held_without == 100
    assert 0 < verdicts.count("violated") == result.other_seeds.broken < 100


def test_a_large_budget_does_not_loosen_the_limit_for_the_scenarios_own_faults():
    tables = {
        "traps": {"51": 0.5, "52": 0.5},
        "policy": HYSTERESIS,
        "corridor": {"low": 5, "high": 9},
    }
    tables["faults"] = [
        {"kind": "shock", "at": 300, "to": 0},
        {"kind": "crash", "at": 300, "nodes": [1], "steps": 1},
    ]
    tables |= {"tokens": {"regenerate": False}, "stress": {"max_shock": 1000}}
    expected, result = simulated(**tables)[0], search(tables)
    assert f"not back within {expected.recover_within_steps} steps" in expected.reasons[-1]
    assert (result.outcome, result.reasons) == ("fails_without_faults", expected.reasons)


@pytest.mark.system
def test_the_limit_for_a_recovery_follows_a_slow_networks_pace():
    tables = HUBS | {"graph": {"generator": "complete", "n": 6}, "steps": 6000}
    tables |= {"timing": {"mode": "free", "slot_ms": 10, "latency_ms": 100}, "warmup": 0}
    tables |= {
        "faults": [{"kind": "shock", "at": 100, "to": 1}],
        "stress": {"max_runs": 1, "max_steps": 1},
    }
    summary = simulated(**tables)[0]
    assert summary.recoveries[0].steps > summary.recover_within_steps / summary.pace
    assert (summary.verdict, search(tables).outcome) == ("held", "not_found")


def test_schedules_without_a_verdict_are_not_called_harmless(srrw):
    budget = {"kinds": ["shock"], "min_shock": 3000, "max_runs": 2}
    tables = {"steps": 240, "warmup": 20, "tokens": {"initial": 30}, "expect": {"share_inside": 0}}
    result = srrw("stress", write(**tables, stress=budget))
    assert (result.code, "2 of them got no verdict" in result.out) == (3, True)


def test_the_workers_change_nothing():
    tables = PLANTED["two shocks"].tables
    one, three = search(tables, jobs=1), search(tables, jobs=3)
    assert (one.scenario, one.tried, one.other_seeds) == (
        three.scenario,
        three.tried,
        three.other_seeds,
    )


@pytest.mark.system
def test_a_find_is_replayed_over_a_broker(srrw):
    found = srrw("stress", write(**PLANTED["star"].tables, traps={}), "--out", "found.toml")
    assert (found.code, "no fault, node or step can go" in found.out) == (1, True)
    assert srrw("simulate", "found.toml", "--out", "simulated").code == 1
    assert srrw("run", "found.toml", "--out", "run").code == 1
    assert populations("run") == populations("simulated")
    assert srrw("stress", "scenario.toml", "--out", "found.toml").code == 2


def test_no_find_names_the_nearest_and_writes_nothing(srrw):
    scenario = write(**HUBS | {"stress": {"max_steps": 2, "kinds": ["trap"], "max_runs": 50}})
    result = srrw("stress", scenario, "--out", "found.toml", "--json")
    assert (result.code, result.json["outcome"], result.json["tried"]) == (0, "not_found", 50)
    assert result.json["faults"]
    assert 0 <= result.json["nearness"] < 1
    assert not Path("found.toml").exists()


def test_a_budget_with_few_schedules_is_used_up():
    tiny = {"kinds": ["crash"], "nodes": [5], "max_faults": 1, "max_steps": 1}
    assert search(HUBS | {"warmup": 700, "stress": tiny}).tried <= 300


def test_a_scenario_that_fails_by_itself_is_reported_as_that(srrw):
    result = srrw("stress", "--corridor", 50, 60, "--out", "found.toml", "--json")
    assert (result.code, result.json["outcome"]) == (3, "fails_without_faults")
    assert not Path("found.toml").exists()


@pytest.mark.parametrize(
    ("budget", "problem"),
    [
        ({"max_faults": 0}, "stress.max_faults: 0 will not do"),
        ({"max_nodes": 0}, "stress.max_nodes: 0 will not do"),
        ({"max_steps": 0}, "stress.max_steps: 0 will not do"),
        ({"kinds": []}, "stress.kinds: [] will not do"),
        ({"kinds": ["pause"]}, "the stepped model has no pause"),
        ({"kinds": ["broker_crash"]}, "the stepped model has no broker_crash"),
        ({"nodes": ["x"]}, "stress.nodes: the graph has no node 'x'"),
        ({"min_shock": 9, "max_shock": 5}, "min_shock (9) is above max_shock"),
        ({"max_shock": 500}, "above the cap of 200"),
    ],
)
def test_a_bad_budget_is_refused(srrw, budget, problem):
    result = srrw("stress", write(stress=budget, tokens={"max_population": 200}))
    assert result.code == 2
    assert problem in result.err


def test_a_stop_keeps_the_best_find_so_far():
    stop = threading.Event()
    result = search(HUBS, stop=stop, on_run=lambda doing, runs: doing == "shrinking" and stop.set())
    assert (result.found, result.interrupted, result.is_minimal) == (True, True, False)
    assert verdict(result.scenario) == "violated"


@pytest.mark.system
def test_ctrl_c_in_virtual_time_writes_a_find_that_replays(srrw):
    scenario = write(**HUBS, timing={"mode": "free"})
    with started("srrw", "stress", scenario, "--out", "found.toml", "--json") as process:
        line_with(process.stderr, "shrinking")
        process.send_signal(signal.SIGINT)
        assert (outcome(process)["interrupted"], process.returncode) == (True, 1)
    assert srrw("simulate", "found.toml").code == 1
    assert srrw("simulate", "found.toml", "--set=faults=[]").code == 0


@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 9), st.integers(1, 2000))
def test_every_proposal_is_within_the_budget_and_can_strike(seed, faults, nodes, steps):
    kinds = ["shock", "trap", "crash", "partition", "drop", "duplicate", "pause", "delay", "clock"]
    budget = {"max_faults": faults, "max_nodes": nodes, "max_steps": steps, "max_probability": 0.4}
    budget["kinds"] = [*kinds, "broker_crash", "monitor_crash"]
    certified = by_theory_alone(model(**NASTY, stress=budget, timing={"mode": "free"}))
    space = Space(certified.model, (5, 9), certified.walk)
    space.first_step, proposals = 100, Proposals(space, seed)
    tried = list(proposals.first_guesses())
    for _ in range(30):
        tried.insert(0, proposals.next(tried))
    for schedule in tried:
        assert 1 <= len(schedule) <= faults
        for strike in schedule:
            fault = admit(strike.fault(50), certified.model.graph, Capabilities(1000, 50))
            assert (len(strike.targets) <= nodes, strike.steps <= steps) == (True, True)
            assert (fault.at >= 100, getattr(fault, "probability", 0) <= 0.4) == (True, True)


@pytest.mark.parametrize("brokers", ["one", "per-host"])
def test_faults_of_hosts_are_tried_within_their_budget(brokers):
    kinds = ["host_crash", "host_partition", "host_pause", "broker_pause"]
    tables = {"timing": {"mode": "free"}, "network": {"hosts": 3, "brokers": brokers}}
    certified = by_theory_alone(model(**tables, stress={"kinds": kinds, "max_hosts": 9}))
    proposals = Proposals(Space(certified.model, (5, 9), certified.walk), 1)
    tried = list(proposals.first_guesses())
    for _ in range(100):
        tried.insert(0, proposals.next(tried))
    faults = {strike.fault(50) for schedule in tried for strike in schedule}
    for fault in faults:
        admit(fault, certified.model.graph, certified.model.capabilities)
    assert ({one.kind for one in faults}, max(len(one.hosts) for one in faults)) == ({*kinds}, 2)


def test_faults_of_hosts_are_usual_only_where_there_are_hosts():
    free = {"timing": {"mode": "free"}}
    more = {*kinds_of(model(**free, network={"hosts": 2}))} - {*kinds_of(model(**free))}
    assert more == {"host_crash", "host_partition", "host_pause"}
