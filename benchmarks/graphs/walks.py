"""Policies on a contact trace, and the other walks against dense solves and the stepped model."""

import time
import warnings

import networkx as nx
import numpy as np

import srrw
from benchmarks.support.tables import heading, row

CREDIT = {"name": "credit"}
UNCERTIFIED = {"low": 20, "high": 40, "budget": 0}
RUNS, FREE_RUNS = 100, 4


def on_the_trace():
    def simulated(runs=RUNS, **keys):
        summary = srrw.simulate("contacts", runs=runs, corridor=UNCERTIFIED, **keys).summary
        return summary.in_corridor, summary.mean_population, summary.regenerations / runs

    def best(policies, **keys):
        chosen = max(policies, key=lambda policy: simulated(8, policy=policy, seed=2, **keys))
        return simulated(policy=chosen, **keys)

    gains = [CREDIT | {"gain": gain} for gain in (0.003, 0.01, 0.03, 0.1)]
    ages = [{"name": "wac", "fork_age": age} for age in (2, 3, 4, 5, 6, 8, 10, 14, 20)]
    awake = {"graph": {"rest": False}}
    heading("on the example's trace", "steps inside", "mean", "regenerations a run")
    for name, (inside, mean, regenerations) in {
        "`credit`": simulated(),
        "`credit`, free mode in virtual time": simulated(FREE_RUNS, timing={"mode": "free"}),
        "`credit`, no rest": simulated(**awake),
        "`credit`, no rest, the best of 4 gains": best(gains, **awake),
        "`wac`, the best of 9 fork ages": best(ages),
    }.items():
        row(name, f"{inside:.1%}", f"{mean:.1f}", f"{regenerations:.1f}")


def directed_graph(size):
    graph = nx.gnm_random_graph(size, 3 * size, seed=1, directed=True)
    nx.add_cycle(graph, range(size))
    return graph


def certificates():
    heading("certificate", "seconds", "forecast", "simulated", "π against a dense solve")
    for name, graph, keys in (
        ("directed, 200 nodes", directed_graph(200), {"directed": True}),
        ("directed, 3,000 nodes", directed_graph(3000), {"directed": True}),
        (
            "uniform, hubs, 200 nodes",
            nx.barabasi_albert_graph(200, 3, 1),
            {"stationary": "uniform"},
        ),
    ):
        size, started = len(graph), time.perf_counter()
        traps, policy = dict.fromkeys(range(9, size, size // 4), 0.5), {"fork_age": size // 4}
        certificate = srrw.certify(graph, graph=keys, traps=traps, policy=policy)
        seconds, moves = time.perf_counter() - started, nx.to_numpy_array(graph)
        moves /= moves.sum(axis=1, keepdims=True)
        if "stationary" in keys:
            moves = np.minimum(moves, moves.T)
            moves += np.diag(1 - moves.sum(axis=1))
        law = np.linalg.solve(np.eye(size) - moves.T + 1, np.ones(size))
        error = np.abs(law - [certificate.stationary[str(node)] for node in graph]).max()
        means = (f"{one.mean:.1f}" for one in (certificate.forecast, certificate.simulated))
        row(name, f"{seconds:.1f}", *means, f"{error:.0e}")


def main():
    warnings.simplefilter("ignore")
    on_the_trace()
    print()
    certificates()
