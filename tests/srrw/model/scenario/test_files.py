import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller_policies import Wac
from srrw.model.scenario.building import build_model
from srrw.model.scenario.files import load, parse, to_toml
from tests.support.scenarios import HYSTERESIS, model, write

BAD = [
    (
        {"policy": {"fork_agee": 3}},
        "policy.fork_agee is not a key of wac. Did you mean 'fork_age'?",
    ),
    ({"step": 5}, "Did you mean 'steps'?"),
    ({"steps": "many"}, 'steps: "many" will not do. Give a whole number from 1'),
    ({"traps": {"51": 1.5}}, "traps.51: 1.5 will not do. Give a number from 0 up to 1"),
    ({"traps": {"51": float("nan")}}, "traps.51: NaN will not do"),
    ({"traps": {"520": 0.5}}, "traps.520: the graph has no node '520'. Did you mean '52'?"),
    ({"policy": {"fork_probability": -0.1}}, "policy.fork_probability: -0.1 will not do"),
    ({"policy": {"fork_probability": [[9, 0.1], [3, 0.2]]}}, "policy: the ages must rise"),
    ({"policy": {"terminate_probability": 0.9}}, "add up to more than 1"),
    ({"policy": {"name": "wak"}}, "Did you mean 'wac'?"),
    ({"policy": {"nodes": {"49": {"fork_probability": 2}}}}, "policy.nodes.49.fork_probability: 2"),
    ({"policy": HYSTERESIS | {"nodes": {"4": {"switch_low": 2}}}}, "one for all nodes"),
    ({"policy": HYSTERESIS}, "coverage needs explicit switching levels"),
    (
        {"policy": HYSTERESIS, "corridor": {"viability_margin": 0.01, "safety_margin": 0.01}},
        "need --method paper",
    ),
    (
        {"policy": HYSTERESIS | {"switch_low": 12}, "corridor": {"low": 5, "high": 9}},
        "switch_low (12) is above",
    ),
    ({"corridor": {"low": 9, "high": 5}}, "corridor: low (9) is above high (5)"),
    ({"corridor": {"low": 9}}, "give low and high"),
    ({"graph": {"edges": [[1, 2], [3, 4]]}}, "disconnected, in 2 components"),
    ({"graph": {"edges": [[1, 1]]}}, "one node"),
    ({"graph": {"edges": []}}, "no edges"),
    ({"graph": {"edges": [[1, 2, -1]]}}, "positive weight"),
    ({"graph": {}}, "exactly one of file, edges, generator and positions"),
    ({"graph": {"file": "absent.txt"}}, "absent.txt: cannot read it"),
    ({"graph": {"generator": "cycel", "n": 5}}, "Did you mean 'cycle'?"),
    ({"graph": {"generator": "cycle"}}, "needs the argument n"),
    ({"graph": {"generator": "modular52", "lazyness": 0.3}}, "Did you mean 'laziness'?"),
    ({"graph": {"generator": "complete", "n": 10**6}}, "more than 10,000,000 edges"),
    ({"graph": {"generator": "hypercube", "n": 10**6}}, "more than 1,000,000 nodes"),
    ({"graph": {"generator": "random_regular", "n": 5, "d": 3}}, "cannot be built"),
    ({"tokens": {"start": 99}}, "tokens.start: the graph has no node '99'"),
    ({"tokens": {"max_population": 10}}, "tokens.max_population: 10 is below"),
    ({"warmup": 1000}, "leaves none"),
    ({"version": 2}, "Upgrade srrw"),
    (
        {"faults": [{"at": 1000, "kind": "shock", "to": 2}]},
        "faults.0: at = 1000 is past the run's last step",
    ),
    (
        {"faults": [{"at": 5, "kind": "crash", "nodes": [99]}]},
        "faults.0: the graph has no node '99'",
    ),
    ({"faults": [{"at": 5, "kind": "shok"}]}, "Did you mean 'shock'?"),
    ({"faults": [{"at": 5, "kind": "shock"}]}, "faults.0: give either to or by"),
    ({"faults": [{"at": 5, "kind": "pause", "nodes": [1]}]}, "pause means nothing in lockstep"),
    (
        {"faults": [{"at": 5, "kind": "drop", "probability": 1, "edges": [[1, 2]]}]},
        "no edge joins '1' and '2'",
    ),
    (
        {"steps": 10**9, "faults": [{"kind": "shocks", "every_steps": 1, "to": 3}]},
        "over 100,000 faults",
    ),
]


