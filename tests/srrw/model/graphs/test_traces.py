"""Traces as people have them."""

import random
import shutil
from datetime import timedelta

import networkx as nx
import numpy as np
import pytest

import srrw as api
from srrw.errors import InputError
from srrw.model.graphs.generators import from_networkx
from srrw.model.graphs.links.keys import LinkKeys
from srrw.model.graphs.options import EdgeOptions
from tests.support.graphs import changes, edges_of, read
from tests.support.scenarios import CASES, model

EVENTS = {"pq": [0, 4], "qr": [1, 8], "pr": [6, 10]}
DAYS = {"pq": [0, 1], "qr": [1, 2], "pr": [3, 4]}
SPANS, LENGTHS = {"time": ("start", "end")}, {"time": ("start", "duration")}


def case(name, **options):
    return read((CASES / "traces" / name).read_bytes(), name, **options)


def said(graph):
    return " ".join(graph.notes)


@pytest.mark.parametrize(
    ("name", "options", "up", "note"),
    [
        ("events-connect-disconnect.csv", {"time": "time"}, EVENTS, "events in 'event'"),
        (
            "conn-and-message-events.txt",
            {"time": 1},
            {"01": [0, 4], "12": [1, 8], "02": [6, 10]},
            "skipped the rows",
        ),
        (
            "start-and-duration.csv",
            LENGTHS | {"step": 10},
            {"xy": [0, 3], "yz": [1, 5], "xz": [2, 7]},
            "how long",
        ),
        (
            "start-and-duration-small.csv",
            LENGTHS | {"step": 5},
            {"xy": [0, 6, 7, 19], "yz": [2, 10], "xz": [4, 14]},
            "how long",
        ),
        (
            "date-and-time-columns.csv",
            {"time": ("date", "time")},
            {"pq": [0, 1], "qr": [1, 2], "pr": [1440, 1441]},
            "60 s",
        ),
        (
            "date-and-time-columns.csv",
            {"time": "time"},
            {"pq": [0, 1], "qr": [1, 2], "pr": [0, 1]},
            'fold all days into one; try graph.time = ["date", "time"]',
        ),
        ("dates-day-first-dashes.csv", {"time": "time"}, DAYS, "86400 s"),
        ("dates-month-name.csv", {"time": "time"}, DAYS, "86400 s"),
        ("open-ended-contact.csv", SPANS, {"pq": [0, 8], "qr": [0, 8], "pr": [4, 5]}, "no end"),
    ],
)
def test_contacts_are_up_when_the_file_says(name, options, up, note):
    graph = case(name, **options)
    assert changes(graph) == up
    assert note in said(graph)


@pytest.mark.parametrize(
    ("name", "options", "size", "note"),
    [
        ("weighted-path.txt", {}, (8, 7), "took columns 1 and 2"),
        ("commented-header.csv", {"time": "time", "weight": "weight"}, (5, 7), "mean weight"),
        ("sightings-six-columns.dat", {"time": (3, 4)}, (21, 46), "the trace has"),
        ("scans-with-sentinels.csv", {"time": 1, "ignore_nodes": (-1, -2)}, (8, 19), "left out"),
        ("repeated-node-ids.json", {}, (3, 3), "share an id"),
    ],
)
def test_nodes_and_edges_are_those_of_the_file(name, options, size, note):
    graph = case(name, **options)
    assert (len(graph.names), len(graph.ends)) == size
    assert note in said(graph)


def test_placeholders_get_a_note_with_the_key_that_leaves_them_out():
    assert "graph.ignore_nodes = [-1, -2]" in said(case("scans-with-sentinels.csv", time=1))


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("serial-dates.csv", SPANS | {"step": 300}, "longer than the whole trace"),
        ("stop_times.txt", {}, "timetable.*'stop_sequence' is no node"),
        ("movements.ns2", {}, "graph.positions"),
    ],
)
def test_what_would_be_misread_is_refused(name, options, words):
    with pytest.raises(InputError, match=words):
        case(name, **options)


def test_a_unit_is_read_with_its_number():
    graph = case("weights-with-units.gml", links=LinkKeys(latency_ms="latency"))
    assert graph.links["latency_ms"].means.tolist() == [[12, 12], [30, 30], [8, 8]]


def test_ns2_nodes_move_as_they_are_told():
    shutil.copy(CASES / "traces/movements.ns2", ".")
    graph = model(graph={"positions": "movements.ns2", "range": 60}, traps={}).graph
    places = graph.tracks.places()
    assert graph.names == ["0", "1", "2"]
    assert places[2].tolist() == [[10.5, 20], [80, 25.5], [45, 90]]
    assert np.linalg.norm(places[12, 0] - places[2, 0]) == pytest.approx(30)
    assert changes(graph).keys() == {"01", "02"}


