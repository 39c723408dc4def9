from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import srrw


async def test_a_networkx_graph_inside_a_running_event_loop():
    graph = nx.grid_2d_graph(3, 3)
    keys = {
        "traps": {(1, 1): np.float64(0.2)},
        "policy": {"fork_age": 4},
        "tokens": {"start": (0, 0)},
        "steps": 300,
    }
    keys["faults"] = [{"at": 100, "kind": "crash", "nodes": [(0, 1)], "steps": 5}]
    certificate = srrw.certify(graph, **keys)
    simulated, emulated = srrw.simulate(graph, **keys), srrw.run(graph, out="out", **keys)
    assert isinstance(certificate, srrw.Certificate)
    assert certificate.stationary["(1, 1)"] == pytest.approx(4 / 24)
    assert certificate.column("z")[:2].tolist() == [1, 2]
    assert simulated.population.shape == (300,)
    assert np.array_equal(simulated.population, emulated.population)
    assert srrw.load_run("out").summary == emulated.summary
    assert (emulated.folder / "report.html").is_file()


def test_weights_count_only_when_named():
    graph = nx.Graph([(1, 2, {"km": 3}), (2, 3, {"km": 1})])
    with pytest.warns(UserWarning, match="unweighted"):
        assert srrw.certify(graph).stationary["1"] == 1 / 4
    assert srrw.certify(graph, graph={"weight": "km"}).stationary["1"] == 3 / 8


@pytest.mark.parametrize(
    ("source", "keys"),
    [
        (42, {}),
        ("demo", {"stpes": 5}),
        (nx.empty_graph(2), {}),
        (nx.Graph([(1, "1")]), {}),
        ("demo", {"graph": 5}),
        (nx.path_graph(3), {"graph": "x.csv"}),
    ],
)
def test_bad_input_raises_one_kind_of_error(source, keys):
    with pytest.raises(srrw.InputError):
        srrw.simulate(source, **keys)


def test_counts_may_come_from_numpy_and_must_be_whole():
    assert srrw.simulate(runs=np.int64(2), steps=20).summary.runs == 2
    with pytest.raises(srrw.InputError, match="whole number"):
        srrw.simulate(runs=2.5)


@pytest.mark.parametrize("function", [srrw.certify, srrw.simulate, srrw.run, srrw.design])
def test_changes_to_a_graph_are_warned_of_and_kept_on_the_result(function):
    graph = nx.DiGraph([(1, 2), (2, 3), (3, 3)])
    with pytest.warns(UserWarning, match="graph: ") as caught:
        result = function(graph, traps={1: 1, 2: 1}, corridor=(1, 5), steps=5)
    for notes in ([str(warning.message) for warning in caught], result.notes):
        assert any("dropped 1 self-loop" in note for note in notes)
        assert any("ignored the edges' directions" in note for note in notes)
    assert caught[0].filename == __file__


def test_only_values_that_name_a_node_become_text():
    Path("picky.py").write_text(
        "def handler(node, start, nodes):\n"
        "    assert (start, nodes) == (3, [1, 2])\n"
        "    return lambda call: b''\n"
    )
    graph = nx.Graph([("start", (0, 0)), ((0, 0), (0, 1))])
    result = srrw.simulate(
        graph,
        steps=5,
        traps={"start": 0.25},
        tokens={"start": (0, 0)},
        payload={"handler": "picky:handler", "start": 3, "nodes": [1, 2]},
        faults=[{"at": 1, "kind": "drop", "probability": 1, "edges": [((0, 0), (0, 1))]}],
    )
    assert result.summary.steps == 5


@pytest.mark.parametrize("graph", ["x.csv", Path("x.csv"), {"file": Path("x.csv")}])
def test_the_graph_keyword_takes_a_file(graph):
    Path("x.csv").write_text("source,target\n51,52\n52,53\n")
    assert srrw.certify("demo", graph=graph).stationary == {"51": 0.25, "52": 0.5, "53": 0.25}
