"""Edge lists, spreadsheets and matrices, as people save them."""

import gzip
import io
import re
from pathlib import Path

import networkx as nx
import openpyxl
import pytest

from srrw.errors import InputError
from tests.support.graphs import edges_of, read

CITIES = {("New York", "Zürich"): 1.5, ("São Paulo", "Zürich"): 2.0, ("Oslo", "São Paulo"): 0.25}
CLEAN = "Source,Target,Weight\nNew York,Zürich,1.5\nZürich,São Paulo,2\nSão Paulo,Oslo,0.25\n"
BODY = CLEAN.partition("\n")[2]
PATH = {("1", "2"): 1, ("2", "3"): 1, ("3", "4"): 1}

SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 1).encode(),
    "no-break space": CLEAN.replace("São P", "São\xa0P", 1).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "excel's hint": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "quotes": "".join(
        '"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()
    ).encode(),
    "spaces and quotes": re.sub(r"(\w+ \w+)", r'"\1"', BODY).replace(",", " ").encode(),
    "stray spaces": CLEAN.replace(",", " ,\xa0").replace("\n", " \n").encode(),
    "empty rows and columns": CLEAN.replace("\n", ",,\n\n,,,,\n").encode(),
    "comments": f"# it's a \"test\n{CLEAN}% the end, really\n".encode(),
    "title": f"Flights, 2024\n\n{CLEAN}".encode(),
    "padded title": f"Flights,,\n{CLEAN}".encode(),
    "german": f"VON,NACH,weight\n{BODY}".encode(),
    "unknown header": f"Lähtö,Kohde,weight\n{BODY}".encode(),
    "no header": BODY.encode(),
    "no last newline": CLEAN.strip().encode(),
    "joined files": CLEAN.replace("\nSão", "\nSource,Target,Weight\nSão").encode(),
    "row numbers": "".join(
        f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())
    ).encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_every_way_of_saving_gives_the_same_graph(how):
    assert edges_of(read(SAVED[how], "net.csv", weight="weight")) == CITIES


