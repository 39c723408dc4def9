import gzip
import io
import json
import random
import zipfile
from pathlib import Path

import networkx as nx
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from srrw.errors import InputError
from srrw.model.scenario.files import load
from tests.support.graphs import REAL_GRAPHS, edges_of, read

SAMPLES = {
    path.name: path.read_text("utf-8")
    for path in sorted(Path(__file__).with_name("samples").iterdir())
}
KITE = {("1", "2"): 2, ("2", "3"): 3, ("1", "3"): 0.5, ("3", "4"): 1}
SAVINGS = {
    "as it is": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "spaces": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_by_its_content_alone(name, saving):
    graph = read(SAVINGS[saving](SAMPLES[name]), "net.txt", weight="weight")
    assert edges_of(graph) == KITE
    if "Denver" in SAMPLES[name]:
        assert (graph.find("denver"), graph.find("Zürich")) == ("4", "1")


@pytest.mark.system
def test_labels_and_coordinates_reach_the_run_folder(srrw):
    Path("kite.gml").write_text(SAMPLES["kite.gml"], "utf-8")
    refused = srrw("certify", "kite.gml", "--trap", "Springfield=0.5")
    assert "'2', '3' all have the label 'Springfield'" in refused.err
    result = srrw(
        "run",
        "kite.gml",
        "--trap",
        "Denver=0.5",
        "--corridor",
        10,
        25,
        "--steps",
        400,
        "--out",
        "out",
        "--json",
    )
    assert (result.json["verdict"], result.json["corridor"]) == ("held", [10, 25])
    assert "merged 1 parallel edge" in result.err
    stored = load("out")
    assert (stored.scenario.traps, stored.graph.find("Denver"), stored.graph.coordinates) == (
        {"4": 0.5},
        "4",
        {"1": (8.5, 47.4)},
    )


@pytest.mark.parametrize("name", [name for name in SAMPLES if not name.endswith((".net", ".yml"))])
def test_a_truncated_file_is_refused_with_a_line(name):
    text = SAMPLES[name]
    for cut in range(len(text) * 2 // 3, len(text) - 3, 7):
        with pytest.raises(InputError, match=rf"^{name}, line \d+: "):
            read(text[:cut], name)


def test_a_bad_weight_is_refused_with_its_line():
    for name, text in SAMPLES.items():
        line = text[: text.rindex(".5")].count("\n") + 1
        where = "" if name.endswith((".json", ".yml")) else f"line {line}: "
        with pytest.raises(InputError, match=f"{where}the edge from .* has the weight"):
            read("-0.5".join(text.replace("=.5", "=0.5").rsplit("0.5", 1)), name, weight="weight")


def test_xml_entities_are_never_expanded():
    declaration = '<!DOCTYPE x [<!ENTITY e SYSTEM "file:///etc/passwd">]>'
    with pytest.raises(InputError, match="entity"):
        read(f'{declaration}<graphml><graph><node id="a">&e;</node></graph></graphml>')
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as book:
        book.writestr("xl/sharedStrings.xml", f"{declaration}<sst>&e;</sst>".encode("utf-16"))
    with pytest.raises(InputError, match="entity"):
        read(archive.getvalue())


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gml", "graph [" + "a [" * 10_000),
        ("a.graphml", "<graphml>" + "<a>" * 10_000),
        ("a.dot", "graph {" + "{" * 10_000),
        ("a.json", "[" * 100_000),
        ("a.yml", "topology: " + "[" * 3000),
        ("a.net", "*Vertices 9999999999\n*Edges\n"),
        ("a.mtx", "%%MatrixMarket matrix array real general\n99999999 99999999\n1\n"),
    ],
    ids=lambda value: value[:9],
)
def test_depth_and_size_have_limits(name, text):
    with pytest.raises(InputError, match=r"nested|limit"):
        read(text, name)


def write_xlsx(graph, path):
    book = openpyxl.Workbook()
    for row in [("source", "target", "weight"), *graph.edges(data="weight")]:
        book.active.append(row)
    book.save(path)


def write_dot(graph, path):
    edges = (f"{u} -- {v} [weight={weight}]" for u, v, weight in graph.edges(data="weight"))
    Path(path).write_text(f"graph {{{';'.join(edges)}}}")


def write_clab(graph, path):
    links = [
        {"endpoints": [f"{u}:e", f"{v}:e"], "weight": w} for u, v, w in graph.edges(data="weight")
    ]
    Path(path).write_text(
        f"topology: {json.dumps({'nodes': dict.fromkeys(graph), 'links': links})}"
    )


def write_matrix(graph, path):
    rows = [
        ["", *graph],
        *([node, *row] for node, row in zip(graph, nx.to_numpy_array(graph).tolist(), strict=True)),
    ]
    Path(path).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


WRITERS = {
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "net": nx.write_pajek,
    "edgelist": nx.write_edgelist,
    "json": lambda graph, path: Path(path).write_text(
        json.dumps(nx.node_link_data(graph, edges="edges"))
    ),
    "mtx": lambda graph, path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(graph)),
    "xlsx": write_xlsx,
    "dot": write_dot,
    "yml": write_clab,
    "csv": write_matrix,
}


@pytest.mark.parametrize("suffix", WRITERS)
@given(st.integers(3, 12), st.integers(0, 10**6))
def test_random_graphs_survive_a_round_trip(suffix, size, seed):
    dice, graph = random.Random(seed), nx.Graph()
    graph.add_nodes_from(f"n{node}" for node in range(size))
    for node in [*range(1, size), *dice.choices(range(1, size), k=size)]:
        graph.add_edge(f"n{node}", f"n{dice.randrange(node)}", weight=dice.randint(1, 999) / 16)
    WRITERS[suffix](graph, path := f"net.{suffix}")
    back = read(Path(path).read_bytes(), path, weight="weight")
    name = {
        node: f"n{int(node) - 1}" if suffix == "mtx" else back.labels.get(node, node)
        for node in back.names
    }
    found = {frozenset(map(name.get, ends)): weight for ends, weight in edges_of(back).items()}
    assert found == {frozenset((u, v)): weight for u, v, weight in graph.edges(data="weight")}


@pytest.mark.system
@pytest.mark.computes
def test_a_fuzz_finds_only_clean_refusals():
    tables = {
        "a.csv": 'from;to;weight\n"a b";c;1,5\nc;d;2\n',
        "b.txt": "1 2 3\n2 3 4\n3 4 1\n4 5 1\n",
        "c.csv": ",a,b,c\na,0,1,2\nb,1,0,0\nc,2,0,0\n",
    }
    seeds, pieces = (
        list((SAMPLES | tables).items()),
        [*"\"'[]{}<>,;:#*-=\n\t 0e.\\é²", "1e999", "9" * 30, "null", "[]"],
    )
    outcomes = set()
    for seed in range(4000):
        dice = random.Random(seed)
        name, text = dice.choice(seeds)
        for _ in range(dice.randint(1, 4)):
            start, other = dice.randrange(len(text) + 1), dice.randrange(len(text) + 1)
            piece = dice.choice(
                ["", dice.choice(pieces), text[other : other + dice.randint(1, 20)]]
            )
            text = text[:start] + piece + text[start + dice.choice([0, 1, 1, 4, 30]) :]
        try:
            graph = read(text, name, weight=dice.choice([None, "weight"]))
            assert (graph.weights > 0).all()
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
        except Exception as error:
            error.add_note(f"seed {seed}: {text!r}")
            raise
    assert outcomes == {"read", "refused"}


EXPECTED = json.loads((REAL_GRAPHS / "expected.json").read_text()) if REAL_GRAPHS.is_dir() else {}


@pytest.mark.sampled(3)
@pytest.mark.skipif(not EXPECTED, reason="the real topology files are not here")
@pytest.mark.parametrize("name", EXPECTED or ["none"])
def test_real_files_are_counted_right_and_can_be_used(srrw, name):
    path = REAL_GRAPHS / name
    described = srrw("graph", path, "--json").json
    assert {key: described[key] for key in EXPECTED[name]} == EXPECTED[name]
    node = load(str(path), ["graph.component=largest"]).graph.names[1]
    common = (path, "--set=graph.component=largest", f"--trap={node}=0.5", "--json")
    assert srrw("certify", *common).json["margins_hold"]
    assert srrw("simulate", *common, "--steps", 300).json["token_steps"] >= 300
