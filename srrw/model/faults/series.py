"""The plain faults for which one with `every_steps`, `pick` or `hops` stands."""

from collections.abc import Iterator
from itertools import cycle

from msgspec import UNSET
from msgspec.structs import replace

from node_daemon.core.randomness import Purpose, uniform
from srrw.errors import InputError
from srrw.model.faults.kinds import SERIES_KEYS, Fault, OnNodes
from srrw.model.graphs.graph import Graph

MAX_STRUCK_NODES = 2_000_000


def series(fault: Fault, index: int, graph: Graph, key: int, steps: int) -> Iterator[Fault]:
    """Yield the faults in order of time. Repeats share a name, and so are one group."""
    starts = range(fault.at, steps, fault.every_steps or steps)[: fault.times or None]
    plain = replace(fault, **dict.fromkeys(SERIES_KEYS[:2], UNSET))
    if fault.every_steps and not fault.name:
        plain = replace(plain, name=f"repeated {fault.kind} (faults.{index})")
    if not isinstance(plain, OnNodes):
        yield from (replace(plain, at=at) for at in starts)
        return
    struck = 0
    for at, centres in zip(starts, _centres(plain, starts, graph, key), strict=False):
        nodes = graph.within(plain.hops, centres, at) if plain.hops else centres
        if (struck := struck + len(nodes)) > MAX_STRUCK_NODES:
            raise InputError(
                f"faults.{index}: its repeats strike over {MAX_STRUCK_NODES:,} nodes in all. "
                "Lower hops or times."
            )
        yield replace(plain, at=at, nodes=tuple(nodes), pick=UNSET, hops=UNSET)


def _centres(fault: OnNodes, starts: range, graph: Graph, key: int) -> Iterator[list[str]]:
    """Yield the nodes that each repeat picks. Without a list, "2" comes before "10"."""
    nodes = list(map(str, fault.nodes)) or sorted(graph.names, key=lambda name: (len(name), name))
    if fault.pick in (UNSET, "in_turn"):
        yield from cycle([[node] for node in nodes] if fault.pick else [nodes])
    allowed, here = set(nodes), None
    for at in starts:
        choices = nodes
        if fault.pick == "walk" and here is not None:
            near = [node for node in graph.within(1, [here], at) if node in allowed]
            choices = [node for node in near if node != here] or [here]
        here = choices[int(uniform(key, 0, at, Purpose.SCHEDULE) * len(choices))]
        yield [here]