def test_a_workbook_with_a_title_and_an_offset():
    book = openpyxl.Workbook()
    book.active.append(["Nothing but notes"])
    sheet = book.create_sheet("Edges")
    for row in (
        ["My network"],
        [],
        [None, "from", "to", "km"],
        [None, 7.0, "007", 1.125],
        [None, "007", 8, 2],
    ):
        sheet.append(row)
    book.save(saved := io.BytesIO())
    assert edges_of(read(saved.getvalue(), "net", weight="km")) == {
        ("007", "7"): 1.125,
        ("007", "8"): 2,
    }


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2 3\n3 4\n",
        "1\t2\n2   3 # note\n\n3 4",
        "1 2\t0.5\n2 3\t0.5\n3 4\t0.5\n",
        "1 2 0,5\n2 3 1,5\n3 4 2\n",
        "1 2 {}\n2 3 {'a': 1, 'b': 'x y'}\n3 4 {}\n",
        "A tiny graph of mine\n1 2\n2 3\n3 4\n",
        "1,,2\n2,,3\n3,,4\n",
        "\t1\t2\t3\t4\n1\t\t1\n2\t\t\t1\n3\t\t\t\t1\n4\n",
        "1 pp 2\n2 pd 3\n3 pp 4\n",
        "1 2\n2 1 3\n3 2 4\n4 3\n",
        "1: 2\n2: 1, 3\n3: 2, 4\n4: 3\n",
        'node,neighbours\n1,2\n2,"1,3"\n3,"[2, 4]"\n4,3\n',
        "4 3\n2\n1 3\n2 4\n3\n",
        "4\n3\n1 2\n2 3\n3 4\n",
        "4 3\n1 2 9\n2 3 8\n3 4 8\n",
        "# time i j\n1 1 2\n2 2 3\n3 3 4\n",
        ",1,2,3,4\n1,0,2,inf,inf\n2,2,0,3,Inf\n3,∞,3,0,1\n4,inf,inf,1,0\n",
        '"","X1","X2","X3","X4"\n"1",NA,1,0,0\n"2",1,NA,1,0\n"3",0,1,NA,1\n"4",0,0,1,NA\n',
        "src_id,src_name,dst_id,dst_name\n1,a,2,b\n2,b,3,c\n3,c,4,d\n",
        '{"1": [2], "2": [1, 3], "3": [2, 4], "4": [3]}',
        '{"1": {"2": {}}, "2": {"3": {"weight": 1}}, "3": {"4": {}}, "4": {}}',
        '{"id": 1, "children": [{"id": 2, "children": [{"id": 3, "children": [{"id": 4}]}]}]}',
        '{"u": 1, "v": 2}\n{"u": 2, "v": 3}\n{"u": 3, "v": 4}\n',
        '{"graph": {"nodes": {"1":{}, "2":{}, "3":{}, "4":{}}, "edges": [[1,2], [2,3], [3,4]]}}',
        '"from" "to"\n"1" 1 2\n"2" 2 3\n"3" 3 4\n',
        "from,to\n---,---\n1,2\n2,3\n3,4\n",
        "1 2;\n2 3;\n3 4;\n",
        "1 2\n2 3\n3 4\n4\n",
        "paper,cites\n1,2\n2,3\n3,4\n",
        "ap,client,tx,rx\n1,2,5.5,7.5\n2,3,6.5,8.5\n3,4,1.5,2.5\n",
        ",1,2,3,4\n1,0,2,-1,-1\n2,2,0,3,-1\n3,-1,3,0,1\n4,-1,-1,1,0\n",
        '{"source": {"0": 1, "1": 2, "2": 3}, "target": {"0": 2, "1": 3, "2": 4}}',
        '{"columns": ["from", "to"], "data": [[1, 2], [2, 3], [3, 4]]}',
        '{"1": {"2": 1, "3": 0}, "2": {"3": 1, "4": 0}, "3": {"4": 1, "1": 0}, "4": {"1": 0}}',
        "1 -> 2\n2 -> 3\n3 -> 4\n",
        "1 - 2 7\n2 - 3 8\n3 - 4 9\n",
        "1.0,2\n2.0,3\n3.0,4\n",
        ",0,1\n0,1,2\n1,2,3\n2,3,4\n",
        "left right\n1 2\n2 3\n3 4\n",
        "id,node1,node2\n9,1,2\n8,2,3\n7,3,4\n",
        "1,2,x;y\n2,3,x;y\n3,4,x;y\n",
        "1\t\t2\n2\t3\n3\t\t4\n",
        ",1,2,3,4\n1,0,1,0,0\n2,1,0,1,0\n3,0,1,0,1\n4,0,0,1,0\n",
        "1,2,3,4\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0\n",
        "node;4;3;2;1\n1;;;1;\n2;;1;;\n3;1;;;\n4;;;;\n",
        "1 2 3 4\n1 0 1 0 0\n2 1 0 1 0\n3 0 1 0 1\n4 0 0 1 0\n",
    ],
)
def test_a_path_however_it_is_written(text):
    assert edges_of(read(text)) == PATH


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("007,7\n7,07\n", {("007", "7"), ("07", "7")}),
        ("u v\nv w\n", {("u", "v"), ("v", "w")}),
        ("node1,node2\nnode2,node3\n", {("node1", "node2"), ("node2", "node3")}),
        (
            "Rome,Oslo\nBern,Riga\nRiga,Kyiv\n",
            {("Oslo", "Rome"), ("Bern", "Riga"), ("Kyiv", "Riga")},
        ),
        ("a,#1\n#1,b\n# a, b\n", {("#1", "a"), ("#1", "b")}),
        (
            "Paris, FR;Rome, IT\nRome, IT;Bern, CH\n",
            {("Paris, FR", "Rome, IT"), ("Bern, CH", "Rome, IT")},
        ),
        ("0 1 1\n1 0 0\n1 0 0\n", {("0", "1"), ("0", "2")}),
        ("0 1 5\n1 2 7\n2 0 9\n", {("0", "1"), ("1", "2"), ("0", "2")}),
        ("1 2 3\n2 3 5\n3 1 7\n", {("1", "2"), ("2", "3"), ("1", "3")}),
        ("NA null\nnull nan\n", {("NA", "null"), ("nan", "null")}),
    ],
)
def test_names_are_taken_as_they_stand(text, edges):
    assert edges_of(read(text)).keys() == edges


