import os
from pathlib import Path

from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.reading import read_graph
from tests.support.tools import ROOT

REAL_GRAPHS = Path(os.environ.get("SRRW_GRAPHS", ROOT.parent / "shared/graphs/real"))
"""Other people's files, which are not part of the project."""
MESHES = REAL_GRAPHS.parent / "meshes"


def read(content, name="net", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_graph(Path(name), ReadOptions(**options))[0]


def edges_of(graph):
    ends = (tuple(sorted(graph.names[end] for end in edge)) for edge in graph.ends)
    return dict(zip(ends, graph.weights.tolist(), strict=True))


def changes(graph):
    ends = (sorted(graph.names[end] for end in edge) for edge in graph.ends)
    return {"".join(pair): graph.trace.of(edge) for edge, pair in enumerate(ends)}
