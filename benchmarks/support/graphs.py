"""The graphs that the theory's benchmarks run on."""

import os
from pathlib import Path

from srrw.model.scenario.files import Source

GENERATED = {
    "ring of 30": {"generator": "cycle", "n": 30},
    "ring of 100": {"generator": "cycle", "n": 100},
    "path of 30": {"generator": "path", "n": 30},
    "grid 8 × 8": {"generator": "grid_2d", "m": 8, "n": 8},
    "star of 30": {"generator": "star", "n": 30},
    "complete 20": {"generator": "complete", "n": 20},
    "8-regular 100": {"generator": "random_regular", "d": 8, "n": 100},
    "scale-free 200": {"generator": "barabasi_albert", "n": 200, "m": 2},
    "binary tree 63": {"generator": "balanced_tree", "r": 2, "h": 5},
    "modular52": {"generator": "modular52"},
}


SLOW = {
    "tree of 100": {"generator": "random_labeled_tree", "n": 100, "seed": 1},
    "tree of 300": {"generator": "random_labeled_tree", "n": 300, "seed": 3},
    "preferential tree of 900": {"generator": "barabasi_albert", "n": 900, "m": 1, "seed": 2},
    "binary tree 511": {"generator": "balanced_tree", "r": 2, "h": 8},
    "ring of 300": {"generator": "cycle", "n": 300},
    "path of 120": {"generator": "path", "n": 120},
    "12 cliques of 8": {"generator": "ring_of_cliques", "num_cliques": 12, "clique_size": 8},
    "6 cliques of 20": {"generator": "ring_of_cliques", "num_cliques": 6, "clique_size": 20},
    "lollipop": {"generator": "lollipop", "m": 20, "n": 40},
    "grid 4 × 60": {"generator": "grid_2d", "m": 4, "n": 60},
}
ROAD_MAPS = ("adjacency_shenzhen_roads", "gephi_madrid_metro_edges")

NAMED_TRAPS = {
    "tree of 300": ([7, 100, 200, 250], 0.5, 40),
    "preferential tree of 900": (range(450, 900, 30), 1.0, 200),
}
"""For two of those: the traps, their probability, and a fork age that gives over 100 tokens."""

LAYOUTS = {
    "median degree": lambda graph: _by_degree(graph)[len(graph.names) // 2 :: 50],
    "one hub": lambda graph: _by_degree(graph)[-1:],
    "four together": lambda graph: range(4),
}
"""Which nodes are traps."""


def _by_degree(graph):
    return graph.degrees.argsort(kind="stable").tolist()


def real():
    """The topology files in the folder that SRRW_GRAPHS names. They are not part of the project."""
    folder = os.environ.get("SRRW_GRAPHS")
    files = sorted(Path(folder).iterdir()) if folder else []
    return {
        file.stem: {"file": str(file), "component": "largest"}
        for file in files
        if file.name not in ("README.md", "expected.json")
    }


def trapped(graph, probability=0.5, layout="median degree", **tables):
    """By default every 50th node by degree, from the median up, is a trap."""
    source = Source("benchmark", {"graph": graph, "policy": {}}, Path())
    read = source.model().graph
    traps = {read.names[node]: probability for node in LAYOUTS[layout](read)}
    return source._replace(document=source.document | {"traps": traps} | tables)


def with_named_traps(name, **tables):
    nodes, probability, _ = NAMED_TRAPS[name]
    traps = {str(node): probability for node in nodes}
    return Source(name, {"graph": SLOW[name], "traps": traps, "policy": {}} | tables, Path())
