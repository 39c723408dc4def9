"""Lockstep over real brokers, against the simulator."""

import json
from pathlib import Path
from urllib.parse import unquote

import pytest

from tests.support.brokers import Outsider
from tests.support.processes import children, outcome, running, started
from tests.support.random_scenarios import WALKS, random_walk_tables
from tests.support.scenarios import HYSTERESIS, balance, model, populations, write

SHOCKS = [{"at": at, "kind": "shock", "to": to} for at, to in ((60, 40), (120, 2), (180, 0))]
POLICIES = {
    "wac": {
        "policy": {
            "terminate_age": 30,
            "terminate_probability": 0.1,
            "nodes": {"49": {"fork_age": 4}},
        }
    },
    "hysteresis": {"policy": HYSTERESIS, "corridor": {"low": 5, "high": 9}},
}
COUNTS = [
    "forks",
    "deaths",
    "terminations",
    "regenerations",
    "lost",
    "token_steps",
    "recoveries",
    "drift",
    "suspects",
]


def assert_same_as_simulated(srrw, scenario, *options, simulated=None):
    summary = srrw("run", scenario, "--out", "run", "--json", *options).json
    expected = srrw("simulate", simulated or scenario, "--out", "simulated", "--json").json
    assert Path("run/population.csv").read_bytes() == Path("simulated/population.csv").read_bytes()
    assert balance(summary) == summary["final_population"]
    if not simulated:
        assert {key: summary[key] for key in COUNTS} == {key: expected[key] for key in COUNTS}
    return summary


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("policy", "processes"), [("wac", 1), ("hysteresis", 2), ("wac", 5)])
def test_one_seed_gives_one_population(srrw, broker_kind, policy, processes):
    scenario = write(steps=240, faults=SHOCKS, **POLICIES[policy])
    summary = assert_same_as_simulated(
        srrw, scenario, "--broker", broker_kind, "--processes", processes
    )
    assert (summary["processes"], summary["broker"], summary["duplicates"]) == (
        processes,
        broker_kind,
        0,
    )
    assert [populations("run")[shock["at"]] for shock in SHOCKS] == [40, 2, 0]


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("generator", "nodes"), [("cycle", 12), ("path", 2), ("path", 9), ("star", 15)]
)
def test_rings_paths_and_stars_finish(srrw, generator, nodes):
    scenario = write(
        steps=200,
        graph={"generator": generator, "n": nodes},
        traps={"1": 0.1},
        policy={"fork_age": 3},
    )
    assert assert_same_as_simulated(srrw, scenario)["steps"] == 200


@pytest.mark.nats_in_system_tests
def test_awkward_names(srrw, broker_kind):
    names = [
        "New York",
        "Zürich",
        "a/b",
        "+",
        "#",
        "10.0.0.1",
        "$SYS",
        "%41",
        "A",
        "*",
        ">",
        "..",
        "-x",
        "'\"\n",
    ]
    edges = [[u, v, 1 + len(u)] for u, v in zip(names, names[1:] + names[:1], strict=True)]
    scenario = write(steps=150, graph={"edges": edges}, traps={"#": 0.1}, tokens={"initial": 20})
    assert_same_as_simulated(srrw, scenario, "--broker", broker_kind, "--processes", 5)
    assert srrw("simulate", "run", "--out", "again").code in (0, 3)
    assert populations("again") == populations("run")


@pytest.mark.nats_in_system_tests
def test_faults_give_the_same_result_as_in_the_simulator(srrw, broker_kind):
    faults = [
        {"at": 0, "kind": "crash", "nodes": [9], "steps": 1},
        {"at": 20, "kind": "crash", "nodes": [1, 3, 49], "steps": 30},
        {"at": 40, "kind": "crash", "nodes": [3, 30], "steps": 30},
        {"at": 45, "kind": "shock", "to": 60},
        {"at": 80, "kind": "trap", "nodes": [5, 6], "probability": 0.7, "steps": 20},
        {"at": 100, "kind": "partition", "nodes": list(range(1, 20)), "steps": 10},
        {"at": 130, "kind": "drop", "probability": 0.1, "steps": 20},
        {"at": 160, "kind": "crash", "nodes": [12]},
    ]
    scenario = write(steps=200, tokens={"initial": 30}, faults=faults)
    summary = assert_same_as_simulated(srrw, scenario, "--broker", broker_kind)
    assert sum(recovery["lost"] for recovery in summary["recoveries"]) == summary["lost"] > 0
    assert (summary["processes"], summary["notes"][:-1]) == (2 + 5, [])


