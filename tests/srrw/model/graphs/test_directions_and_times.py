import runpy

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srrw as api
from srrw.errors import InputError
from srrw.model.scenario.files import load
from tests.support.graphs import changes, read
from tests.support.tools import ROOT

MIXED = {
    "gephi": "Source,Target,Type\n1,2,Directed\n2,3,Undirected\n",
    "matrix": ",1,2,3\n1,0,1,0\n2,0,0,1\n3,0,1,0\n",
    "pajek": "*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3\n",
    "dot": "digraph { 1 -> 2; 2 -> 3 [dir=both] }",
    "graphml": '<graphml><graph edgedefault="undirected"><edge source="1" target="2" '
    'directed="true"/><edge source="2" target="3"/></graph></graphml>',
    "gexf": '<gexf><graph defaultedgetype="directed"><edge source="1" target="2"/>'
    '<edge source="2" target="3" type="mutual"/></graph></gexf>',
    "gml": "graph [ directed 1 edge [ source 1 target 2 ] edge [ source 2 target 3 ] "
    "edge [ source 3 target 2 ] ]",
    "mtx": "%%MatrixMarket matrix coordinate pattern general\n3 3 3\n1 2\n2 3\n3 2\n",
    "snap": "# Directed graph: made up\n1 2\n2 3\n3 2\n",
    "columns in another order": "to,from\n2,1\n3,2\n2,3\n",
}


def arcs(graph):
    return {"".join(graph.names[end] for end in edge) for edge in graph.ends}


@pytest.mark.parametrize("kind", MIXED)
def test_directions_are_kept_on_request_and_else_noted(kind):
    assert arcs(read(MIXED[kind], directed=True)) == {"12", "23", "32"}
    notes = " ".join(read(MIXED[kind]).notes)
    assert ("graph.directed" in notes) == (kind != "columns in another order")


def test_an_undirected_source_leads_both_ways():
    for text in ("graph { 1 -- 2 }", ",1,2,3\n1,0,1,0\n2,1,0,0\n3,0,0,0\n"):
        assert arcs(read(text, directed=True)) == {"12", "21"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("140 a b\n160 b a\n200 b c\n220 a b\n", {"time": 1}),
        ("u,v,at\na,b,1.4\na,b,1.6\nb,c,2.0\na,b,2.2\n", {"time": "at", "step": 0.2}),
        ("u;v;t0;t1\na;b;0;19,5\nb;c;30;40\na;b;45;45\n", {"time": ("t0", 4), "step": 10}),
        (
            "0 CONN a b up\n2 CONN a b down\n3 CONN b c up\n4 CONN c b down\n4 CONN a b up\n",
            {"time": 1},
        ),
        (
            "when,u,v\n2024-03-31T01:00Z,a,b\n2024-03-31T04:00+02:00,a,b\n"
            "2024-03-31 04:00:00Z,b,c\n2024-03-31T05:00Z,a,b\n",
            {"time": "When"},
        ),
        ("tag;u;v\n28.2.2024;a;b\n29.02.2024;a;b\n2.3.2024;b;c\n3.3.2024;a;b\n", {"time": "tag"}),
        ("9:58,a,b\n9:59,a,b\n10:01,b,c\n10:02:00,a,b\n", {"time": 1}),
    ],
    ids=["moments", "fractions", "spans", "events", "zones", "days", "times of day"],
)
def test_times_of_every_kind_give_the_same_steps(text, options):
    assert changes(read(text, **options)) == {"ab": [0, 2, 4, 5], "bc": [3, 4]}


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 30), st.integers(0, 9)), min_size=1))
def test_an_edge_is_up_in_the_steps_that_its_contacts_touch(contacts):
    contacts = [*contacts, (3, 40, 0)]  # A trace must be longer than its step.
    rows = "".join(f"x,{edge},{start},{start + length}\n" for edge, start, length in contacts)
    graph = read(f"u,v,start,end\n{rows}", time=("start", "end"), step=3, columns=(1, 2))
    origin, expected = min(start for _, start, _ in contacts), {}
    for edge, start, length in contacts:
        times = range(start - origin, start - origin + max(length, 1))
        expected.setdefault(f"{edge}x", set()).update(time // 3 for time in times)
    assert expected == {
        edge: {step for span in zip(own[::2], own[1::2], strict=True) for step in range(*span)}
        for edge, own in changes(graph).items()
    }


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (("0.5", "1.25"), {}, "Set graph.step"),
        (("1", "soon"), {}, "line 3: .* 'soon'"),
        (("01/02/2024", "02/02/2024"), {}, "graph.day_first"),
        (("Sep 2024", "Oct 2024"), {}, "like 2024-05-31"),
        (("1", "2024-01-01"), {}, "differ in kind"),
        (("2024-01-01T00:00Z", "2024-01-01T00:05"), {}, "differ in kind"),
        (("1700000000000000001", "1700000000000000099"), {}, "too many digits"),
        (("0", "1e12"), {"step": 1}, "more than 1,000,000,000 steps"),
        (("5", "9"), {"time": ("t", "w")}, "ends before it starts"),
        (("5", "9"), {"time": "when"}, "no attribute or column 'when'"),
    ],
)
def test_times_that_cannot_be_used_are_refused(times, options, message):
    with pytest.raises(InputError, match=message):
        read("u,v,t,w\na,b,{},1\nb,c,{},1\n".format(*times), **{"time": "t"} | options)


def test_an_event_that_is_neither_up_nor_down_is_refused():
    with pytest.raises(InputError, match=r"line 4: .* 'flap'"):
        read("u,v,t,state\na,b,0,up\na,b,2,down\nb,c,3,flap\n", time="t")


def test_times_that_are_ignored_get_a_note():
    text = "140 a b\n160 b a\n200 b c\n220 a b\n"
    assert "every edge is always up; graph.time could name 'column 1'" in read(text).notes
    assert "always up" not in " ".join(read(text, time=1).notes + read("a b 5\nb c 7\n").notes)


def test_an_edge_has_the_mean_weight_of_its_contacts():
    graph = read("u,v,t,w\na,b,0,1\nb,a,1,2\na,b,2,6\n", time="t", weight="w")
    assert graph.weights.tolist() == [3]


def test_a_multigraph_with_times_is_a_trace_and_its_run_folder_has_it():
    graph = nx.MultiGraph(
        [(1, 2, {"t": 0}), (2, 3, {"t": 1500}), (1, 2, {"t": 1}), (7, 8, {"t": 9})]
    )
    keys = {"time": "t", "component": "largest"}
    with pytest.warns(UserWarning, match="repeats after 1,501 steps|largest component"):
        run = api.simulate(graph, graph=keys, policy={"name": "credit"}, corridor=(5, 9), out="out")
    assert run.summary.steps == 1501
    assert changes(load("out").graph) == {"12": [0, 2], "23": [1500, 1501]}


def test_the_examples_trace_is_what_its_script_makes():
    rows = runpy.run_path(str(ROOT / "examples/make_contacts.py"))["rows"]()
    assert list(rows) == (ROOT / "examples/contacts.csv").read_text().splitlines()
