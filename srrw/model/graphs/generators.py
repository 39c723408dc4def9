"""Graphs by name: our own, and those of networkx whose size can be told before they are built."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from srrw.errors import InputError, suggest
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.graph import Graph, check_size
from srrw.model.graphs.movement import waypoint
from srrw.model.graphs.options import EdgeOptions, ReadOptions
from srrw.model.graphs.reading import read_graph
from srrw.shipped import shipped

DEFAULT_SEED = 1
"""A random graph has a seed of its own, so that runs with other seeds share the graph."""

MAX_PAIRS = 50_000_000

Size = Callable[..., tuple[float, float]]


def _all_pairs(n: int, share: float) -> tuple[float, float]:
    if n * (n - 1) / 2 > MAX_PAIRS:
        raise InputError(
            'this generator tries every pair, which limits it to 10,000 nodes. "fast_gnp_random" '
            "has no such limit."
        )
    return n, share * n * (n - 1) / 2


def _tree(branches: int, height: int) -> tuple[float, float]:
    nodes = height + 1 if branches < 2 else math.pow(branches, height + 1) / (branches - 1)
    return nodes, nodes


# Each takes the generator's own arguments, and returns about how many nodes and edges it makes.
_SIZES: dict[str, Size] = {
    **dict.fromkeys(
        ("cycle", "path", "star", "wheel", "random_labeled_tree"), lambda n: (n, 2 * n)
    ),
    **dict.fromkeys(("ladder", "circular_ladder"), lambda n: (2 * n, 3 * n)),
    **dict.fromkeys(
        ("karate_club", "florentine_families", "les_miserables", "petersen", "dodecahedral"),
        lambda: (0, 0),
    ),
    **dict.fromkeys(("erdos_renyi", "gnp_random"), lambda n, p: _all_pairs(n, p)),
    **dict.fromkeys(
        ("watts_strogatz", "connected_watts_strogatz", "newman_watts_strogatz"),
        lambda n, k, p: (n, n * k),
    ),
    **dict.fromkeys(
        ("grid_2d", "triangular_lattice"), lambda m, n, periodic=False: (m * n, 3 * m * n)
    ),
    **dict.fromkeys(("connected_caveman",), lambda l, k: (l * k, l * k * k / 2)),  # noqa: E741
    "balanced_tree": lambda r, h: _tree(r, h),
    "barabasi_albert": lambda n, m: (n, n * m),
    "barbell": lambda m1, m2: (2 * m1 + m2, m1 * m1 + m2),
    "binomial_tree": lambda n: _tree(2, n - 1),
    "complete": lambda n: (n, n * (n - 1) / 2),
    "complete_bipartite": lambda n1, n2: (n1 + n2, n1 * n2),
    "fast_gnp_random": lambda n, p: (n, p * n * n / 2),
    "full_rary_tree": lambda r, n: (n, n),
    "gnm_random": lambda n, m: (n, m),
    "hexagonal_lattice": lambda m, n, periodic=False: (2 * m * n, 3 * m * n),
    "hypercube": lambda n: (math.pow(2, n), n * math.pow(2, n - 1)),
    "lollipop": lambda m, n: (m + n, m * m / 2 + n),
    "planted_partition": lambda l, k, p_in, p_out: _all_pairs(l * k, p_in / l + p_out),  # noqa: E741
    "powerlaw_cluster": lambda n, m, p: (n, n * m),
    "random_geometric": lambda n, radius: (n, n * n * min(1, math.pi * radius**2) / 2),
    "random_regular": lambda d, n: (n, n * d / 2),
    "ring_of_cliques": lambda num_cliques, clique_size: (
        num_cliques * clique_size,
        num_cliques * clique_size**2 / 2,
    ),
    "waxman": lambda n, beta=0.4, alpha=0.1: _all_pairs(n, beta / 4),
}


def generate(name: str, arguments: dict[str, Any], options: EdgeOptions) -> Graph:
    if name == "modular52":
        _check_arguments(name, arguments, lambda: (0, 0))
        graph = read_graph(
            shipped("examples") / "modular52.edgelist", ReadOptions(links=options.links)
        ).graph
        if not options.directed:
            return graph
        ends = np.r_[graph.ends, graph.ends[:, ::-1]]
        return replace(graph, ends=ends, weights=np.ones(len(ends)), directed=True)
    name = name.removesuffix("_graph")
    if name not in _SIZES:
        known = ["modular52", waypoint.NAME, *_SIZES]
        raise InputError(f"there is no generator {name!r}. {suggest(name, known)}")

    import networkx  # Slow to load, and most scenarios can do without.

    function = getattr(networkx, f"{name}_graph", None) or getattr(networkx, name)
    shape = dict(arguments)
    seed = {}
    if "seed" in inspect.signature(function).parameters:
        seed["seed"] = shape.pop("seed", DEFAULT_SEED)
    _check_arguments(name, shape, _SIZES[name])
    try:
        check_size(*_SIZES[name](**shape))
        made = function(**shape, **seed)
    except OverflowError:
        check_size(math.inf, math.inf)
    except InputError:
        raise
    except (networkx.NetworkXException, TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"{name} cannot be built with {arguments}: {error}") from None
    return replace(from_networkx(made, options), notes=())


def from_networkx(graph: Any, options: EdgeOptions) -> Graph:
    draft = Draft(options, directed=graph.is_directed())
    for node, attributes in graph.nodes(data=True):
        draft.add_node(node, attributes)
    if len(draft.nodes) < len(graph):
        raise InputError('two nodes have the same name as text, as 1 and "1" do. Relabel them.')
    for edge in graph.edges(data=True):
        draft.add_edge(*edge)
    if options.links and not graph.is_directed():
        draft.notes += [
            f"networkx keeps no order of an edge's ends, so {names[0]!r} is for the way from the "
            "node that was added first; a DiGraph keeps yours"
            for names in options.links.names.values()
            if len(names) == 2
        ]
    return draft.finish()


def _check_arguments(name: str, arguments: dict[str, Any], size: Size) -> None:
    wanted = inspect.signature(size).parameters
    for key, value in arguments.items():
        if key not in wanted:
            keys = [*wanted, "laziness", "component"]
            raise InputError(f"{name} has no argument {key!r}. {suggest(key, keys)}")
        if not isinstance(value, int | float) or not 0 <= value < math.inf:
            raise InputError(f"{name}'s argument {key} must be a number from 0 up, not {value!r}.")
    for key, parameter in wanted.items():
        if key not in arguments and parameter.default is parameter.empty:
            raise InputError(f"{name} needs the argument {key}. Add it to [graph].")
