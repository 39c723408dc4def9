"""The figures of a history: where tokens ended, and who descends from whom."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
from matplotlib.collections import LineCollection

from srrw.errors import counted
from srrw.model.graphs.graph import Graph
from srrw.results.history.family import Survival
from srrw.results.history.lives import History, Life
from srrw.views.report import figures
from srrw.views.report.figures import Chart
from srrw.views.report.graph_figure import draw_edges, name_nodes

MOST_NAMED, MOST_IN_A_TREE = 6, 3000

_LOOKS = {
    "death": ("died", figures.VERMILLION, "o"),
    "lost": ("lost", figures.PURPLE, "s"),
    "termination": ("terminated", figures.BLUE, "^"),
    "removed": ("removed", figures.GREEN, "D"),
    "refused": ("refused", figures.ORANGE, "v"),
    "unknown": ("last heard of", figures.GREY, "P"),
}


def ends_figure(graph: Graph, history: History) -> Chart:
    """Draw a mark at each node for each way in which tokens ended there."""
    figure, axes, placed, area, is_large = draw_edges(graph)
    axes.scatter(
        placed[:, 0], placed[:, 1], s=area / 6, color="#999999", linewidths=0, rasterized=is_large
    )
    ends = Counter(
        (life.ended_at, life.ending)
        for life in history.lives
        if life.ended_at in graph.index and life.ending in _LOOKS
    )
    most, by_node = max(ends.values(), default=1), Counter[str]()
    largest = 600 if len(ends) < 30 else 200 if len(ends) < 300 else 50
    for ending, (label, colour, marker) in _LOOKS.items():
        if own := {str(node): count for (node, how), count in ends.items() if how == ending}:
            by_node.update(own)
            x, y = placed[[graph.index[node] for node in own]].T
            axes.scatter(
                x,
                y,
                s=np.maximum(largest * np.array([*own.values()]) / most, 4),
                color=colour,
                marker=marker,
                alpha=0.65,
                linewidths=0,
                zorder=3,
                rasterized=is_large,
            )
            axes.plot([], [], marker, color=colour, label=f"{sum(own.values()):,} {label}")
    figure.rows = [["node", "ending", "tokens"], *([*key, ends[key]] for key in sorted(ends))]
    figures.add_legend(figure, 3)
    worst = by_node.most_common(MOST_NAMED)
    name_nodes(
        figure, graph, placed, [node for node, _ in worst], {n: f": {c:,}" for n, c in worst}
    )
    return figure


def family_figure(history: History, survival: Survival) -> Chart:
    """Draw each life as a line below its parent's, with the work that survives in colour."""
    lives, stop = [one for one in history.lives if one.ended != one.born], history.steps.stop
    if is_cut := len(lives) > MOST_IN_A_TREE:
        lives = [life for life in lives if life.token in survival.until][-MOST_IN_A_TREE:]
    figure, axes = figures.new_figure("step", "tokens, by family", height=4.4)
    rows = {life.token: row for row, life in enumerate(_by_family(lives))}
    lines: dict[bool, list[list[tuple[int, int]]]] = {False: [], True: []}
    for life in lives:
        row, ended = rows[life.token], stop if life.ended is None else life.ended
        until = min(survival.until.get(life.token, life.born), ended)
        stem = [(life.born, rows.get(life.parent or -1, row)), (life.born, row)]
        lines[False].append(
            [*stem * (life.token not in survival.until), (until, row), (ended, row)]
        )
        lines[True] += [[*stem, (until, row)]] * (life.token in survival.until)
    thin = min(1.0, 150 / (len(lives) + 1) + 0.15)
    for survives, label in ((False, "work that is lost"), (True, "work that survives")):
        colour, width = (figures.BLUE, max(thin, 0.7)) if survives else ("#B5B5B5", thin)
        axes.add_collection(LineCollection(lines[survives], colors=colour, linewidths=width))
        axes.plot([], [], color=colour, label=label)
    axes.set(
        xlim=(history.steps.start, stop + 1),
        ylim=(len(lives) * 1.02, -1 - len(lives) / 50),
        yticks=[],
    )
    if is_cut:
        shown = f"{counted(len(lives), 'token')} whose work survives"
        axes.set_title(f"only {shown}, of {len(history.lives):,}", fontsize=9)
    figure.rows = [
        ["token", "parent", "row", "born", "ended", "survives until"],
        *(
            [
                one.token,
                one.parent,
                rows[one.token],
                one.born,
                one.ended,
                survival.until.get(one.token),
            ]
            for one in lives
        ),
    ]
    figures.whole_numbers(axes, "x", 5)
    figures.add_legend(figure)
    return figure


def _by_family(lives: list[Life]) -> Iterator[Life]:
    """Yield each token and then its descendants, the youngest child first, so no lines cross."""
    known, children = {life.token for life in lives}, defaultdict(list)
    for life in lives:
        children[life.parent if life.parent in known else None].append(life)
    waiting = children.pop(None, [])[::-1]
    while waiting:
        yield (life := waiting.pop())
        waiting += children.pop(life.token, [])
    yield from (life for own in children.values() for life in own)  # A log may hold a loop.
