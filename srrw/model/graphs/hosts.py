"""The `[network]` table: which nodes share a host, and which hosts have a broker."""

import dataclasses
import functools
import heapq
import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta

from srrw.errors import InputError, counted, some, suggest
from srrw.model.fields import NodeName, TomlTable

if TYPE_CHECKING:  # A monitor does without numpy.
    from srrw.model.graphs.graph import Graph

MAX_HOSTS = 1000
FIRST_HOST = "1"

Brokers = Literal["one", "per-host"]
HostName = Annotated[str, Meta(min_length=1, max_length=200)]
HostTable = dict[HostName, tuple[NodeName, ...] | Literal["rest"]]


class NetworkKeys(TomlTable, frozen=True, kw_only=True):
    hosts: (
        Annotated[int, Meta(ge=1, le=MAX_HOSTS)]
        | Annotated[HostTable, Meta(min_length=1, max_length=MAX_HOSTS)]
    )
    brokers: Brokers = "one"


@dataclasses.dataclass(frozen=True)
class Hosts:
    nodes: Mapping[str, tuple[str, ...]]
    """By host. A single broker is on the first, and the monitor is on that one's side of a cut."""
    has_one_broker: bool = True

    @property
    def first(self) -> str:
        return next(iter(self.nodes))

    @functools.cached_property
    def host_of(self) -> dict[str, str]:
        return {node: host for host, nodes in self.nodes.items() for node in nodes}

    @property
    def with_brokers(self) -> list[str]:
        return [self.first] if self.has_one_broker else list(self.nodes)

    def broker_of(self, node: str) -> str:
        """Return the host whose broker the node subscribes at."""
        return self.first if self.has_one_broker else self.host_of[node]

    def nodes_on(self, hosts: Iterable[NodeName]) -> tuple[str, ...]:
        return tuple(node for host in hosts for node in self.nodes[str(host)])

    def peers(self, graph: "Graph", node: str) -> dict[str, str]:
        """Return the host of each neighbour and sender that has another broker than this node."""
        own, partners = self.broker_of(node), () if self.has_one_broker else graph.partners(node)
        return {one: host for one in partners if (host := self.broker_of(one)) != own}

    def find(self, name: NodeName) -> str:
        if (host := str(name)) not in self.nodes:
            raise InputError(f"[network] has no host {host!r}. {suggest(host, self.nodes)}")
        return host


def hosts_of(keys: NetworkKeys | None, graph: "Graph") -> Hosts:
    """Put each node on exactly one host. Without a table there is one host with all."""
    if keys is None:
        return Hosts({FIRST_HOST: tuple(graph.names)})
    table = keys.hosts
    if isinstance(table, int):
        table = dict.fromkeys(map(str, range(1, table + 1)), "rest")
    host_of: dict[str, str] = {}
    for host, named in table.items():
        if not named:
            raise InputError(f"the host {host!r} has no nodes. Give it some, or leave it out.")
        for node in map(graph.find, () if named == "rest" else named):
            if node in host_of:
                raise InputError(f"node {node!r} is on {host_of[node]!r} already. Remove one.")
            host_of[node] = host
    rest = [node for node in graph.names if node not in host_of]
    takers = [host for host, named in table.items() if named == "rest"]
    if rest and not takers:
        raise InputError(f'no host has the nodes {some(rest)}. Add them, or give a host "rest".')
    if len(rest) < len(takers):
        raise InputError(
            f"{counted(len(rest), 'node')} for {len(takers):,} hosts would leave a host with no "
            "nodes. Ask for fewer hosts."
        )
    for host, part in zip(takers, _regions(graph, rest, len(takers)), strict=True):
        host_of |= dict.fromkeys(part, host)
    nodes: dict[str, list[str]] = {host: [] for host in table}
    for node in graph.names:
        nodes[host_of[node]].append(node)
    return Hosts({host: tuple(own) for host, own in nodes.items()}, keys.brokers == "one")


def _regions(graph: "Graph", names: list[str], count: int) -> Iterable[list[str]]:
    """Cut the nodes into so many parts of equal size, with few edges between them.

    A part grows from a node with few free neighbours, always by the node that has the highest share
    of its free edges into the part. Only the order of names breaks ties, so all machines agree.
    """
    order, matrix = sorted(names, key=lambda name: (len(name), name)), graph.both_ways
    rank = {graph.index[name]: at for at, name in enumerate(order)}
    rows = (matrix.indices[matrix.indptr[node] : matrix.indptr[node + 1]] for node in rank)
    others = [sorted(rank[one] for one in row.tolist() if one in rank) for row in rows]
    free = {node: len(own) for node, own in enumerate(others)}
    seeds = sorted((edges, node) for node, edges in free.items())
    for parts_left in range(count, 0, -1):
        size, part, found = -(-len(free) // parts_left), list[str](), itertools.count()
        inward: dict[int, int] = {}
        border: list[tuple[float, int, int]] = []
        while len(part) < size:
            if (node := heapq.heappop(border or seeds)[-1]) not in free:  # type: ignore[misc]
                continue
            del free[node]
            part.append(order[node])
            for other in filter(free.__contains__, others[node]):
                free[other] -= 1
                inward[other] = edges = inward.get(other, 0) + 1
                heapq.heappush(border, (-edges / (edges + free[other]), next(found), other))
                heapq.heappush(seeds, (free[other], other))
        yield part
