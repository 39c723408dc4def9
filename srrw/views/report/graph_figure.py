"""The graph, with its traps, and if a run is given, where the visits and the forks were."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch
from matplotlib.transforms import Bbox

from srrw.model.faults.kinds import Fault, OnLinks, nodes_of
from srrw.model.graphs.graph import Floats, Graph
from srrw.results.ledger.steps import NodeCounts
from srrw.views.report import figures
from srrw.views.report.figures import Chart
from srrw.views.report.layout import positions

MAX_EDGES_DRAWN = 30_000
MAX_NAMED = 40


class Canvas(NamedTuple):
    figure: Chart
    axes: Axes
    placed: Floats
    area: float
    """Of an ordinary node."""
    is_large: bool
    """Then its nodes and edges are drawn as pixels, also in a vector format."""


def draw_edges(graph: Graph) -> Canvas:
    figure, axes = figures.new_figure("", "", height=4.4)
    axes.set_axis_off()
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    placed, size = positions(graph), len(graph.names)
    drawn = np.random.default_rng(0).permutation(len(graph.ends))
    if graph.tracks and graph.trace:
        drawn = drawn[graph.trace.covers(drawn, 0)]
        axes.set_title("the nodes and their edges at step 0", fontsize=9)
    is_large, drawn = size + len(drawn) > 1500, drawn[:MAX_EDGES_DRAWN]
    width = min(0.7, 12 / len(drawn) ** 0.5) if len(drawn) else 0
    axes.add_collection(
        LineCollection(
            list(placed[graph.ends[drawn]]),
            colors="#AAAAAA",
            linewidths=width,
            zorder=1,
            rasterized=is_large,
        )
    )
    if graph.directed and not is_large:
        _draw_arrows(axes, placed[graph.ends])
    return Canvas(figure, axes, placed, float(np.clip(2500 / size, 1, 70)), is_large)


def graph_figure(
    graph: Graph,
    traps: Collection[str],
    counts: NodeCounts | None = None,
    faults: Sequence[Fault] = (),
) -> Chart:
    figure, axes, placed, area, is_large = draw_edges(graph)
    (x, y), size = placed.T, len(graph.names)
    honest = np.array([name not in traps for name in graph.names])
    if counts is None:
        axes.scatter(
            x[honest],
            y[honest],
            s=area,
            color=figures.BLUE,
            linewidths=0,
            zorder=2,
            rasterized=is_large,
        )
    else:
        visits, forks = (
            np.array([table.get(name, 0) for name in graph.names])[honest]
            for table in (counts.visits, counts.forks)
        )
        areas = area * np.clip(visits / max(1.0, visits.mean() if visits.size else 0), 0.15, 8)
        dots = axes.scatter(
            x[honest],
            y[honest],
            s=areas,
            c=forks,
            cmap="viridis",
            vmin=0,
            vmax=forks.max(initial=1),
            linewidths=0,
            zorder=2,
            rasterized=is_large,
        )
        bar = figure.colorbar(
            dots,
            location="bottom",
            shrink=0.7,
            aspect=35,
            label="forks at the node; its area shows its visits",
        )
        figures.whole_numbers(bar.ax, "x")
    if traps:
        axes.scatter(
            x[~honest],
            y[~honest],
            s=max(area, 12 if len(traps) > 50 else 60),
            marker="X",
            color=figures.VERMILLION,
            edgecolors="white",
            linewidths=0.5,
            zorder=3,
            label="trap",
        )
    struck = _mark_faults(axes, graph, placed, area, faults)
    if traps or struck:
        with figures.styled():
            figure.legend(loc="outside upper right", ncols=3)
    others = (
        [name for name in graph.names if name not in traps]
        if counts is None and size <= MAX_NAMED
        else []
    )
    tables = {"visits": counts.visits, "forks": counts.forks} if counts else {}
    figure.rows = [
        ["node", "x", "y", "trap", *tables],
        *(
            [name, *place, name in traps, *(table.get(name, 0) for table in tables.values())]
            for name, place in zip(graph.names, placed.tolist(), strict=True)
        ),
    ]
    name_nodes(
        figure,
        graph,
        placed,
        [*dict.fromkeys([*struck[: MAX_NAMED // 2], *sorted(traps)[:MAX_NAMED], *others])],
    )
    return figure


def _mark_faults(
    axes: Axes, graph: Graph, placed: Floats, area: float, faults: Sequence[Fault]
) -> list[str]:
    """Mark the nodes and links that faults have named, and return those nodes and ends."""
    nodes = [
        *dict.fromkeys(
            node for one in faults for node in sorted(nodes_of(one) & graph.index.keys())
        )
    ]
    arcs = (arc for one in faults if isinstance(one, OnLinks) for arc in one.arcs)
    links = sorted({arc for arc in arcs if {*arc} <= graph.index.keys()})
    if links:
        lines = [placed[[graph.index[u], graph.index[v]]] for u, v in links]
        axes.add_collection(
            LineCollection(
                lines, colors=figures.VERMILLION, linewidths=2.5, zorder=2.5, label="struck link"
            )
        )
    if nodes:
        struck, is_few = [graph.index[node] for node in nodes], len(nodes) <= MAX_NAMED // 2
        axes.scatter(
            placed[struck, 0],
            placed[struck, 1],
            s=max(area * 5, 120) if is_few else max(area * 1.8, 6),
            marker="s",
            facecolors="none",
            edgecolors=figures.VERMILLION,
            linewidths=1.8 if is_few else 0.5,
            zorder=4,
            label="struck by a fault",
        )
    return [*nodes, *(node for link in links for node in link)]


def name_nodes(
    figure: Chart, graph: Graph, placed: Floats, nodes: list[str], suffixes: Mapping[str, str] = {}
) -> None:
    """Label each node on the first side where the label overlaps nothing, if there is one."""
    if not nodes:
        return
    axes = figure.axes[0]
    with figures.styled():
        figure.draw_without_rendering()
        # Among many nodes no side is free, so in large graphs a label may cover nodes.
        dots = axes.transData.transform(placed if len(placed) <= MAX_NAMED else placed[:0])
        taken = [Bbox.from_bounds(x - 4, y - 4, 8, 8) for x, y in dots]
        for node in nodes:
            for right, above in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
                text = axes.annotate(
                    figures.plain(graph.labels.get(node, node), 24) + suffixes.get(node, ""),
                    tuple(placed[graph.index[node]]),
                    (4 * right, 4 * above),
                    textcoords="offset points",
                    ha="left" if right > 0 else "right",
                    va="bottom" if above > 0 else "top",
                    fontsize=8,
                    bbox={"color": "white", "alpha": 0.75, "pad": 0.5},
                    in_layout=False,
                )
                box = text.get_window_extent()
                if box.x0 > 0 and box.x1 < figure.bbox.x1 and not any(map(box.overlaps, taken)):
                    taken.append(box)
                    break
                text.remove()


def _draw_arrows(axes: Axes, edges: Floats) -> None:
    """Draw an arrowhead at two thirds of each edge, so that opposite edges show two."""
    style: dict[str, Any] = {
        "arrowstyle": "-|>",
        "color": "#888888",
        "linewidth": 0,
        "shrinkA": 0,
        "shrinkB": 0,
    }
    for source, target in edges:
        tail, head = (tuple(source + share * (target - source)) for share in (0.6, 0.68))
        axes.add_patch(FancyArrowPatch(tail, head, mutation_scale=9, zorder=1, **style))
