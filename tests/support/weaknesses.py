"""Scenarios that hold, each with a planted weakness that its `[stress]` budget can just reach."""

from typing import NamedTuple

import networkx as nx

STEADY = {"name": "hysteresis", "switch_low": 28, "switch_high": 32, "fork_age": 1}
STEADY |= {"fork_probability": 0.04, "terminate_age": 1, "terminate_probability": 0.1}


class Planted(NamedTuple):
    tables: dict
    is_found_in: object
    """Takes a find's faults, and says whether they strike the weakness."""


def _tables(graph, stress, **more):
    return {
        "steps": 1000,
        "warmup": 200,
        "graph": {"edges": [[str(u), str(v)] for u, v in graph.edges]},
        "tokens": {"initial": 30},
        "policy": STEADY,
        "corridor": {"low": 20, "high": 40, "budget": 0},
        "stress": stress,
    } | more


def _hubs(nodes, hubs, spokes):
    """A sparse regular graph, to which each hub has so many edges."""
    graph = nx.random_regular_graph(3, nodes, seed=1)
    for index, hub in enumerate(hubs):
        graph.add_edges_from((hub, (index + 7 * spoke) % nodes) for spoke in range(spokes))
    return graph


def _communities(size, bridges):
    graph = nx.disjoint_union(*(nx.random_regular_graph(4, size, seed=s) for s in (1, 2)))
    graph.add_edges_from(bridges)
    return graph


def _with_weights(tables, weights):
    edges = tables["graph"]["edges"]
    tables["graph"]["edges"] = [[u, v, weights.get((int(u), int(v)), 1)] for u, v in edges]
    return tables


def _strike(*targets):
    def check(faults):
        hit = {node for one in faults for node in one.get("nodes", ())}
        hit |= {frozenset(edge) for one in faults for edge in one.get("edges", ())}
        return {*targets} <= hit

    return check


def _after_a_shock(at=None, within=30):
    def check(faults):
        shocks = [at] if at else [one["at"] for one in faults if one["kind"] == "shock"]
        others = [one for one in faults if one["kind"] != "shock"]
        return any(
            one["at"] - within <= shock < one["at"] + one["steps"]
            for one in others
            for shock in shocks
        )

    return check


def _names(*edges):
    return [frozenset(map(str, edge)) for edge in edges]


_FRAGILE = {"initial": 30, "regenerate": False}
_ONE = {"max_faults": 1, "max_nodes": 1}
_BRIDGE = (17, 83)

PLANTED = {
    "star": Planted(
        _tables(nx.star_graph(60), {"kinds": ["crash"], **_ONE}, tokens=_FRAGILE),
        _strike("0"),
    ),
    "hub": Planted(_tables(_hubs(200, ["hub"], 200), {"max_steps": 200, **_ONE}), _strike("hub")),
    "two hubs": Planted(
        _tables(
            _hubs(100, ["a", "b"], 60),
            {"kinds": ["trap"], "max_faults": 1, "max_probability": 0.25, "max_steps": 400},
        ),
        _strike("a", "b"),
    ),
    "hub, again and again": Planted(
        _tables(
            _hubs(100, ["hub"], 100),
            {"kinds": ["crash", "partition"], "max_nodes": 1, "max_steps": 80},
        ),
        lambda faults: len(faults) > 1 and _strike("hub")(faults),
    ),
    "bridge": Planted(
        _with_weights(
            _tables(
                _communities(60, [_BRIDGE]),
                {"kinds": ["drop"], "max_steps": 400, **_ONE},
                policy=STEADY | {"fork_probability": 0.008},
            ),
            {_BRIDGE: 150},
        ),
        _strike(*_names(_BRIDGE)),
    ),
    "gateway": Planted(
        _tables(
            nx.compose(nx.random_regular_graph(4, 120, seed=1), nx.path_graph([40, 120, 121])),
            {"kinds": ["crash", "partition"], "max_steps": 400, **_ONE},
            tokens={"initial": 30, "start": "121"},
            faults=[{"kind": "shock", "at": 450, "to": 0}],
        ),
        lambda faults: any({*one["nodes"]} & {"40", "120", "121"} for one in faults),
    ),
    "the only node that forks": Planted(
        _tables(
            nx.complete_graph(40),
            {"kinds": ["trap", "crash"], "max_steps": 400, "max_probability": 0.01, **_ONE},
            traps={"1": 0.2},
            policy=STEADY | {"fork_probability": 0, "nodes": {"23": {"fork_probability": 1}}},
        ),
        _strike("23"),
    ),
    "window after a shock": Planted(
        _tables(
            _hubs(100, ["hub"], 100),
            {"kinds": ["shock", "trap"], "max_faults": 2, "max_nodes": 1, "max_steps": 6}
            | {"min_shock": 2, "max_shock": 40},
            tokens=_FRAGILE,
        ),
        _after_a_shock(),
    ),
    "window after a planned shock": Planted(
        _tables(
            _hubs(100, ["hub"], 100),
            {"kinds": ["trap"], "max_steps": 10, **_ONE},
            tokens=_FRAGILE,
            faults=[{"kind": "shock", "at": 700, "to": 2}],
        ),
        _after_a_shock(700),
    ),
    "two shocks": Planted(
        _tables(
            nx.karate_club_graph(),
            {"kinds": ["shock"], "max_faults": 2, "max_shock": 40},
            policy={"name": "credit", "gain": 0.02, "learning_rate": 0},
            expect={"recover_within_steps": 100},
        ),
        lambda faults: len(faults) == 2 and 1 in [one["to"] for one in faults],
    ),
}
