"""From `[links]` and a graph's columns to the value of each link."""

import math
import tomllib
from pathlib import Path

import pytest

import srrw as api
from node_daemon.config import ByStep, Link
from srrw.errors import InputError
from srrw.model.scenario.building import build_model
from srrw.model.scenario.files import parse, to_toml
from tests.support.scenarios import model

MESH = "source,target,there,back\na,b,0.5,0.75\nc,b,100%,\nc,a,0.25,1\n"


def from_file(text, graph=(), **links):
    Path("net.csv").write_text(text, encoding="utf-8")
    return model(graph={"file": "net.csv", **dict(graph)}, traps={}, links=links)


def by_arc(made, key="loss"):
    """What each node is told of its links."""
    return {
        name + to: getattr(link, key)
        for name in made.graph.names
        for (to, _), link in zip(made.rules(name).neighbours, made.rules(name).links, strict=True)
    }


def test_a_pair_of_columns_has_the_two_directions_and_a_blank_is_perfect():
    made = from_file(MESH, quality=["there", "back"])
    assert by_arc(made) == {"ab": 0.5, "ba": 0.25, "cb": 0, "bc": 0, "ca": 0.75, "ac": 0}
    assert any(note.startswith("1 edge with no value") for note in made.graph.notes)


def test_one_column_serves_both_ways_unless_the_way_back_has_a_row():
    made = from_file("source,target,p\na,b,0.5\nb,a,0.25\nb,c,0.125\n", loss="p")
    assert by_arc(made) == {"ab": 0.5, "ba": 0.25, "bc": 0.125, "cb": 0.125}


def test_a_directed_edge_has_its_own_value():
    made = from_file("source,target,p\na,b,0.5\nb,c,0.25\nc,a,0\n", {"directed": True}, loss="p")
    assert by_arc(made) == {"ab": 0.5, "bc": 0.25, "ca": 0}


def test_in_a_trace_a_value_goes_with_its_contact():
    text = "source,target,start,end,p\na,b,0,2,0.5\nb,c,1,9,0.1\nb,a,5,7,0.25\n"
    made = from_file(text, {"time": ["start", "end"]}, loss="p")
    assert by_arc(made)["ab"] == by_arc(made)["ba"] == ByStep((0, 5), (0.5, 0.25))


@pytest.mark.parametrize(
    ("key", "cell", "link"),
    [
        ("latency_ms", "0.5 s", Link(latency_ms=500)),
        ("jitter_ms", "250µs", Link(jitter_ms=0.25)),
        ("mbit_per_s", "500 kbit/s", Link(ms_per_megabyte=16_000)),
        ("mbit_per_s", "2 MB/s", Link(ms_per_megabyte=500)),
        ("mbit_per_s", "1Gbps", Link(ms_per_megabyte=8)),
        ("loss", "25 %", Link(loss=0.25)),
    ],
)
def test_units_are_converted(key, cell, link):
    made = from_file(f"source,target,x\na,b,{cell}\nb,c,\n", **{key: "x"})
    assert made.rules("b").links == (link, Link())


@pytest.mark.parametrize(
    ("key", "title", "link"),
    [
        ("loss", "loss (%)", Link(loss=0.005)),
        ("latency_ms", "latency_s", Link(latency_ms=500)),
        ("mbit_per_s", "bw [kbit/s]", Link(ms_per_megabyte=16e6)),
        ("mbit_per_s", "mbit_per_s", Link(ms_per_megabyte=16e3)),
        ("loss", "loss (measured)", Link(loss=0.5)),
    ],
)
def test_a_title_may_have_the_unit(key, title, link):
    assert from_file(f"source,target,{title}\na,b,0.5\n", **{key: title}).rules("b").links == (
        link,
    )


def test_a_blank_does_not_dilute_a_measured_value():
    made = from_file("source,target,p,q\na,b,0.1,\nb,a,0.3,\n", loss=["p", "q"])
    assert by_arc(made) == {"ab": 0.1, "ba": 0.3}
    assert not any("no value" in note for note in made.graph.notes)


