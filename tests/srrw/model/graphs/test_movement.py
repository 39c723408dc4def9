"""Nodes that move."""

import itertools
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srrw.errors import InputError
from srrw.model.graphs.movement import meetings
from srrw.model.graphs.movement.waypoint import RandomWaypoint
from srrw.model.scenario.building import build_model
from srrw.model.scenario.files import parse, to_toml
from tests.support.graphs import changes
from tests.support.scenarios import model, write

SWARM = {"generator": "random_waypoint", "n": 6, "side": 100, "range": 45, "speed": [2, 9]}


def moving(text, name="moves.txt", **keys):
    Path(name).write_text(text)
    return model(graph={"positions": name, "range": 10} | keys, traps={}).graph


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([50, 10**6]))
def test_an_edge_is_up_and_loses_tokens_as_the_distance_says(seed, at_once):
    tables = {"graph": SWARM | {"seed": seed, "period": 150, "pause": [0, 5]}, "traps": {}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(meetings, "_AT_ONCE", at_once)
        graph = model(**tables, links={"loss": 0.1, "loss_at_range": 0.5}).graph
    places, edges = (
        graph.tracks.places(),
        {tuple(e): at for at, e in enumerate(graph.ends.tolist())},
    )
    assert graph.trace.period <= 150
    for step, pair in itertools.product(range(150), itertools.combinations(range(6), 2)):
        share = math.dist(*places[step, list(pair)]) / 45
        up = graph.trace.of(edges[pair]) if pair in edges else []
        assert (np.searchsorted(up, step, "right") % 2 == 1) == (share <= 1)
        if share <= 1:
            steps, losses = graph.links["loss"].pieces(edges[pair], 1)
            loss = losses[np.searchsorted(steps, step, "right") - 1]
            assert abs(loss - (0.1 + 0.4 * share**2)) <= 0.4 / 16 + 1e-12


def test_nodes_keep_their_speed_and_start_in_the_steady_state():
    """There a coordinate has the variance 0.0545, where a uniform start has 1/12."""
    places = RandomWaypoint(n=1500, side=1, speed=0.01, period=300).tracks().places()
    strides = np.linalg.norm(np.diff(places, axis=0), axis=2)
    assert (strides.max(), np.median(strides)) == pytest.approx((0.01, 0.01))
    first, last = ((places[step] - 0.5).ravel() ** 2 for step in (0, -1))
    error = last.std() / len(last) ** 0.5
    assert abs(first.mean() - last.mean()) < 4 * 2**0.5 * error < 1 / 12 - last.mean()


FILES = {
    "table": "time,node,x,y\n0,0,0,0\n0,1,0,0\n0,2,30,0\n6,0,30,0\n6,1,0,0\n6,2,30,0\n",
    "another order": "Y (m);ID;X (m);t\n0;0;0;5\n0;0;30,0;11\n0;1;0;5\n0;2;30;5\n",
    "other titles": "My drones\nid,node,time,pos_x,pos_y\n"
    "1,0,0,0,0\n2,1,0,0,0\n3,2,0,30,0\n,,3\n4,0,6,30,0\n",
    "no header": "0 0 0 0\n0 1 0 0\n0 2 30 0\n6 0 30 0\n",
    "BonnMotion": "0.0 0.0 0.0 6.0 30.0 0.0\n0.0 0.0 0.0\n0.0 30.0 0.0\n",
    "ns-2": "$node_(0) set X_ 0\n$node_(1) set X_ 0\n$node_(2) set X_ 30\n"
    '$ns_ at 0.0 "$node_(0) setdest 30 0 5"\n',
}


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_file_gives_the_same_trace(kind):
    assert changes(moving(FILES[kind], step=1)) == {"01": [0, 3], "02": [4, 7]}


def test_ns2_goes_on_until_the_last_node_has_arrived():
    moves = '$ns_ at 0 "$node_(0) setdest 1 0 1"\n$ns_ at 0 "$node_(1) setdest 0 0 1"\n'
    assert changes(moving(f"$node_(1) set X_ 100 ;# far\n{moves}")) == {"01": [89, 101]}


def test_a_report_draws_the_first_step_even_if_no_edge_is_up_then(srrw):
    places = {"a": [[0, 0, 0]], "b": [[0, 50, 0], [9, 0, 0]]}
    scenario = write(
        graph={"positions": places, "range": 10}, traps={}, corridor={"low": 1, "high": 9}
    )
    srrw("simulate", scenario, "--steps=20", "--out=out", "--report")
    assert "2 nodes and 0 edges at step 0" in Path("out/report.html").read_text()


@pytest.mark.parametrize("header", ["time,id,lat,lon", "t,taxi_id,gps_lat,Longitude (deg)"])
def test_degrees_become_metres(header):
    text = f"{header}\n0,a,60,10\n0,b,60,10.001\n"
    assert moving(text, range=56).names == ["a", "b"]
    with pytest.raises(InputError, match=r"Raise graph\.range"):
        moving(text, range=55)


def test_a_scenario_with_its_positions_inline_has_the_same_rules():
    made = model(graph=SWARM | {"period": 200}, traps={}, links={"loss_at_range": 0.3})
    again = build_model(parse(tomllib.loads(to_toml(made.self_contained()))), "again", Path())
    assert [*map(again.rules, "012345")] == [*map(made.rules, "012345")]


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        (SWARM | {"n": 30_000, "period": 10**6}, "limit of 20,000,000 for nodes × steps"),
        (SWARM | {"n": 10**9}, "at most 40,000 nodes"),
        (SWARM | {"speed": 10**9}, "waypoints"),
        (SWARM | {"n": 3000, "range": 200, "period": 10}, "Lower graph.range"),
        (SWARM | {"range": 0.001}, "Raise graph.range"),
        (SWARM | {"speed": 0}, "speed"),
        (SWARM | {"sides": 3}, "sides.*side"),
        (SWARM | {"directed": True}, "directed is for edges"),
        ({"positions": {"a": [[0, 1]]}, "range": 1}, r"\[step, x, y\]"),
        ({"positions": {"a": [[5, 1, 1], [0, 1, 1]]}, "range": 1}, "times that rise"),
        ({"positions": "moves.txt"}, "need a range"),
        ({"positions": "absent.txt", "range": 1}, "absent.txt"),
    ],
)
def test_bad_movement_is_refused_with_a_fix(graph, words):
    with pytest.raises(InputError, match=words):
        model(graph=graph, traps={})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("time,node,x,y\n0,a,1,1\n1,a,,2\n", "line 3"),
        ("a,b\n1,2\n", "time, node, x and y"),
        ("time,node,x,y\n0,a,1,1\n1,b,1,1\n1000000000,a,2,2\n", "raise graph.step"),
        ("date,time,node,x,y\n2024-01-01,10:00,a,1,1\n", "for time it has 'date', 'time'"),
        ("node,x,y,z\na,1,1,1\n", "for time it has none"),
        ("t,id,lat,lon\n0,a,113,22\n", "beyond 90"),
        ("$node_(0) set X_ nan\n", "line 1"),
    ],
)
def test_a_bad_file_is_refused_with_a_fix(text, words):
    with pytest.raises(InputError, match=words):
        moving(text)
