"""Small files that are shaped like public ones. `awkward/README.md` explains the outcomes."""

import json
from pathlib import Path

import pytest

from srrw.errors import InputError
from tests.support.graphs import read

FOLDER = Path(__file__).with_name("awkward")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
AMBIGUOUS = {"count_both_ways.txt", "name_case.csv", "pandas_01.csv"}


def counts(name, **options):
    graph = read((FOLDER / name).read_bytes(), name, **options)
    return {"nodes": len(graph.names), "edges": len(graph.ends)}, " ".join(graph.notes)


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - AMBIGUOUS))
def test_each_is_read_with_no_option(name):
    assert counts(name)[0].items() <= EXPECTED[name].items()


def test_a_count_that_could_be_an_edge_is_refused():
    with pytest.raises(InputError, match=EXPECTED[name := "count_both_ways.txt"]["cause"]):
        counts(name)
    assert counts(name, header=True)[0].items() <= EXPECTED[name].items()


def test_what_may_be_a_header_or_a_misspelling_is_noted():
    assert EXPECTED[name := "pandas_01.csv"]["cause"] in counts(name)[1]
    assert counts(name, header=True)[0].items() <= EXPECTED[name].items()
    assert "'Alba' and 'ALBA' differ only in case" in counts("name_case.csv")[1]
