"""A table gives the right graph, or a refusal or a note with an option that does."""

import json
import re

import numpy as np
import pytest

from srrw.errors import InputError
from tests.support.graphs import edges_of, read
from tests.support.random_tables import random_table

SAVINGS = [
    *(str.encode, lambda text: text.encode("utf-8-sig"), lambda text: text.encode("utf-16")),
    lambda text: text.replace("\n", "\r\n").encode("cp1252"),
]


def readings(content, depth=0, **options):
    """The graph, or those that the refusal's options lead to; and whether there was any doubt."""
    try:
        graph = read(content, **options)
        return [set(edges_of(graph))], any("graph.columns picks" in note for note in graph.notes)
    except InputError as error:
        offers = re.findall(r'graph\.(\w+) = (\[[^\]]*\]|"[^"]*"|true|false)', str(error))
        offers += [("header", "false")] * ("graph.header" in str(error))
    tried = ({key: json.loads(value)} for key, value in offers if key not in options and depth < 3)
    return [
        edges for one in tried for edges in readings(content, depth + 1, **options, **one)[0]
    ], True


@pytest.mark.sampled(3)
@pytest.mark.parametrize("first", range(0, 450, 150))
def test_no_table_gives_another_graph_without_a_word(first):
    doubts = 0
    for seed in range(first, first + 150):
        table = random_table(seed)
        content = SAVINGS[seed % 4](table.text(" \t,;|"[seed % 5]))
        graphs, is_in_doubt = readings(content)
        if is_in_doubt and table.edges not in graphs:  # A refusal lists only the likeliest pairs.
            graphs += readings(content, columns=tuple(end + 1 for end in table.ends))[0]
        assert table.edges in graphs, seed
        doubts += is_in_doubt
    assert doubts < 30


@pytest.mark.parametrize("case", [str.upper, str.lower, str.title])
@pytest.mark.system
def test_letter_case_changes_only_the_names(case):
    for seed in range(600, 700):
        table = random_table(seed)
        graphs, is_refused = readings(case(table.text(";")))
        assert is_refused or graphs == [{tuple(sorted(map(case, edge))) for edge in table.edges}]


@pytest.mark.parametrize("layout", ["{u} {v} {w}", "{t} {u} {v}", "{row};{w};{v};{u}"])
@pytest.mark.system
def test_a_table_too_large_to_judge_whole(layout):
    edges = np.random.default_rng(0).integers((40_000, 40_000, 9), size=(90_000, 3))
    rows = enumerate(sorted(edges.tolist()) if layout.startswith("{u}") else edges.tolist())
    text = "".join(
        layout.format(u=u, v=v, w=w + 1, t=row // 7 * 20, row=row) + "\n" for row, (u, v, w) in rows
    )
    expected = {tuple(sorted((str(u), str(v)))) for u, v, _ in edges.tolist() if u != v}
    assert len(text) > 1 << 20
    assert edges_of(read(text)).keys() == expected