def test_an_inline_attribute_may_be_called_weight_and_an_unused_one_gets_a_note():
    graph = {"edges": [["a", "b", 3, {"weight": 0.75}]]}
    made = model(graph=graph, traps={}, links={"quality": "weight"})
    assert (by_arc(made)["ab"], made.graph.weights.tolist()) == (0.25, [3])
    assert "does not name" in model(graph=graph, traps={}).graph.notes[0]


def test_a_matrix_with_a_value_one_way_only_is_refused():
    with pytest.raises(InputError, match="from 'a' to 'b' has a 0 for its way back"):
        from_file(",a,b,c\na,0,0.9,0.8\nb,0,0,0.6\nc,0.5,0.4,0\n", quality="value")


def test_each_cell_of_a_sweep_has_its_own_links():
    Path("net.csv").write_text("source,target,p,q\na,b,0,0.3\nb,c,0,0.3\n")
    keys = {"policy": "credit", "corridor": (5, 15), "steps": 50, "runs": 1, "jobs": 1}
    with pytest.warns(UserWarning, match="unweighted"):
        rows = api.sweep("net.csv", vary={"links.loss": ["p", "q", 0]}, **keys).rows
    assert [row["lost"] > 0 for row in rows] == [False, True, False]


def test_spells_end_at_the_rate_that_gives_their_mean_length():
    [link] = (
        model(graph={"edges": [[1, 2]]}, traps={}, links={"loss": 0.2, "burst_steps": 10})
        .rules("1")
        .links
    )
    assert (1 - math.exp(-link.redraws_per_step)) * 0.8 == pytest.approx(1 / 10, rel=1e-6)


@pytest.mark.parametrize(
    ("cell", "links", "words"),
    [
        ("1.5", {"loss": "x"}, "line 3: the edge from 'b' to 'c' has '1.5' in 'x'.* from 0 to 1"),
        ("255", {"quality": "x"}, "the edge from 'b' to 'c'.* from 0 to 1"),
        ("-1", {"latency_ms": "x"}, "the edge from 'b' to 'c'.* from 0 to"),
        ("3 km", {"latency_ms": "x"}, "the edge from 'b' to 'c'.* one of .*ms"),
        ("good", {"quality": "x"}, "the edge from 'b' to 'c' has 'good'"),
        ("0", {"mbit_per_s": "x"}, "the edge from 'b' to 'c' has '0'"),
        ("1", {"loss": "y"}, "'y'.*'x'"),
        ("1", {"loss": "x"}, "cut it, such as that from 'b' to 'c'.*component"),
        ("0", {"loss": 2}, r"links\.loss"),
        ("0", {"loss": 0.1, "quality": 0.9}, "not both"),
        ("0", {"burst_steps": 5}, "needs a loss"),
        ("0", {"loss_at_range": 0.5}, "nodes that move"),
    ],
)
def test_a_bad_value_is_refused_with_its_edge(cell, links, words):
    with pytest.raises(InputError, match=words):
        from_file(f"source,target,x\na,b,0.5\nb,c,{cell}\n", **links)


def test_the_largest_component_is_what_dead_links_leave():
    made = from_file("source,target,x\na,b,0.5\nb,c,1\n", {"component": "largest"}, loss="x")
    assert by_arc(made) == {"ab": 0.5, "ba": 0.5}


@pytest.mark.parametrize(
    ("text", "graph", "links"),
    [
        (MESH, {}, {"quality": ["there", "back"], "burst_steps": 7, "latency_ms": "there"}),
        (MESH, {"weight": "back", "stationary": "uniform"}, {"mbit_per_s": "there"}),
        ("source,target,x\na,b,4\nb,c,\n", {}, {"mbit_per_s": "x", "quality": 0.5}),
        ("source,target,t,p\na,b,0,0.5\nb,c,1,0.1\nb,a,5,0.2\n", {"time": "t"}, {"loss": "p"}),
    ],
)
def test_a_scenario_with_its_graph_inline_has_the_same_links(text, graph, links):
    made = from_file(text.replace("100%,", "1,1"), graph, **links)
    Path("net.csv").unlink()
    again = build_model(parse(tomllib.loads(to_toml(made.self_contained()))), "again", Path())
    assert [*map(again.rules, "abc")] == [*map(made.rules, "abc")]
