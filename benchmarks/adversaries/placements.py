"""The search for the worst placement beside trying all, and a design against two unnamed traps."""

from itertools import combinations
from pathlib import Path

import networkx as nx

from benchmarks.support.commands import scenario, srrw
from benchmarks.support.tables import heading, row
from srrw.engines.simulator.simulation import pooled
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.scenario.files import Source
from tests.support.placements import are_alike, searched_and_exhaustive

GRAPHS = {
    "path": nx.path_graph(12),
    "ring": nx.cycle_graph(12),
    "barbell": nx.barbell_graph(5, 2),
    "lollipop": nx.lollipop_graph(6, 6),
    "wheel": nx.wheel_graph(12),
    **{f"tree {seed}": nx.random_labeled_tree(12, seed=seed) for seed in (1, 2)},
    **{f"hubs {seed}": nx.barabasi_albert_graph(12, 2, seed=seed) for seed in (1, 2)},
    "small world": nx.connected_watts_strogatz_graph(12, 4, 0.3, seed=1),
}
POLICIES = {"credit": {"name": "credit"}, "wac": {"fork_age": 2, "fork_probability": 0.6}}
KARATE = {"graph": {"generator": "karate_club"}, "corridor": {"low": 20, "high": 40}}


def search_beside_all():
    heading("policy", "traps", "graphs", "same for viability", "for safety", "share tried")
    for name, policy in POLICIES.items():
        for traps in (2, 3, 4):
            pairs = [searched_and_exhaustive(graph, policy, traps) for graph in GRAPHS.values()]
            cases = list(zip(GRAPHS.values(), pairs, strict=True))
            same = (
                sum(are_alike(graph, one[side], every[side]) for graph, (one, every) in cases)
                for side in (0, 1)
            )
            tried = sum(one.tried for one, _ in pairs) / sum(every.tried for _, every in pairs)
            row(name, traps, len(pairs), *same, f"{tried:.0%}")


def design_on_the_karate_club():
    tables = KARATE | {"adversary": {"traps": 2, "probability": 0.3}}
    policy = srrw("design", scenario(**tables), "--local-only")["chosen"]["policy"]

    def share(pair):
        keys = {"policy": policy, "traps": dict.fromkeys(map(str, pair), 0.3)}
        model = Source("karate", KARATE | keys | {"steps": 4000, "warmup": 200}, Path()).model()
        return pooled(model, bare_spec(model), 20)[0].in_corridor

    shares = {pair: share(pair) for pair in combinations(range(34), 2)}
    worst = min(shares, key=shares.get)
    heading("policy", "no trap", "the worst of all 561 pairs")
    row(policy, f"{share(()):.1%}", f"{shares[worst]:.1%} at {worst}")


def main():
    search_beside_all()
    print()
    design_on_the_karate_club()
