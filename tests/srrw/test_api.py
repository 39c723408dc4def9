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
    assert srrw.certify(graph).stationary["1"] == 1 / 4
    assert srrw.certify(graph, graph={"weight": "km"}).stationary["1"] == 3 / 8


@pytest.mark.parametrize(
    ("source", "keys"),
    [(42, {}), ("demo", {"stpes": 5}), (nx.empty_graph(2), {}), (nx.Graph([(1, "1")]), {})],
)
def test_bad_input_raises_one_kind_of_error(source, keys):
    with pytest.raises(srrw.InputError):
        srrw.simulate(source, **keys)


def test_counts_may_come_from_numpy_and_must_be_whole():
    assert srrw.simulate(runs=np.int64(2), steps=20).summary.runs == 2
    with pytest.raises(srrw.InputError, match="whole number"):
        srrw.simulate(runs=2.5)