RING = [(node, node % 8 + 1) for node in range(1, 9)]
STAR = [(1, leaf) for leaf in range(2, 10)]
CITY = [
    "",
    "New York",
    "Boston",
    "El Paso",
    "Reno",
    "San Jose",
    "Waco",
    "Las Vegas",
    "Troy",
    "Erie",
]


@pytest.mark.parametrize("edges", [RING, STAR], ids=["ring", "star"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{u} {v} 1"),
        ("", "n{u} n{v} {w}"),
        ("", "{U},{V},{w}"),
        ("", "{U}\t{V}\t{w}"),
        ("source,target", "{U},{V}"),
        ("source\ttarget\tweight", "n{u}\tn{v}\t{w}"),
        ("client,server,src_zone,dst_zone", "n{u},n{v},z{z},z{y}"),
    ],
)
def test_graphs_that_offer_little_evidence_are_read_from_plain_tables(edges, header, row):
    weights = [4, 8, 7, 2, 9, 5, 1, 3]
    lines = [
        row.format(u=u, v=v, U=CITY[u], V=CITY[v], w=w, z=w % 2, y=w % 3)
        for (u, v), w in zip(edges, weights, strict=True)
    ]
    name = CITY.__getitem__ if "U" in row else ("n{}" if "n{" in row else "{}").format
    expected = {tuple(sorted(map(name, edge))) for edge in edges}
    assert edges_of(read("\n".join([header, *lines, ""]))).keys() == expected


@pytest.mark.parametrize("graph", [nx.path_graph(7), nx.star_graph(6), nx.balanced_tree(2, 3)])
def test_what_networkx_writes_is_read_or_named(graph):
    graph = nx.relabel_nodes(graph, "n{}".format)
    nx.set_edge_attributes(graph, 2.5, "cost")
    expected = dict.fromkeys((tuple(sorted(edge)) for edge in graph.edges), 2.5)
    edges = "\n".join(nx.generate_edgelist(graph))
    assert edges_of(read("\n".join([*nx.generate_adjlist(graph), ""]))).keys() == expected.keys()
    assert edges_of(read(edges, weight="cost")) == expected
    with pytest.raises(InputError, match="no attribute or column 'weight'"):
        read(edges, weight="weight")
    with pytest.raises(InputError, match="multiline adjacency list"):
        read("\n".join(nx.generate_multiline_adjlist(graph)))


def test_the_sheet_with_the_edges_is_found_whatever_the_others_are_called():
    book = openpyxl.Workbook()
    sheets = {"Timeline": [(1, 2), (2, 5)], "Cables": [("from", "to"), (1, 2), (2, 3), (3, 4)]}
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    assert edges_of(read(saved.getvalue())) == PATH


def test_every_change_is_noted():
    graph = read("x,y,km\n1,2,4\n2,1,6\n2,3,1\n2,3,2\n3,3,-9\n3,4,0\n", weight="km")
    assert edges_of(graph) == {("1", "2"): 5, ("2", "3"): 3}
    for phrase in (
        "line 1 for a header",
        "1 self-loop",
        "1 edge of weight 0",
        "two directions of 1 edge",
        "1 parallel edge",
    ):
        assert any(phrase in note for note in graph.notes), graph.notes
    assert "'column 3'" in read("1 2 4\n2 3 5\n").notes[0]