@pytest.mark.parametrize(
    "words", [("Connected", "Disconnected"), ("link_up", "link_down"), ("+", "-"), ("1", "0")]
)
def test_events_by_other_names(words):
    text = "time,source,target,state\n0,p,q,{0}\n1,q,r,{0}\n4,p,q,{1}\n8,r,q,{1}\n".format(*words)
    assert changes(read(text, time="time")) == {"pq": [0, 4], "qr": [1, 8]}


@pytest.mark.parametrize(
    "form",
    [
        *("09/{}/2022", "{}/09/2022 08:00", "Sep {} 2022 8:00 PM", "2022/9/{}", "{}-Sep-2022"),
        *('"September {}, 2022"', "2022-09-{} 8:00:00 am", "2022.09.{}"),
    ],
)
def test_dates_in_other_forms(form):
    text = "source,target,time\np,q,{}\nq,r,{}\nr,p,{}\n".format(*map(form.format, (14, 15, 17)))
    assert changes(read(text, time="time")) == DAYS


def test_a_date_that_reads_both_ways_needs_the_user():
    text = "source,target,time\np,q,01/09/2022\nq,r,02/09/2022\nr,p,04/09/2022\n"
    with pytest.raises(InputError, match=r"graph\.day_first"):
        read(text, time="time")
    assert changes(read(text, time="time", day_first=True)) == DAYS
    assert changes(read(text, time="time", day_first=False))["qr"] == [31, 32]


@pytest.mark.parametrize(
    ("titles", "starts", "lengths"),
    [
        (("start", "duration (min)"), ("2022-09-05 09:00", "2022-09-05 09:01"), (4, 7)),
        (("start", "duration in hrs"), ("2022-09-05 09:00", "2022-09-05 10:00"), (4, 7)),
        (("t (s)", "duration_mins"), (0, 60), (4, 7)),
        (("start", "length"), ("13/09/2022 09:00", "13/09/2022 09:01"), ("0:04:00", "0:07:00")),
        (("start", "end"), ("09/09/2022", "10/09/2022"), ("13/09/2022", "17/09/2022")),
        (
            ("start", "duration"),
            ("2022-09-05 11:00:00 UTC+02:00", "2022-09-05 09:01:00Z"),
            (240, 420),
        ),
    ],
)
def test_the_two_columns_of_a_span_are_read_together(titles, starts, lengths):
    rows = [("u", "v", *titles), *zip("pq", "qr", starts, lengths, strict=True)]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    assert changes(read(text, time=titles)) == {"pq": [0, 4], "qr": [1, 8]}


@pytest.mark.parametrize(
    "minutes", [lambda n: timedelta(minutes=n), lambda n: np.timedelta64(n, "m")]
)
def test_a_networkx_graph_may_have_durations(minutes):
    graph = nx.Graph()
    graph.add_edge("p", "q", at=np.datetime64("2022-09-05T09:00"), duration=minutes(4))
    graph.add_edge("q", "r", at=np.datetime64("2022-09-05T09:01"), duration=minutes(7))
    found = from_networkx(graph, EdgeOptions(time=("at", "duration")))
    assert changes(found) == {"pq": [0, 4], "qr": [1, 8]}


def test_an_unknown_word_among_events_gets_a_note():
    text = "u,v,t,event\na,b,0,connect\nb,c,2,connect\na,b,5,disconnect\nb,c,9,timeout\n"
    assert "for a moment, since 'event' has 'timeout'" in said(read(text, time="t"))


def test_a_networkx_graph_may_have_numpys_numbers():
    graph = nx.Graph()
    for at, pair in enumerate(["pq", "qr", "rp"]):
        graph.add_edge(*pair, w=np.float32(at + 1), t=np.int64(5 * at), tq=np.float64(0.75))
    keys = {"graph": {"weight": "w", "time": "t"}, "links": {"quality": "tq"}}
    with pytest.warns(UserWarning, match="contacts"):
        run = api.simulate(graph, steps=30, corridor=(1, 9), budget=0, **keys)
    assert run.summary.lost == run.summary.lost_on_links > 0


@pytest.mark.parametrize("shape", [nx.path_graph, nx.star_graph, nx.cycle_graph])
def test_two_ends_and_a_weight_need_no_header(shape):
    for seed in range(40):
        dice = random.Random(seed)
        graph = shape(dice.randint(3, 12))
        names = dice.sample(range(seed % 2, len(graph) + seed % 2), len(graph))
        names = sorted(names) if seed % 4 < 2 else names
        edges = [(str(names[u]), str(names[v])) for u, v in graph.edges]
        text = "".join(f"{u} {v} {dice.randint(1, 9)}\n" for u, v in edges)
        assert edges_of(read(text)).keys() == {tuple(sorted(edge)) for edge in edges}, text
