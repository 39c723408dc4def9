"""Traps that nobody names: drawing them, finding the worst, and designing against them."""

import math
import tomllib
from collections import Counter

import msgspec
import networkx as nx
import pytest

import srrw as api
from node_daemon.config import BrokerAccess
from srrw.errors import InputError
from srrw.studies.certification.certify import by_theory_alone
from tests.support.placements import are_alike, searched_and_exhaustive
from tests.support.scenarios import model, populations, simulated, write

LOLLIPOP = {
    "graph": {"generator": "lollipop", "m": 5, "n": 4},
    "traps": {},
    "policy": {"name": "credit"},
    "corridor": {"low": 10, "high": 24, "budget": 3e7},
    "adversary": {"traps": 2, "probability": 0.2},
    "tokens": {"start": 8},
}


def test_every_pair_of_allowed_nodes_is_drawn_equally_often():
    scenario = model(**LOLLIPOP | {"adversary": {"traps": 2, "nodes": [1, 2, 3, 4]}})
    runs = 3000
    drawn = Counter(scenario.incidents(run)[0].fault.nodes for run in range(runs))
    assert {node for pair in drawn for node in pair} == set("1234")
    assert len(drawn) == 6
    assert max(abs(count - runs / 6) for count in drawn.values()) < 4 * math.sqrt(runs * 5 / 36)


@pytest.mark.parametrize("runs", [1, 3])
def test_a_run_is_that_of_its_recorded_traps_named(runs):
    drop = [{"kind": "drop", "at": 100, "steps": 100, "probability": 0.05}]
    summary, population = simulated(runs, **LOLLIPOP, faults=drop)
    assert (len(summary.placements), len(summary.recoveries)) == (runs, 1)
    named = {key: value for key, value in LOLLIPOP.items() if key != "adversary"}
    named["traps"] = dict.fromkeys(summary.placements[0], 0.2)
    same, same_population = simulated(**named, faults=drop)
    assert population == same_population
    assert runs > 1 or summary.drift == same.drift


def test_every_engine_draws_the_same_traps(srrw):
    scenario = write(**LOLLIPOP | {"steps": 250}, faults=[{"kind": "shock", "at": 99, "to": 3}])
    commands = {
        "kernel": ("simulate", "--engine=kernel", "--runs=3"),
        "reference": ("simulate", "--engine=reference", "--runs=3"),
        "lockstep": ("run",),
        "virtual": ("simulate", "--set=timing.mode=free"),
    }
    found = {
        name: srrw(command, scenario, *more, "--budget=0", "--out", name, "--json").json
        for name, (command, *more) in commands.items()
    }
    assert found["kernel"] | {"seconds": 0} == found["reference"] | {"seconds": 0}
    assert len({tuple(one) for one in found["kernel"]["placements"]}) > 1
    assert len({tuple(one["placements"][0]) for one in found.values()}) == 1
    assert populations("lockstep") == populations("kernel")
    assert found["virtual"]["deaths"] > 0


def test_no_config_depends_on_the_placement():
    def configs(seed):
        certified = by_theory_alone(model(**LOLLIPOP, seed=seed, timing={"mode": "free"}))
        access = BrokerAccess(("mqtt://127.0.0.1",), "run")
        made = (certified.node_config(node, access, allow_faults=True) for node in "012345678")
        text = msgspec.json.encode(list(made)).replace(b'"seed":%d' % seed, b"")
        return certified.model.incidents()[0].fault.nodes, text

    (first, first_configs), (second, second_configs) = configs(1), configs(2)
    assert first != second
    assert first_configs == second_configs


def test_the_certificate_names_the_busiest_nodes_and_is_that_of_the_weakest(srrw):
    scenario = write(**LOLLIPOP)
    certificate = srrw("certify", scenario, "--json").json
    found = certificate["adversary"]
    assert (found["method"], found["tried"], found["total"]) == ("all", 37, 37)
    assert "4" in found["viability"]["nodes"]
    assert {*found["viability"]["nodes"]} <= set("01234")
    assert found["none"]["nodes"] == []
    bounds = [found[one]["guarantee"]["in_corridor"] for one in ("viability", "safety", "none")]
    assert certificate["guarantee"]["in_corridor"] == min(bounds)
    assert found["viability"]["simulated"]["mean"] < found["none"]["simulated"]["mean"]


def test_wac_is_not_certified_since_there_may_be_no_trap(srrw):
    tables = LOLLIPOP | {"policy": {"fork_age": 2}, "graph": {"generator": "karate_club"}}
    result = srrw("certify", write(**tables), "--budget=3e6")
    assert result.code == 1
    assert "with no unnamed trap, not safe" in result.out
    assert "of 562 placements, and may miss worse ones" in result.out


@pytest.mark.parametrize("graph", [nx.lollipop_graph(6, 6), nx.random_labeled_tree(12, seed=1)])
@pytest.mark.system
@pytest.mark.computes
def test_the_search_finds_what_trying_all_finds(graph):
    policy = {"fork_age": 2, "fork_probability": 0.6}
    searched, every = searched_and_exhaustive(graph, policy, traps=4, allowance=4e7)
    assert (searched.is_exhaustive, every.is_exhaustive) == (False, True)
    assert searched.tried < every.tried / 2
    assert are_alike(graph, searched.viability, every.viability)
    assert searched.safety == every.safety


@pytest.mark.parametrize(
    ("adversary", "problem"),
    [
        ({"traps": 9}, "adversary.traps: 9 is more than the 8 nodes"),
        ({"traps": 2, "nodes": [3]}, "adversary.traps: 2 is more than the 1 node "),
        ({"traps": 0}, "adversary.traps: 0 will not do"),
        ({"probability": 0}, "adversary.probability: 0 will not do"),
        ({"nodes": ["x"]}, "adversary.nodes: the graph has no node 'x'"),
    ],
)
def test_an_adversary_that_cannot_be_is_refused(adversary, problem):
    with pytest.raises(InputError, match=problem):
        model(**LOLLIPOP | {"adversary": adversary})


def test_a_design_says_why_no_policy_survives():
    keys = {"adversary": {"traps": 1}, "tokens": {"start": 1}, "corridor": (20, 40)}
    result = api.design(nx.star_graph(9), graph={"laziness": 0.01}, traps={2: 1, 3: 1}, **keys)
    assert not result.found
    assert result.reasons[0].startswith("with a trap at '0', traps end")


@pytest.mark.system
@pytest.mark.full_certificates
@pytest.mark.timeout(1800)
@pytest.mark.computes
def test_a_local_design_keeps_the_karate_club_under_every_pair(srrw):
    design = srrw("design", "adversary", "--local-only", "--json").json
    first, chosen = design["trials"][0], design["chosen"]
    assert (first["policy"]["name"], chosen["policy"]["name"]) == ("wac", "credit")
    assert first["in_corridor"] < 0.95 < chosen["in_corridor"]
    tables = tomllib.loads(design["scenario"])
    assert tables.pop("adversary") == {"traps": 2, "probability": 0.3}
    for pair in ((), (0, 33), (32, 33), (0, 1), (11, 16)):
        keys = tables | {"traps": dict.fromkeys(map(str, pair), 0.3), "warmup": 200, "steps": 4000}
        assert simulated(20, **keys)[0].in_corridor > 0.95
