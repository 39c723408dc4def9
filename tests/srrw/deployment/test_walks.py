"""Other walks in free mode: deployed with their access rules, emulated, and in virtual time."""

import tomllib
from pathlib import Path

import pytest

from srrw.results.runlog.folder import examine
from tests.support.brokers import Outsider, deployed_broker
from tests.support.fleets import deploy, host, offline, status_when
from tests.support.processes import outcome, running
from tests.support.scenarios import simulated, write
from tests.support.tools import wait_for

CREDIT = {"policy": {"name": "credit"}, "corridor": {"low": 8, "high": 24, "budget": 0}}
RING = [[node, (node + 1) % 8] for node in range(8)]
SHIFTS = {"edges": RING, "up": [[0, 20] if node < 4 else [10, 30, 50, 60] for node in range(8)]}


def heard(outsider):
    return [visit for report in outsider.bodies("/report/") for visit in report.get("visits", ())]


def moves(visits):
    return {(int(one[0]), int(to)) for one in visits for _, to, *_ in one[5] if to != one[0]}


def listening():
    port = tomllib.loads(Path("hosts.toml").read_text())["port"]
    return Outsider(port, "srrw/+/report/+", "deployment/operator/operator")


@pytest.mark.parametrize(
    "graph",
    [
        {"edges": RING, "directed": True},
        pytest.param({"edges": [*RING, [0, 4]], "stationary": "uniform"}, marks=pytest.mark.system),
        pytest.param(SHIFTS, marks=pytest.mark.system),
    ],
    ids=["directed", "uniform", "trace"],
)
def test_a_deployment_uses_every_edge_and_no_other(srrw, graph):
    deploy(srrw, graph=graph, **CREDIT)
    edges = {tuple(edge) for edge in graph["edges"]}
    edges |= set() if "directed" in graph else {edge[::-1] for edge in edges}
    with deployed_broker("deployment"), listening() as outsider, host("a"), host("b"):
        wait_for(lambda: moves(heard(outsider)) >= edges and len(heard(outsider)) > 1500)
        status = status_when(srrw, lambda status: not offline(status))
    assert moves(heard(outsider)) == edges
    assert {report["traffic"][3] for report in outsider.bodies("/report/")} == {0}
    assert {node["rules"] for node in status["nodes"]} == {"current"}
    assert any(visit[4] == "wait" for visit in heard(outsider)) == ("up" in graph)


@pytest.mark.system
@pytest.mark.parametrize("impose", [False, True])
def test_a_deployment_acts_out_its_links_only_if_asked(srrw, impose):
    deploy(srrw, links={"loss": 0.1, "impose": impose}, **CREDIT)
    with deployed_broker("deployment"), listening() as outsider, host("a"), host("b"):
        wait_for(lambda: len(heard(outsider)) > 1500)
        status = status_when(srrw, lambda status: not offline(status))
    fates = [move[2] for one in heard(outsider) for move in one[5] if move[1] != one[0]]
    assert set(fates) == ({None, -2} if impose else {None})
    assert {node["rules"] for node in status["nodes"]} == {"current"}


@pytest.mark.system
def test_deployed_nodes_avoid_a_host_that_is_down_until_it_is_back(srrw):
    deploy(srrw, graph={"generator": "complete", "n": 8, "avoid_absent": True}, **CREDIT)

    def targets_of_the_next(count):
        outsider.messages.clear()
        wait_for(lambda: len(heard(outsider)) > count)
        return {to for _, to in moves(heard(outsider))}

    with deployed_broker("deployment"), listening() as outsider, host("a"):
        with host("b"):
            wait_for(lambda: len(targets_of_the_next(200)) == 8)
        wait_for(lambda: targets_of_the_next(400) == {0, 2, 4, 6})
        with host("b"):
            wait_for(lambda: len(targets_of_the_next(200)) == 8)


@pytest.mark.system
def test_an_emulation_starts_its_trace_at_step_0_even_in_a_process_that_restarts():
    """Node 2 gets tokens only from node 1, and only early in a very long trace."""
    up = [[0, 10**5], [20, 10**5, 10**9 - 1, 10**9]]
    graph = {"edges": [[0, 1], [1, 2]], "up": up, "avoid_absent": True}
    tables = {"timing": {"mode": "free", "slot_ms": 25}, "tokens": {"initial": 40}, "traps": {}}
    crash = {"kind": "crash", "at": 1, "steps": 10, "nodes": [1]}
    with running(write(graph=graph, steps=200, faults=[crash], **tables | CREDIT)) as process:
        outcome(process)
    assert examine(Path("out")).audit.node_counts.visits["2"] > 0


@pytest.mark.sampled(2)
@pytest.mark.parametrize("mode", ["lockstep", "free"])
def test_avoiding_saves_the_tokens_that_would_go_to_a_crashed_node(mode):
    crash = {"kind": "crash", "at": 50, "nodes": [0, 1]}

    def lost(avoids):
        graph = {"generator": "complete", "n": 8, "avoid_absent": avoids}
        tables = {"traps": {}, "steps": 400, "timing": {"mode": mode}, "faults": [crash]}
        return simulated(graph=graph, **tables | CREDIT)[0].lost

    assert lost(True) <= 24 < lost(False)
