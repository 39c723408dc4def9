"""The search for an adversary's worst placement, made to search even where it could try all."""

import math
from pathlib import Path

import networkx as nx

from srrw.engines.simulator.sampler import Budget, Sampler
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.scenario.files import Source
from srrw.model.theory.traps import WalkWithTraps
from srrw.model.theory.weakness import Weakness
from srrw.studies.certification.placements import PlacementSearch, count_placements


def searched_and_exhaustive(graph, policy, traps, allowance=1e8):
    tables = {
        "graph": {"edges": [[str(u), str(v)] for u, v in graph.edges]},
        "policy": policy,
        "corridor": {"low": 10, "high": 20},
        "adversary": {"traps": traps, "probability": 0.2},
    }
    model = Source("test", tables, Path()).model()
    search = PlacementSearch(model, Weakness(model.graph, WalkWithTraps(model)))
    (budget := Budget(model)).lift()
    sampler = Sampler(model, bare_spec(model), budget)
    total = count_placements(len(model.adversary_nodes), traps, math.inf)
    return [search.worst(sampler, (10, 20), 600, allowance, most) for most in (total - 1, total)]


def are_alike(graph, one, other):
    """Whether a symmetry of the graph that keeps the start in its place maps one to the other."""
    start, marked = next(iter(graph.edges))[0], []
    for placement in (one, other):
        marked.append(copy := graph.copy())
        for node in copy:
            copy.nodes[node]["mark"] = str(node) in placement.nodes, node == start
    return one.probability == other.probability and nx.vf2pp_is_isomorphic(*marked, "mark")
