"""Where the graph is weak: the nodes whose betrayal or loss costs most."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import PercentFormatter

from srrw.model.graphs.graph import Graph
from srrw.model.theory.walk import Walk
from srrw.model.theory.weakness import TRAP_STEPS, Weakness
from srrw.views.report import figures
from srrw.views.report.figures import Chart
from srrw.views.report.graph_figure import draw_edges, name_nodes

NAMED = 4
"""Of the nodes that take most, and of those that cut off most."""


class Spot(NamedTuple):
    node: str
    taken: float | None
    cut_off: float


class WeakSpots:
    def __init__(self, graph: Graph, laziness: float) -> None:
        weakness = Weakness(graph, Walk(graph, laziness))
        self._graph, self._taken, self._cut_off = graph, weakness.taken, weakness.cut_off

    @property
    def worst(self) -> list[Spot]:
        takers, cutters = (
            np.argsort(-np.nan_to_num(values).round(12), kind="stable")[:NAMED].tolist()
            for values in (self._taken, self._cut_off)
        )
        nodes = dict.fromkeys(takers + [node for node in cutters if self._cut_off[node]])
        return list(map(self._spot, nodes))

    def figure(self) -> Chart:
        figure, axes, placed, area, is_large = draw_edges(self._graph)
        taken = np.nan_to_num(self._taken)
        order = np.argsort(taken, kind="stable")
        dots = axes.scatter(
            placed[order, 0],
            placed[order, 1],
            s=area + (70 - area) * taken[order] / taken.max(),
            c=self._taken[order],
            cmap=colormaps["YlOrRd"].with_extremes(bad="#BBBBBB"),
            plotnonfinite=True,
            vmin=0,
            edgecolors="#555555",
            linewidths=0 if is_large else 0.4,
            zorder=2,
            rasterized=is_large,
        )
        label = f"tokens that it takes in {TRAP_STEPS} steps as a trap"
        bar = figure.colorbar(dots, location="bottom", shrink=0.7, aspect=35, label=label)
        bar.ax.xaxis.set_major_formatter(PercentFormatter(1))
        bar.ax.locator_params(nbins=5)
        cutters = np.argsort(-self._cut_off, kind="stable")[
            : min(20, np.count_nonzero(self._cut_off))
        ]
        if cutters.size:
            axes.scatter(
                placed[cutters, 0],
                placed[cutters, 1],
                s=130 + 400 * self._cut_off[cutters],
                marker="s",
                facecolors="none",
                edgecolors=figures.BLUE,
                zorder=3,
                label="its loss cuts the graph",
            )
            with figures.styled():
                figure.legend(loc="outside upper right", markerscale=0.6)
        figure.rows = [Spot._fields, *map(self._spot, range(len(placed)))]
        name_nodes(figure, self._graph, placed, [spot.node for spot in self.worst])
        return figure

    def _spot(self, node: int) -> Spot:
        taken = None if np.isnan(self._taken[node]) else self._taken.item(node)
        return Spot(self._graph.names[node], taken, self._cut_off.item(node))
