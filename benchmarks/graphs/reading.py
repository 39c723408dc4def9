"""Loading a million edges, against networkx's readers. Imports are not counted."""

import gzip
from pathlib import Path

import numpy as np

from benchmarks.support.commands import measured
from benchmarks.support.tables import heading, row

EDGES, NODES = 1_000_000, 200_000
OURS = "from srrw.model.graphs.reading import *", "read_graph(Path({name!r}), ReadOptions())"
FILES = {
    "edges.txt": ("", "", "{u} {v}\n", "", "read_edgelist({name!r})"),
    "weighted.txt": ("", "", "{u} {v} {w}\n", "", "read_weighted_edgelist({name!r})"),
    "trace.csv": ("time,a,b,rssi\n", "", "{t},n{u},n{v},-{w}\n", "", None),
    "net.graphml": (
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph edgedefault="undirected">\n',
        '<node id="{}"/>\n',
        '<edge source="{u}" target="{v}"/>\n',
        "</graph></graphml>\n",
        "read_graphml({name!r})",
    ),
    "net.gml": (
        "graph [\n  multigraph 1\n",
        "  node [\n    id {}\n  ]\n",
        "  edge [\n    source {u}\n    target {v}\n  ]\n",
        "]\n",
        None,
    ),
}


def cost(imports, call, name):
    timed = (
        f"{imports}\nimport time\nstarted = time.perf_counter()\n{call.format(name=name)}\n"
        "print(time.perf_counter() - started)"
    )
    seconds, _, memory = measured(["-c", timed])
    return float(seconds), memory - measured(["-c", f"{imports}\nimport time; time.sleep(0.1)"])[2]


def write_files():
    edges = np.random.default_rng(0).integers((NODES, NODES, 90), size=(EDGES, 3)).tolist()
    for name, (head, node, edge, foot, _) in FILES.items():
        lines = (edge.format(u=u, v=v, w=w + 1, t=at // 50) for at, (u, v, w) in enumerate(edges))
        Path(name).write_text("".join([head, *map(node.format, range(NODES)), *lines, foot]))
    Path("repeats.txt.gz").write_bytes(gzip.compress(b"1 2\n" * 9 * EDGES))


def main():
    write_files()
    heading("file", "seconds", "MB", "networkx, seconds", "networkx, MB", "ratio of times")
    for name, (*_, theirs) in (*FILES.items(), ("repeats.txt.gz", [None])):
        seconds, memory = cost(*OURS, name)
        baseline = ["", "", ""]
        if theirs:
            their_seconds, their_memory = cost("from networkx import *", theirs, name)
            baseline = (
                f"{their_seconds:.2f}",
                f"{their_memory:.0f}",
                f"{seconds / their_seconds:.2f}",
            )
        row(f"`{name}`", f"{seconds:.2f}", f"{memory:.0f}", *baseline)
