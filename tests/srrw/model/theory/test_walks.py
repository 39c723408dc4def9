"""Directed and Metropolis–Hastings walks, against dense matrices made from the definitions."""

import json
import random
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srrw as api
from srrw.errors import InputError
from srrw.model.graphs.walks import directed
from srrw.model.scenario.files import load
from srrw.model.theory.tails import return_tails
from srrw.model.theory.traps import WalkWithTraps
from tests.support.scenarios import model, simulated, write
from tests.support.tools import ROOT

SEEDS = st.integers(0, 10**9)
KINDS = ["directed", "metropolis"]


def random_walk(kind, seed, size=None):
    """The keys of `[graph]`, and P' with the nodes in the order of their numbers."""
    dice = random.Random(seed)
    size = size or dice.randint(3, 12)
    pairs = {(node, (node + 1) % size) for node in range(size)}
    pairs |= {tuple(dice.sample(range(size), 2)) for _ in range(size)}
    pairs = pairs if kind == "directed" else {tuple(sorted(pair)) for pair in pairs}
    edges = [[u, v, dice.uniform(0.2, 5)] for u, v in sorted(pairs)]
    weights, laziness = np.zeros((size, size)), dice.uniform(0.1, 0.7)
    for u, v, weight in edges:
        weights[u, v] = weight
    keys = {"edges": edges, "laziness": laziness, "directed": kind == "directed"}
    weights += weights.T * (kind != "directed")
    moves = weights / (degrees := weights.sum(axis=1))[:, None]
    if kind == "metropolis":
        masses = np.array([dice.uniform(1, 9) for _ in range(size)])
        keys["stationary"] = {str(node): mass for node, mass in enumerate(masses.tolist())}
        moves *= np.minimum(1, np.outer(degrees / masses, masses / degrees))
        moves += np.diag(1 - moves.sum(axis=1))
    return keys, laziness * np.eye(size) + (1 - laziness) * moves


def dense_law(step):
    size = len(step)
    return np.linalg.solve(np.eye(size) - step.T + 1, np.ones(size))


def test_a_restless_walk_can_die_faster_than_its_pressure_says():
    """A token that has escaped the trap at one end of an edge is soon back."""
    walk = WalkWithTraps(model(graph={"edges": [["a", "b"]], "laziness": 0.1}, traps={"a": 1}))
    assert (walk.death_rate, walk.pressure) == pytest.approx((0.9, 0.5))


@pytest.mark.parametrize("kind", KINDS)
@given(SEEDS)
def test_the_theory_agrees_with_dense_matrices(kind, seed):
    keys, step = random_walk(kind, seed)
    walk = WalkWithTraps(model(graph=keys, traps={"1": 0.4}))
    order = list(map(int, walk.model.graph.names))
    law, step = dense_law(step)[order], step[order][:, order]
    assert walk.stationary == pytest.approx(law, abs=1e-12)
    assert walk.spectral_gap == pytest.approx(1 - np.sort(abs(np.linalg.eigvals(step)))[-2])
    spared = np.diag(1 - walk.trap_probabilities)
    assert walk.death_rate == pytest.approx(1 - abs(np.linalg.eigvals(spared @ step)).max())
    ages = [1, 2, 5, 40, 300, 5000]
    tails, rest = return_tails(walk, np.arange(walk.size), ages), np.arange(walk.size) != 0
    for row, age in list(enumerate(ages))[1:]:
        avoids = np.linalg.matrix_power(step[rest][:, rest], age - 2).sum(axis=1)
        assert (tails.returning[row, 0], tails.missed[row, 0]) == pytest.approx(
            (step[0, rest] @ avoids, law[rest] @ avoids), abs=1e-9
        )


@pytest.mark.parametrize("is_ring", [False, True])
def test_the_solvers_for_large_graphs_agree_with_dense_ones(monkeypatch, is_ring):
    keys, step = random_walk("directed", 1, 500)
    if is_ring:
        keys["edges"] = [[node, (node + 1) % 500] for node in range(500)]
        step = np.eye(500) * keys["laziness"] + np.roll(np.eye(500), 1, 1) * (1 - keys["laziness"])
    monkeypatch.setattr(directed, "FACTORISED_UP_TO_NODES", 100)
    walk = WalkWithTraps(model(graph=keys, traps={"1": 0.4}))
    order = list(map(int, walk.model.graph.names))
    assert walk.stationary == pytest.approx(dense_law(step)[order], abs=1e-12)
    values = abs(np.linalg.eigvals(np.diag(np.where(np.arange(500) == 1, 0.6, 1)) @ step))
    assert walk.death_rate == pytest.approx(1 - values.max(), rel=1e-8)
    gap = 1 - np.sort(abs(np.linalg.eigvals(step)))[-2]
    assert walk.spectral_gap == pytest.approx(gap, rel=0.03)  # As the manual says.


