"""How often a random table is read right, refused and misread."""

from collections import Counter
from pathlib import Path

from benchmarks.support.tables import heading, row
from srrw.errors import InputError
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.reading import read_graph
from tests.support.random_tables import RandomTable, random_table

SEEDS = range(100_000, 120_000)
"""Neither the tests nor the fit of the points have seen these."""


def outcome(table, delimiter):
    Path("table").write_text(table.text(delimiter), "utf-8")
    try:
        graph = read_graph(Path("table"), ReadOptions()).graph
    except InputError:
        return "refused"
    edges = {tuple(sorted(graph.names[end] for end in edge)) for edge in graph.ends}
    is_noted = any("graph.columns picks" in note for note in graph.notes)
    return "right" if edges == table.edges else "misread, with a note" if is_noted else "misread"


def with_ends_first(table):
    order = [*table.ends, *(at for at in range(len(table.rows[0])) if at not in table.ends)]
    return RandomTable(None, [[cells[at] for at in order] for cells in table.rows], (0, 1))


def main():
    counts = {kind: Counter() for kind in ("with a header", "without", "3 columns, ends first")}
    for seed in SEEDS:
        table, delimiter = random_table(seed), " \t,;|"[seed % 5]
        counts["with a header" if table.header else "without"][outcome(table, delimiter)] += 1
        if len(table.rows[0]) == 3:
            counts["3 columns, ends first"][outcome(with_ends_first(table), delimiter)] += 1
    heading("tables", *(outcomes := ("right", "refused", "misread, with a note", "misread")))
    for kind, count in counts.items():
        row(kind, *(f"{count[one]:,}" for one in outcomes))
