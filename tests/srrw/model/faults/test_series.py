"""Faults that repeat, pick their nodes, go one way, or change the population by a number."""

from collections import Counter
from itertools import pairwise

import pytest

from srrw.errors import InputError
from srrw.model.faults.admission import Capabilities, admit_injected
from srrw.model.faults.effects import effects_of
from srrw.model.faults.kinds import Crash, Shock
from srrw.model.faults.shocks import target_of
from tests.support.scenarios import model, simulated

RING = {"graph": {"edges": [[node, (node + 1) % 12] for node in range(12)]}, "traps": {}}
STILL = {"policy": {"fork_probability": 0}, "corridor": {"low": 1, "high": 50}, **RING}


def struck(run=0, tables=RING, length=100, **fault):
    incidents = model(**tables, steps=length, faults=[fault]).incidents(run)
    return [(one.fault.at, one.end, *getattr(one.fault, "nodes", ())) for one in incidents]


def test_a_rolling_restart_takes_all_nodes_in_turn():
    found = struck(kind="crash", at=10, steps=3, every_steps=5, times=13, pick="in_turn")
    assert found == [(10 + 5 * turn, 13 + 5 * turn, str(turn % 12)) for turn in range(13)]


def test_repeats_go_on_to_the_end_and_keep_the_order_of_their_list():
    found = struck(kind="trap", at=60, steps=1, every_steps=13, pick="in_turn", nodes=[7, 2])
    assert found == [(60, 61, "7"), (73, 74, "2"), (86, 87, "7"), (99, 100, "2")]


def test_hops_widen_to_a_region():
    assert struck(kind="crash", at=0, nodes=[3], hops=2) == [(0, None, "1", "2", "3", "4", "5")]


def test_on_a_trace_a_region_goes_by_the_edges_that_are_up():
    graph = {"edges": [[0, 1], [0, 2], [1, 2]], "up": [[0, 5], [5, 10], [9, 10]]}
    tables = {"graph": graph, "traps": {}}
    found = struck(0, tables, 15, kind="crash", at=4, steps=1, every_steps=3, nodes=[0], hops=2)
    assert [one[2:] for one in found] == [("0", "1"), ("0", "2"), ("0", "1"), ("0", "1")]


def test_a_moving_attacker_takes_one_edge_at_a_time_and_another_way_in_each_run():
    attacker = {"kind": "trap", "at": 0, "steps": 1, "every_steps": 1, "pick": "walk"}
    paths = [[int(one[2]) for one in struck(run, **attacker)] for run in (0, 1)]
    assert {(b - a) % 12 for path in paths for a, b in pairwise(path)} == {1, 11}
    assert paths[0] != paths[1]
    assert {one[2] for one in struck(**attacker, nodes=[4, 5, 6])} == {"4", "5", "6"}


def test_a_random_pick_is_uniform():
    found = struck(0, RING, 3000, kind="crash", at=0, steps=1, every_steps=1, pick="random")
    counts, error = Counter(one[2] for one in found), (3000 / 12 * 11 / 12) ** 0.5
    assert len(counts) == 12
    assert all(abs(count - 250) < 4 * error for count in counts.values())


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"kind": "drop", "edges": [[1, 2]], "probability": 1}, {"1": {"2"}}),
        ({"kind": "partition", "nodes": [1, 2]}, {"1": {"0"}, "2": {"3"}}),
    ],
)
def test_one_way_strikes_only_the_senders(fault, expected):
    built = model(**RING, faults=[{"at": 0, "one_way": True, **fault}])
    effects = effects_of(built.incidents()[0], built.graph)
    assert {node: effect.to for node, effect in effects.items()} == expected


@pytest.mark.parametrize(
    ("shocks", "expected"),
    [
        ([{"by": -5}], 15),
        ([{"by": -50}], 0),
        ([{"by": 90}], 100),
        ([{"by": -5}, {"by": -3}], 12),
        ([{"by": -5}, {"to": 0}, {"by": 2}], 2),
    ],
)
def test_the_shocks_of_a_step_act_in_turn_within_the_cap(shocks, expected):
    assert target_of([Shock(at=0, **keys) for keys in shocks], 20, 100) == expected


@pytest.mark.parametrize("timing", [{}, {"mode": "free"}], ids=str)
def test_repeated_shocks_by_a_number_are_one_group(timing):
    faults = [
        {"kind": "shock", "at": 20, "by": -5, "every_steps": 20, "times": 3},
        {"kind": "shock", "at": 80, "by": 4},
    ]
    summary, path = simulated(
        **STILL, steps=100, timing=timing, tokens={"initial": 20}, faults=faults
    )
    assert [path[step] for step in (10, 30, 50, 70, 90)] == [20, 15, 10, 5, 9]
    assert [(one.name, one.faults) for one in summary.recoveries] == [
        ("repeated shock (faults.0)", 3),
        (None, 1),
    ]
    assert not [note for note in summary.notes if "missed" in note]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "shock"}, "either to or by"),
        ({"kind": "shock", "to": 1, "by": 1}, "either to or by"),
        ({"kind": "shock", "to": 1, "times": 2}, "times needs every_steps"),
        ({"kind": "crash"}, "nodes is missing"),
        ({"kind": "crash", "nodes": [1], "every_steps": 5}, "cannot repeat. Give steps"),
        ({"kind": "drop", "probability": 1, "one_way": True}, "one_way needs edges"),
        ({"kind": "drop", "probability": 1, "pick": "walk"}, "pick is not a key of drop"),
        ({"kind": "shock", "to": 1, "every_steps": 1}, "over 100,000 faults"),
    ],
)
def test_bad_keys_are_refused_with_the_fix(fault, message):
    with pytest.raises(InputError, match=message):
        model(**RING, steps=10**9, faults=[{"at": 0, **fault}])


def test_an_injected_fault_is_no_series():
    with pytest.raises(InputError, match="Leave out hops"):
        admit_injected(
            9, Crash(at=0, nodes=("1",), hops=1), model(**RING).graph, Capabilities(None, None)
        )