@pytest.mark.nats_in_system_tests
def test_a_killed_broker_and_duplicates_change_nothing(srrw, broker_kind):
    faults = [{"at": 0, "kind": "duplicate", "probability": 0.3}]
    faults += [{"at": at, "kind": "broker_crash", "down_ms": 200} for at in (70, 71, 150)]
    calm = write("calm.toml", steps=200, tokens={"initial": 30})
    scenario = write(steps=200, tokens={"initial": 30}, faults=faults)
    summary = assert_same_as_simulated(srrw, scenario, "--broker", broker_kind, simulated=calm)
    assert summary["duplicates"] > 0.1 * summary["token_steps"]


@pytest.mark.nats_in_system_tests
def test_an_outsider_sees_every_moving_token_and_only_along_edges(srrw, broker):
    with Outsider(broker.port, "srrw/+/token/#") as outsider:
        assert (
            srrw(
                "run",
                "--steps",
                150,
                "--set=tokens.initial=20",
                "--broker",
                broker.url,
                "--out",
                "out",
            ).code
            == 3
        )
    seen = set()
    for message in outsider.messages:
        to, sender = map(unquote, message.topic.split("/")[3:])
        body = json.loads(message.payload)["body"]
        seen.add((sender, to, body["token"], body["visit"]))
    steps = [json.loads(line) for line in Path("out/events.jsonl").read_text().splitlines()]
    visits = [visit for step in steps for visit in step.get("visits", [])]
    moves = {
        (node, to, token, number + 1)
        for node, _, number, _, _, moved in visits
        for token, to, *_ in moved
    }
    assert seen == {move for move in moves if move[0] != move[1]}
    graph = model().graph
    assert len(seen) > 1000
    assert all(to in dict(graph.neighbours(sender)) for sender, to, _, _ in seen)
    with Outsider(broker.port, "srrw/#") as latecomer:
        latecomer.publish("srrw/end", b"")
    assert {message.topic for message in latecomer.messages} <= {"srrw/end"}


@pytest.mark.system
def test_two_runs_share_a_broker(srrw, any_broker):
    arguments = ("run", "--steps", 300, "--broker", any_broker.url, "--json", "--budget=0")
    with (
        started("srrw", *arguments, "--out", "a") as first,
        started("srrw", *arguments, "--out", "b") as second,
    ):
        assert outcome(first)["duplicates"] == outcome(second)["duplicates"] == 0
    srrw("simulate", "--steps", 300, "--out", "simulated")
    assert populations("a") == populations("b") == populations("simulated")


def test_injected_faults_strike_and_are_logged(srrw):
    with running("--steps", 10**6, "--set=tokens.initial=30") as process:
        workers = children(process, "node_daemon")
        shock = srrw("inject", "out", "shock", "to=77", "--json").json
        crash = srrw("inject", "out", "crash", "nodes=3,4", "steps=20", "--json").json
        assert srrw("inject", "out", "crash", "nodes=99").code == 2
        assert srrw("inject", "out", "pause", "nodes=3").code == 2
        while (
            srrw("inject", "out", "duplicate", "probability=0", "steps=1", "--json").json["at"]
            < crash["at"] + 60
        ):
            pass
        assert children(process, "node_daemon") == workers
        process.terminate()
        summary = outcome(process)
    assert populations("out")[shock["at"]] == 77
    assert [(one["kind"], one["at"]) for one in summary["recoveries"][:2]] == [
        ("shock", shock["at"]),
        ("crash", crash["at"]),
    ]
    assert any("dropped its connection and its state" in note for note in summary["notes"])
    assert balance(summary) == summary["final_population"]


@pytest.mark.parametrize("walk", WALKS)
@pytest.mark.system
def test_other_walks_give_the_simulators_population(srrw, walk):
    tables = random_walk_tables(1, "credit", walk)
    tables["corridor"]["budget"], tables["tokens"]["regenerate"] = 0, True
    summary = assert_same_as_simulated(srrw, write(**tables))
    assert (summary["rejected"], summary["token_steps"] > 50) == (0, True)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("probability", [0.5, 1])
def test_a_silent_trap_is_named_as_in_the_simulator(srrw, probability):
    silent = {"kind": "trap", "at": 20, "nodes": [7, 8], "probability": probability, "silent": True}
    faults = [{"kind": "drop", "at": 0, "probability": 0.01}, silent]
    faults.append({"kind": "crash", "at": 100, "nodes": [20], "steps": 50})
    tables = {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}}
    summary = assert_same_as_simulated(srrw, write(steps=250, faults=faults, **tables))
    assert {one["node"] for one in summary["suspects"]} == {"7", "8"}
