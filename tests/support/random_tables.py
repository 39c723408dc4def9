"""Random graphs, written as tables with the other columns that exports have."""

import csv
import datetime
import io
import itertools
import random
from typing import NamedTuple

import networkx as nx

SHAPES = {
    "sparse": lambda n, seed: nx.compose(
        nx.random_labeled_tree(n, seed=seed), nx.gnm_random_graph(n, n // 2, seed=seed)
    ),
    "dense": lambda n, seed: nx.compose(
        nx.random_labeled_tree(n, seed=seed), nx.gnm_random_graph(n, 3 * n, seed=seed)
    ),
    "in pieces": lambda n, seed: nx.gnm_random_graph(n, n, seed=seed),
    "small world": lambda n, seed: nx.connected_watts_strogatz_graph(n, 4, 0.3, seed=seed),
    "hubs": lambda n, seed: nx.barabasi_albert_graph(n, 1 + seed % 2, seed=seed),
    "tree": lambda n, seed: nx.random_labeled_tree(n, seed=seed),
    "ring": lambda n, seed: (nx.cycle_graph, nx.path_graph)[seed % 2](n),
    "star": lambda n, seed: (nx.star_graph, nx.wheel_graph)[seed % 2](n),
    "grid": lambda n, seed: nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, n // 3 + 1)),
    "two-mode": lambda n, seed: nx.complete_bipartite_graph(2 + seed % 3, n),
}
NAMES = [
    *[str] * 3,
    *[lambda node: str(node + 1)] * 3,
    lambda node: str(1100 + 7 * node + node % 3),
    lambda node: f"sw{node}",
    lambda node: f"10.0.{node // 200}.{node % 200 + 1}",
    lambda node: f"Zürich,+ZH{node}",
    lambda node: f"Site {node}",
]
END_TITLES = ["source target", "node_a node_b", "Src Dst", "bus0 bus1", "caller callee", "kuka ken"]


def _clock(dice, rows, start, step):
    return list(itertools.accumulate(dice.choices([0, step, step], k=rows - 1), initial=start))


def _dates(dice, rows):
    start = datetime.datetime(2024, 5, 1, tzinfo=datetime.UTC)
    return [(start + datetime.timedelta(seconds=s)).isoformat() for s in _clock(dice, rows, 0, 60)]


OTHER_COLUMNS = {
    "time": [
        lambda dice, rows: _clock(dice, rows, 140, 20),
        lambda dice, rows: _clock(dice, rows, 0, 1),
        lambda dice, rows: _clock(dice, rows, 1_700_000_000, 7),
        lambda dice, rows: sorted(dice.choices(range(3 * rows), k=rows)),
        _dates,
    ],
    "end_time": [lambda dice, rows: _clock(dice, rows, 160, 20)],
    "id": [
        lambda dice, rows: range(rows),
        lambda dice, rows: range(1, rows + 1),
        lambda dice, rows: dice.sample(range(rows), rows),
        lambda dice, rows: [f"L{row}" for row in range(rows)],
    ],
    "src_port": [
        lambda dice, rows: dice.choices(["eth0", "eth1", "eth2", "eth3"], k=rows),
        lambda dice, rows: dice.choices(range(32768, 60000), k=rows),
        lambda dice, rows: dice.choices(range(1, 25), k=rows),
    ],
    "dst_port": [
        lambda dice, rows: dice.choices(["eth0", "eth1", "eth2", "eth3"], k=rows),
        lambda dice, rows: dice.choices([80, 443, 1883], k=rows),
        lambda dice, rows: dice.choices(range(1, 25), k=rows),
    ],
    "weight": [
        lambda dice, rows: [1] * rows,
        lambda dice, rows: dice.choices(range(1, 10), k=rows),
        lambda dice, rows: dice.choices(range(1, 100), k=rows),
        lambda dice, rows: [round(dice.uniform(0.1, 3), 1) for _ in range(rows)],
    ],
    "kind": [lambda dice, rows: dice.choices(["up", "down"], k=rows)],
}


class RandomTable(NamedTuple):
    header: list[str] | None
    rows: list[list[str]]
    ends: tuple[int, int]
    """Counted from 0."""

    @property
    def edges(self):
        pairs = (sorted(row[end] for end in self.ends) for row in self.rows)
        return {(one, other) for one, other in pairs if one != other}

    def text(self, delimiter):
        writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n")
        writer.writerows([self.header, *self.rows] if self.header else self.rows)
        return text.getvalue()


def random_table(seed):
    dice = random.Random(seed)
    size = dice.choice([5, 6, 8, 12, 20, 40, 100])
    edges = list(dice.choice(list(SHAPES.values()))(size, seed).edges)
    if dice.random() < 0.1:
        edges.append((size // 2, size // 2))
    edges = dice.choice(
        [
            *[edges] * 3,
            dice.sample(edges, len(edges)),
            [dice.sample(edge, 2) for edge in dice.sample(edges, len(edges))],
            sorted([*edges, *(edge[::-1] for edge in edges)]),
            dice.choices(edges, k=4 * len(edges)),
        ]
    )
    name, titles = dice.choice(NAMES), dice.choice(END_TITLES).split()
    columns = {title: [name(edge[end]) for edge in edges] for end, title in enumerate(titles)}
    for title in dice.sample(sorted(OTHER_COLUMNS), dice.choice([0, 1, 1, 1, 2, 2, 3, 5])):
        columns[title] = list(map(str, dice.choice(OTHER_COLUMNS[title])(dice, len(edges))))
    order = dice.sample(list(columns), len(columns))
    rows = [list(row) for row in zip(*(columns[title] for title in order), strict=True)]
    ends = tuple(sorted(map(order.index, titles)))
    return RandomTable(order if dice.random() < 0.4 else None, rows, ends)
