"""The monitor's state for Prometheus."""

import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from srrw.errors import InputError
from srrw.monitor.free_monitor import FreeMonitor

_COUNTERS = {
    "forks": "Tokens made by forks, or created by idle nodes.",
    "creations": "Tokens created by idle nodes.",
    "regenerations": "Tokens made by nodes that had no visit for their waiting time.",
    "inserted": "Tokens added by shocks.",
    "deaths": "Tokens deleted by traps.",
    "terminations": "Tokens ended by the policy.",
    "removed": "Tokens removed by shocks.",
}


class Metrics(Collector):
    """The event loop takes snapshots, and the server's threads read only those."""

    def __init__(self) -> None:
        self._snapshot: list[Metric] = []

    def collect(self) -> list[Metric]:
        return self._snapshot

    def update(self, monitor: FreeMonitor) -> None:
        listener, audit = monitor.listener, monitor.listener.audit
        closed, still_open = audit.tally.totals.counts, audit.ledger.open_steps.values()
        low, high = audit.header.spec.corridor or (float("nan"),) * 2
        gauges = {
            "population": ("Live tokens.", listener.population),
            "corridor_low": ("The corridor's lower edge.", low),
            "corridor_high": ("The corridor's upper edge.", high),
            "stretch": (
                "Recent mean time between a token's visits, in slots.",
                audit.ledger.recent_hop_slots,
            ),
            "pace": ("The slots that a step takes, as the nodes measure it.", audit.ledger.pace),
            "connected": (
                "1 while the monitor is connected to the broker.",
                monitor.connection.connected.is_set(),
            ),
            "nodes_missing": ("Nodes that are not online.", len(listener.missing)),
            "lost": (
                "Tokens lost. It falls when one turns up again.",
                closed.lost + sum(len(step.losses) for step in still_open),
            ),
        }
        snapshot: list[Metric] = [
            GaugeMetricFamily(f"srrw_{name}", *gauge) for name, gauge in gauges.items()
        ]
        for name, text in _COUNTERS.items():
            total = getattr(closed, name) + sum(getattr(step, name) for step in still_open)
            snapshot.append(CounterMetricFamily(f"srrw_{name}", text, total))
        visits = closed.token_steps + sum(step.visits for step in still_open)
        snapshot.append(CounterMetricFamily("srrw_visits", "Visits of tokens to nodes.", visits))
        snapshot.append(
            CounterMetricFamily(
                "srrw_rejected",
                "Messages rejected as invalid.",
                audit.traffic_totals.total.rejected,
            )
        )
        online = GaugeMetricFamily(
            "srrw_node_online", "1 while the node is online.", labels=["node"]
        )
        for node in sorted(listener.nodes):
            online.add_metric([node], node in listener.online)
        self._snapshot = [*snapshot, online]


@contextlib.contextmanager
def serving(address: str) -> Iterator[Metrics]:
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"--metrics takes a port, such as 9464 or 0.0.0.0:9464, not {address!r}.")
    registry, metrics = CollectorRegistry(), Metrics()
    registry.register(metrics)
    try:
        server, _ = start_http_server(int(port), host.strip("[]") or "127.0.0.1", registry)
    except OSError as error:
        raise InputError(
            f"cannot serve metrics on {address}: {error.strerror}. Pick another."
        ) from None
    try:
        yield metrics
    finally:
        server.shutdown()
        server.server_close()
