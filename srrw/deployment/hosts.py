"""The hosts file: which nodes run where."""

import hashlib
import heapq
import ipaddress
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from srrw.errors import InputError, some, suggest
from srrw.model.fields import NodeName, TomlTable
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.hosts import Brokers
from srrw.model.scenario.convert import at_key, convert, join
from srrw.model.scenario.files import read_toml

MAX_NODES = 100_000
_HOST_NAME = re.compile(
    r"(?=.{1,253}\Z)[A-Za-z0-9][A-Za-z0-9-]{0,62}(\.[A-Za-z0-9][A-Za-z0-9-]{0,62})*"
)

_CLAUSE = r" *(===?|~=|!=|[<>]=?) *[\w.*+!-]+"
_PACKAGE = re.compile(rf"[^\W_][\w.-]*(\[[\w.,-]+\])?({_CLAUSE}( *,{_CLAUSE})*)?", re.ASCII)
_DEVICE = re.compile(r"/dev(/\w[\w.+-]*)+", re.ASCII)

Needs = Annotated[tuple[Annotated[str, Meta(max_length=200)], ...], Meta(max_length=200)]
Port = Annotated[int, Meta(ge=1024, le=65535)]


class _Needing(TomlTable, frozen=True, kw_only=True):
    """What a handler needs, on one host or on all."""

    packages: Needs = ()
    devices: Needs = ()

    def __post_init__(self) -> None:
        for package in filter(lambda one: not _PACKAGE.fullmatch(one), self.packages):
            raise ValueError(
                f'packages: {package!r} is not a name with versions. Write it like "smbus2>=0.4"'
            )
        for device in filter(lambda one: not _DEVICE.fullmatch(one), self.devices):
            raise ValueError(
                f"devices: {device!r} is not a path below /dev of letters, digits and _.+-. Write "
                'it like "/dev/i2c-1"'
            )


class Host(_Needing, frozen=True):
    address: str | None = None
    """Its DNS name or IP address; by default, its name."""
    nodes: tuple[NodeName, ...] | Literal["rest"] = ()
    """`rest` takes an equal share of the nodes that no host names."""
    port: Port | None = None
    """Of its own broker."""
    board: Literal["micropython"] | None = None
    """A microcontroller, which runs one node and nothing else."""


class Layout(_Needing, frozen=True, kw_only=True):
    version: Literal[1] = 1
    hosts: dict[str, Host]
    broker: str | None = None
    monitor: str | None = None
    port: Port = 8883
    metrics_port: Port = 9464
    metrics_address: str | None = None
    """The IP address on which the monitor serves metrics; by default, loopback."""
    log: Literal["visits", "totals"] = "visits"
    log_mb: Annotated[float, Meta(ge=0.1, le=1e6)] | None = None
    brokers: Brokers = "one"

    @property
    def log_options(self) -> list[str]:
        detail = ["--log", self.log] if self.log != "visits" else []
        return detail + (["--log-mb", f"{self.log_mb:g}"] if self.log_mb else [])

    @property
    def host_of(self) -> dict[str, str]:
        return {node: host for host in self.hosts for node in self.nodes_on(host)}

    def named_as(self, names: Iterable[str]) -> "Layout":
        """Return a copy with each host renamed to the one of `names` with its folder, if any."""
        by_word = {host_word(name): name for name in names}
        renamed = {name: by_word.get(host_word(name), name) for name in self.hosts}
        return replace(
            self,
            hosts={renamed[name]: host for name, host in self.hosts.items()},
            broker=self.broker and renamed[self.broker],
            monitor=self.monitor and renamed[self.monitor],
        )

    def scraped_at(self, monitor_address: str) -> str:
        """Return the address at which Prometheus finds the metrics."""
        address = self.metrics_address or "127.0.0.1"
        return monitor_address if ipaddress.ip_address(address).is_unspecified else address

    @property
    def boards(self) -> list[str]:
        return [name for name, host in self.hosts.items() if host.board]

    @property
    def broker_host(self) -> str:
        return self.broker or next((one for one in self.hosts if one not in self.boards), "")

    @property
    def monitor_host(self) -> str:
        return self.monitor or self.broker_host

    @property
    def with_own_brokers(self) -> list[str]:
        """Return the hosts that have a broker for just their nodes, the monitor's first."""
        hosts = (host for host in self.hosts if self.brokers != "one" and self.hosts[host].nodes)
        return sorted(hosts, key=lambda host: host != self.monitor_host)

    @property
    def broker_bundles(self) -> dict[str, str]:
        """Return the folder of each broker, by its host."""
        own = {host: f"brokers/{host_word(host)}" for host in self.with_own_brokers}
        return own or {self.broker_host: "broker"}

    def port_of(self, host: str) -> int:
        return self.hosts[host].port or self.port

    def nodes_on(self, host: str) -> list[str]:
        return list(map(str, self.hosts[host].nodes))

    def packages_on(self, host: str) -> list[str]:
        return sorted({*self.packages, *self.hosts[host].packages})

    def devices_on(self, host: str) -> list[str]:
        return sorted({*self.devices, *self.hosts[host].devices})

    def address_of(self, host: str) -> str:
        address = self.hosts[host].address or host
        if not _HOST_NAME.fullmatch(address) and not _is_ip(address):
            raise InputError(
                f"{join('hosts', host)}: {address!r} is not a DNS name or an IP address. "
                "Give the host an address in the hosts file."
            )
        return address


