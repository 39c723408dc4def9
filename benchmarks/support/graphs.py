"""The graphs that the theory's benchmarks run on."""

import os
from pathlib import Path

from srrw.scenario.files import Source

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


def real():
    """The topology files in the folder that SRRW_GRAPHS names. They are not part of the project."""
    folder = os.environ.get("SRRW_GRAPHS")
    files = sorted(Path(folder).iterdir()) if folder else []
    return {
        file.stem: {"file": str(file), "component": "largest"}
        for file in files
        if file.name not in ("README.md", "expected.json")
    }


def trapped(graph, probability=0.5, **tables):
    """A source in which every 50th node by degree, from the median up, is a trap."""
    source = Source("benchmark", {"graph": graph, "policy": {}}, Path())
    read = source.model().graph
    by_degree = read.degrees.argsort(kind="stable").tolist()
    traps = {read.names[node]: probability for node in by_degree[len(by_degree) // 2 :: 50]}
    return source._replace(document=source.document | {"traps": traps} | tables)