@pytest.mark.parametrize(
    ("content", "options", "message", "settled_by"),
    [
        (
            "1 2 1\n\n2 3 -1\n",
            {"weight": 3},
            "line 3: the edge from '2' to '3' has the weight '-1'",
            None,
        ),
        ("1 2 1\n2 3 fast\n", {"weight": 3}, "line 2: .* 'fast'", None),
        ("1 2 1\n2 3 nan\n", {"weight": 3}, "line 2", None),
        ("from,to,km\n1,2,1\n", {"weight": "kms"}, "Did you mean 'km'", None),
        ("1 2\n2 3\n3", {}, "line 3", None),
        ("1,2,5\n2,3,5\n3,4,5\n4,1", {}, "line 4: the file stops in mid-row", None),
        ('a,b\nb,"c\nc,d\nd,e\n', {}, "line 2", None),
        ("a b\nb New York\nc d\nd e\n", {}, "line 2: .* names with spaces", None),
        ("1 2 3 4\n2 3\n3 4\n", {}, "lists of neighbours", {"format": "neighbours"}),
        ("a b c d\nb c d a\na b b d\nd a c b\nc d a b\n", {}, "which two", {"columns": (1, 3)}),
        ("user,movie\n1,1\n1,2\n2,1\n", {}, "two kinds of node", {"two_mode": True}),
        (",x,y,z\na,1,0,1\nb,0,1,1\nc,1,0,0\nd,0,0,1\n", {}, "two_mode", {"two_mode": True}),
        ("9 40\n1 2 5\n2 3 5\n3 1 7\n", {}, "3 nodes and 3 edges follow", {"header": True}),
        ("1,Alba\n2,Brig\n3,Cork\n4,Dorf\n", {}, "list of nodes", {"format": "edges"}),
        (
            '{"nodes": [{"id": "a"}], "links": [{"source": "x", "target": "y"}]}',
            {},
            "name none of its nodes",
            {"format": "json"},
        ),
        ("3\n0 1 1\n1 0 0\n1 0 0\n", {"header": True}, "names 1 of", None),
        ("4 4\n1 2\n2 3\n3 1\n1 5\n", {}, "may be a count", {"header": True}),
        (
            "person,partner,from,to\na,b,2011,2019\nb,c,2008,2011\nc,d,2012,2023\n",
            {},
            "which two",
            None,
        ),
        ("p edge 3 9\ne 1 2\ne 2 3\n", {}, "declares 9 edges, and has 2", None),
        ("nodedef>name\na\nb\nedgedef>node1,node2\na,b\n", {}, "this is GDF", None),
        ("(1, 2)\n(2, 3)\n(3, 1)\n", {}, "Remove the brackets", None),
        ("4 5\n1 2\n2 3\n3 4\n4 1\n1 3\n", {}, "numbers of nodes", {"header": True}),
        ("0,1,0,1\n1,0,1,0\n0,1,0,1\n", {}, "4 columns has 3 rows", {"format": "edges"}),
        ("1 2 3 4\n2 3 5 6\n3 4 7 8\n4 1 9 9\n", {}, "graph.format", {"format": "edges"}),
        ("a;b;1.234\nb;c;2\n", {"weight": 3}, "graph.decimal", {"decimal": ","}),
        ("Москва,Киев\nКиев,Рига\n".encode("cp1251"), {}, "graph.encoding", {"encoding": "cp1251"}),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], {}, "cannot be unpacked", None),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\0", {}, "no graph format", None),
        ("Zürich,Oslo\n".encode() + b"Oslo,B\xe9rn\n", {}, "line 2: .*graph.encoding", None),
        (",a,b,c\na,0,1,1\nb,1,0,n/a\nc,1,1,0\n", {}, "line 3: 'n/a' in a matrix", None),
        (" \n", {}, "empty", None),
        ("# nothing\n", {}, "no nodes or edges", None),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_what_is_broken_or_ambiguous_is_refused_with_the_cause(
    content, options, message, settled_by
):
    with pytest.raises(InputError, match=message) as refusal:
        read(content, **options)
    assert str(refusal.value).startswith("net")
    if settled_by:
        assert len(read(content, **options, **settled_by).ends) >= 1


def test_limits_are_enforced_before_the_work(monkeypatch):
    with pytest.raises(InputError, match="more than 10,000,000 edges"):
        read(gzip.compress(b"1 2\n" * 11_000_001, 1))
    monkeypatch.setattr("srrw.model.graphs.archives.MAX_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacks to more than 1 MB"):
        read(gzip.compress(b" " * (2 << 20)))


def test_the_graph_command(srrw):
    Path("net.txt").write_text("a b\nb c\nd e\n")
    described = srrw("graph", "net.txt", "--json", "--draw", "net.png").json
    assert [described[key] for key in ("nodes", "edges", "components", "largest")] == [5, 3, 2, 3]
    assert described["columns"] == ["column 1", "column 2"]
    assert described["first_edges"] == [["a", "b", 1], ["b", "c", 1], ["d", "e", 1]]
    assert Path("net.png").read_bytes().startswith(b"\x89PNG")
    assert srrw("graph", "net.txt", "--draw", "net.png").code == 2