def _is_ip(address: str) -> bool:
    try:
        ipaddress.ip_address(address)
    except ValueError:
        return False
    return "%" not in address  # A zone may hold any text.


def is_loopback(address: str) -> bool:
    return address == "localhost" or (_is_ip(address) and ipaddress.ip_address(address).is_loopback)


def with_port(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def plain_word(name: str) -> str:
    """Make a name safe for paths, certificates and configs. A hash keeps altered ones apart."""
    if re.fullmatch(r"[a-z0-9]+([.-][a-z0-9]+)*", name) and len(name) <= 40:
        return name
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stem = re.sub(r"[^a-z0-9]+", "-", letters)[:30].strip("-") or "x"
    return f"{stem}_{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def host_word(name: str) -> str:
    """Return the word that names a host's folder.

    A deployment from version 0.1 knows its hosts only by these words, so a name that is one already
    stays.
    """
    return name if re.fullmatch(r"[a-z0-9-]{1,30}_[0-9a-f]{16}", name) else plain_word(name)


def on_one_machine(graph: Graph, nodes_per_host: int | None) -> Layout:
    _check_size(graph)
    names, size = tuple(graph.names), nodes_per_host or len(graph.names)
    parts = [names[start : start + size] for start in range(0, len(names), size)]
    if len(parts) == 1:
        return Layout(hosts={"localhost": Host("127.0.0.1", names)})
    return Layout(
        hosts={str(number): Host("127.0.0.1", part) for number, part in enumerate(parts, 1)}
    )


def read_hosts(path: Path) -> Layout:
    document = read_toml(path)
    with at_key(str(path)):
        if isinstance(hosts := document.get("hosts"), dict):
            document["hosts"] = _rejoined(hosts)
        layout: Layout = convert(document, Layout)
        if not layout.hosts:
            raise InputError("there are no hosts. Add a table such as [hosts.pi-1].")
        for role, host in (("broker", layout.broker), ("monitor", layout.monitor)):
            if host is not None and host not in layout.hosts:
                raise InputError(
                    f"{role}: there is no host {host!r}. {suggest(host, layout.hosts)}"
                )
        if layout.brokers == "per-host" and layout.broker is not None:
            raise InputError(
                'broker: with brokers = "per-host" no host has the one broker. To keep the monitor '
                "there, write monitor in place of broker."
            )
        for name in (name for name, host in layout.hosts.items() if host.port):
            if layout.brokers == "one":
                raise InputError(
                    f"{join('hosts', name)}.port is for a host's own broker. Move it to the top, "
                    'or set brokers = "per-host".'
                )
        if layout.metrics_address is not None and not _is_ip(layout.metrics_address):
            raise InputError(
                f"metrics_address: {layout.metrics_address!r} is not an IP address. Give one of "
                'the monitor\'s host, or "0.0.0.0" for all.'
            )
    return layout


def with_nodes_placed(layout: Layout, graph: Graph, earlier: Layout | None = None) -> Layout:
    """Return the layout with every node on exactly one host, and labels resolved to node ids."""
    _check_size(graph)
    placed = _place(layout, graph, earlier.host_of if earlier else {})
    for name in (name for name, nodes in placed.items() if not nodes):
        if layout.brokers == "per-host" and name != layout.monitor_host:
            raise InputError(
                f"{join('hosts', name)} has no nodes, so it would run nothing. Give it some, make "
                "it the monitor's host, or leave it out."
            )
    return replace(
        layout,
        hosts={
            name: replace(host, nodes=tuple(placed[name])) for name, host in layout.hosts.items()
        },
    )


def refuse_shared_ports(listeners: dict[str, tuple[str, int]]) -> None:
    """Raise if two hosts' brokers would have one address and port."""
    hosts: dict[tuple[str, int], str] = {}
    for host, (address, port) in listeners.items():
        plain = str(ipaddress.ip_address(address)) if _is_ip(address) else address.lower()
        other = hosts.setdefault(("127.0.0.1" if plain == "localhost" else plain, port), host)
        if other != host:
            raise InputError(
                f"the brokers of the hosts {other!r} and {host!r} would both listen at "
                f"{with_port(address, port)}. Give one of them another address or port."
            )


def _place(layout: Layout, graph: Graph, earlier: dict[str, str]) -> dict[str, list[str]]:
    host_of: dict[str, str] = {}
    for name, host in layout.hosts.items():
        with at_key(join("hosts", name)):
            for node in map(graph.find, () if host.nodes == "rest" else host.nodes):
                if node in host_of:
                    raise InputError(f"node {node!r} is on {host_of[node]!r} already. Remove one.")
                host_of[node] = name
    rest = [node for node in graph.names if node not in host_of]
    takers = [name for name, host in layout.hosts.items() if host.nodes == "rest"]
    if rest and not takers:
        raise InputError(
            f'no host has the nodes {some(rest)}. Add them, or give a host nodes = "rest".'
        )
    host_of |= _shared(rest, takers, earlier) if rest else {}
    placed: dict[str, list[str]] = {name: [] for name in layout.hosts}
    for node, name in host_of.items():
        placed[name].append(node)
    return placed


def _shared(nodes: list[str], takers: list[str], earlier: dict[str, str]) -> dict[str, str]:
    """Share the nodes equally among the takers, and return each node's host.

    Nodes stay where they were as far as that allows, since a move restarts them.
    """
    counts = dict.fromkeys(takers, 0)
    share, larger = divmod(len(nodes), len(takers))
    host_of: dict[str, str] = {}
    for node in nodes:
        host = earlier.get(node)
        if host in counts and counts[host] < share + (larger > 0):
            larger -= counts[host] == share
            host_of[node], counts[host] = host, counts[host] + 1
    emptiest = sorted((count, order) for order, count in enumerate(counts.values()))
    for node in nodes:
        if node not in host_of:
            count, order = emptiest[0]
            host_of[node] = takers[order]
            heapq.heapreplace(emptiest, (count + 1, order))
    return {node: host_of[node] for node in nodes}


def _rejoined(hosts: dict[str, object]) -> dict[str, object]:
    """Rejoin dotted host names, since TOML reads `[hosts.pi.local]` as nested tables."""
    flat: dict[str, object] = {}
    for name, table in hosts.items():
        if (
            isinstance(table, dict)
            and table
            and all(isinstance(one, dict) for one in table.values())
        ):
            flat |= {f"{name}.{rest}": inner for rest, inner in _rejoined(table).items()}
        else:
            flat[name] = table
    return flat


def _check_size(graph: Graph) -> None:
    if len(graph.names) > MAX_NODES:
        raise InputError(f"a deployment has at most {MAX_NODES:,} nodes. Use a smaller graph.")