@pytest.mark.parametrize("kind", KINDS)
def test_visits_follow_the_stationary_law(srrw, kind):
    (keys, step), steps, tokens = random_walk(kind, 5, 9), 40_000, 10
    tables = {"policy": {"fork_probability": 0}, "corridor": {"low": 1, "high": 20, "budget": 0}}
    scenario = write(graph=keys, traps={}, steps=steps, tokens={"initial": tokens}, **tables)
    law, certified = dense_law(step), srrw("certify", scenario, "--json").json["stationary"]
    assert [certified[str(node)] for node in range(9)] == pytest.approx(law, abs=1e-9)
    srrw("simulate", scenario, "--out", "out")
    lines = map(json.loads, Path("out/events.jsonl").read_text().splitlines())
    visits = next(line for line in lines if line["type"] == "nodes")["counts"]["visits"]
    shares = np.array([visits[str(node)] for node in range(9)]) / (steps * tokens)
    fundamental = np.linalg.inv(np.eye(9) - step + law).diagonal()
    errors = np.sqrt(law * (2 * fundamental - 1 - law) / (steps * tokens))
    assert (abs(shares - law) < 4 * errors).all()
    assert load("out").rules("3") == load(scenario).rules("3")


def test_a_node_attribute_gives_the_law():
    graph = nx.star_graph(3)
    nx.set_node_attributes(graph, {0: 1, 1: 2, 2: 3, 3: 4}, "Samples")
    nx.write_graphml(graph, "star.graphml")
    for source in (graph, "star.graphml"):
        law = api.certify(source, graph={"stationary": "samples"}, traps={1: 0.1}).stationary
        assert law == pytest.approx({"0": 0.1, "1": 0.2, "2": 0.3, "3": 0.4})


PATH = {"edges": [[1, 2], [2, 3], [3, 2]]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (PATH | {"directed": True}, "not strongly connected.* from '2' to '1'"),
        ({"edges": [[1, 2], [2, 1], [3, 1]], "directed": True}, "from '1' to '3'"),
        ({"edges": [[1, 2], [2, 3]], "directed": True, "component": "largest"}, "one node"),
        (PATH | {"stationary": "size"}, "no node has the attribute 'size'"),
        (PATH | {"stationary": {"1": 1, "2": 1}}, "'3' has no value"),
        (PATH | {"stationary": {"1": 1, "2": 0, "3": 1}}, "'2' has 0"),
        (PATH | {"stationary": {"1": 1, "2": 1e-30, "3": 1}}, "once in a billion"),
        ({"edges": [[1, 2], [2, 1]], "directed": True, "stationary": "uniform"}, "both ways"),
        (PATH | {"stationary": dict.fromkeys("1234", 1)}, "no node '4'"),
        ({"generator": "modular52", "directed": True, "stationary": "uniform"}, "both ways"),
        (PATH | {"rest": False}, "rest is for a graph that changes"),
        (PATH | {"up": [[0, 1]] * 3}, "each edge once"),
        ({"edges": [[1, 2]], "up": [[3, 1]]}, "rising order"),
    ],
)
def test_a_walk_that_cannot_be_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        model(graph=keys, traps={})


def test_the_largest_strong_component_is_kept():
    graph = model(graph=PATH | {"directed": True, "component": "largest"}, traps={}).graph
    assert (list(graph.names), graph.ends.tolist()) == (["2", "3"], [[0, 1], [1, 0]])


def chain_with_resets(size):
    """π halves from each node to the next."""
    edges = [[node, other] for node in range(1, size) for other in (0, (node + 1) % size)]
    return {"edges": [[0, 1], *edges], "directed": True}


def test_nodes_that_tokens_hardly_reach_do_not_keep_regenerating():
    tables = {"policy": {"name": "credit"}, "corridor": {"low": 10, "high": 30}, "steps": 300}
    graph, free = chain_with_resets(30), {"mode": "free"}
    summary, _ = simulated(
        graph=graph, traps={"3": 0.2}, tokens={"initial": 20}, timing=free, **tables
    )
    assert summary.regenerations <= 1


def test_a_large_graph_whose_eigenvalues_crowd_has_a_gap():
    walk = WalkWithTraps(model(graph=chain_with_resets(450), traps={}))
    assert 0.2 < walk.spectral_gap <= 0.5


def test_margins_alone_certify_no_directed_graph():
    ring = {"edges": [[node, (node + 1) % 30] for node in range(30)], "directed": True}
    scenario = write(graph=ring | {"laziness": 0.1}, traps={"5": 0.1}, corridor={"budget": 0})
    certificate = api.certify(scenario)
    assert (certificate.margins_hold, certificate.certified) == (True, False)
    assert "travel in packs" in certificate.warnings[0]


def test_another_source_keeps_the_kind_of_walk():
    scenario = write(graph={"generator": "star", "n": 5, "stationary": "uniform"}, traps={})
    assert load(scenario, ["graph.generator=wheel", "graph.n=5"]).graph.stationary[0] == 0.2
    assert load("contacts", [f"graph.file={ROOT / 'examples/contacts.csv'}"]).graph.trace
