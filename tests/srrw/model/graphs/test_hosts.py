"""`[network]`, and the faults that name its hosts."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srrw.errors import InputError
from tests.support.scenarios import HYSTERESIS, model, write

RING = {"graph": {"generator": "cycle", "n": 12}, "traps": {}, "timing": {"mode": "free"}}


def cut_edges(built):
    names, host_of = built.graph.names, built.hosts.host_of
    return sum(host_of[names[u]] != host_of[names[v]] for u, v in built.graph.ends)


@given(st.integers(1, 30), st.integers(0, 5))
def test_a_count_gives_each_node_one_host_and_each_host_its_share(count, seed):
    graph = {"generator": "barabasi_albert", "n": 30, "m": 2, "seed": seed}
    built = model(**RING | {"graph": graph}, network={"hosts": count})
    nodes = built.hosts.nodes
    assert list(nodes) == [str(number + 1) for number in range(count)]
    assert sorted(sum(nodes.values(), ())) == sorted(built.graph.names)
    assert {len(own) for own in nodes.values()} <= {30 // count, 30 // count + 1}


def test_a_count_keeps_neighbours_together():
    assert cut_edges(model(**RING, network={"hosts": 4})) == 4
    cliques = [[f"{u}{side}", f"{v}{side}"] for side in "abc" for u in range(5) for v in range(u)]
    graph = {"edges": [*cliques, ["0a", "1b"], ["0b", "1c"]]}
    assert cut_edges(model(**RING | {"graph": graph}, network={"hosts": 3})) == 2


def test_a_table_names_the_nodes_or_takes_the_rest():
    hosts = model(**RING, network={"hosts": {"x": "rest", "a/b": [3, "1"]}}).hosts
    assert (hosts.first, hosts.nodes["a/b"], len(hosts.nodes["x"])) == ("x", ("1", "3"), 10)


@pytest.mark.parametrize(
    ("hosts", "fault", "words"),
    [
        (13, None, "network.hosts: 12 nodes for 13 hosts .* fewer hosts"),
        ({"a": "rest", "b": []}, None, "'b' has no nodes. Give it some"),
        ({"a": [1]}, None, "no host has the nodes"),
        ({"a": "rest", "b": [1], "c": [1]}, None, "on 'b' already"),
        ({"a": "rest", "b": [99]}, None, "network.hosts: .*99"),
        (3, {"kind": "host_crash", "hosts": [4]}, "faults.0: .* no host '4'. Choose from '1'"),
        (2, {"kind": "host_partition", "hosts": [1, 2]}, "cuts nothing"),
        (2, {"kind": "broker_pause", "hosts": [2]}, "only the host '1' has a broker"),
        (None, {"kind": "host_pause", "hosts": [1]}, r"Add a \[network\] table"),
    ],
)
def test_what_cannot_be_is_refused_with_the_fix(hosts, fault, words):
    tables = {"network": {"hosts": hosts}} if hosts else {}
    with pytest.raises(InputError, match=words):
        model(**RING, **tables, faults=[fault | {"at": 1}] if fault else [])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set=timing.mode=lockstep"], "in lockstep the monitor is a centre"),
        (["--broker=mqtt://127.0.0.1:1"], "Leave out --broker"),
    ],
)
def test_a_run_refuses_hosts_that_it_would_not_have(srrw, options, words):
    result = srrw("run", write(**RING, network={"hosts": 2, "brokers": "per-host"}), *options)
    assert (result.code, words in result.err) == (2, True)


@pytest.mark.parametrize(("brokers", "is_warned"), [("per-host", True), ("one", False)])
def test_a_policy_with_the_monitors_regime_is_said_to_have_a_centre(srrw, brokers, is_warned):
    tables = RING | {"policy": HYSTERESIS, "corridor": {"low": 5, "high": 9}, "steps": 5}
    result = srrw("simulate", write(**tables, network={"hosts": 2, "brokers": brokers}))
    assert ("still has a centre" in result.err) == is_warned