@pytest.mark.parametrize(("tables", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_gets_one_message_before_anything_starts(srrw, tables, message):
    result = srrw("run", write("bad.toml", **tables))
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert result.err.startswith("error: bad.toml: ")
    assert message in result.err
    assert list(Path().iterdir()) == [Path("bad.toml")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("[graph", "not valid TOML"),
        ("a = " + "[" * 5000, "nested"),
        ("seed = 1", "graph is missing"),
    ],
    ids=["empty", "broken", "deep", "bare"],
)
def test_bad_files_get_a_message(srrw, text, message):
    Path("bad.toml").write_text(text)
    result = srrw("certify", "bad.toml", "--json")
    assert result.code == 2
    assert message in result.json["error"]


def test_policies_by_node_and_by_age():
    own = {"49": {"fork_age": 20}, "3": {"fork_probability": 0.5, "terminate_probability": 0.1}}
    built = model(policy={"fork_probability": [[5, 0.1], [30, 0.25]], "nodes": own})
    assert built.policy_of("1") == Wac(((5, 0.1), (30, 0.25)))
    assert built.policy_of("49") == Wac(((20, 0.1), (30, 0.25)))
    assert built.policy_of("3") == Wac(((12, 0.5),), ((1, 0.1),))


def test_the_start_is_the_first_node_that_is_no_trap():
    assert model(graph={"edges": [[7, 5], [5, 1]]}, traps={"7": 1}).start == "5"


def test_set_reaches_any_key_and_withdraws_the_alternative():
    Path("net.txt").write_text("10.0.0.1 b\nb c\n")
    settings = [
        "graph.file=net.txt",
        "traps={}",
        "traps.10.0.0.1=0.5",
        "corridor.low=2",
        "corridor.high=4",
    ]
    settings += [
        "policy.nodes.b.fork_age=4",
        "faults.0.kind=shock",
        "faults.0.at=5",
        "faults.0.to=1",
    ]
    scenario = load("demo", settings).scenario
    assert scenario.traps == {"10.0.0.1": 0.5}
    assert (scenario.corridor.low, scenario.corridor.coverage) == (2, None)
    assert scenario.policy.nodes == {"b": {"fork_age": 4}}
    assert scenario.faults[0].to == 1


def test_a_graph_file_is_found_beside_its_scenario():
    Path("sub").mkdir()
    Path("sub/net.txt").write_text("1 2 4\n2 3 1\n")
    built = load(write("sub/s.toml", graph={"file": "net.txt", "weight": 3}, traps={}))
    assert built.graph.neighbours("2") == (("1", 4.0), ("3", 1.0))


def test_a_random_graph_does_not_change_with_the_seed_of_the_run():
    graph = {"generator": "random_regular", "d": 3, "n": 60}
    first, second = (model(graph=graph, seed=seed).graph for seed in (1, 2))
    assert first.neighbours("0") == second.neighbours("0")
    assert first.neighbours("0") != model(graph=graph | {"seed": 2}).graph.neighbours("0")


@given(
    st.lists(st.text("ab .\"'\\\n\x00#[é", min_size=1), min_size=3, max_size=3, unique=True),
    st.floats(1e-9, 1e9),
)
def test_a_stored_scenario_gives_every_node_the_same_rules(names, weight):
    a, b, c = names
    original = model(
        graph={"edges": [[a, b, weight], [b, c]]},
        traps={c: 0.0},
        policy={"nodes": {b: {"fork_probability": [[2, 0.5]]}}},
        faults=[{"at": 0, "kind": "crash", "nodes": [b]}],
    )
    again = build_model(parse(tomllib.loads(to_toml(original.self_contained()))), "again", Path())
    assert [again.rules(name) for name in names] == [original.rules(name) for name in names]
    assert again.scenario.faults == original.scenario.faults
