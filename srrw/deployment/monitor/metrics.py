"""The monitor's state for Prometheus."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from broker_config.certificates import expiry_of
from node_daemon.config import BrokerAccess
from node_daemon.tasks import race
from srrw.engines.monitor.free_monitor import FreeMonitor
from srrw.errors import InputError
from srrw.results.analysis.suspects import Suspect
from srrw.results.ledger.counters import COUNTERS
from srrw.results.runlog.monitor_log import MonitorLog

EVERY_S = 1.0

_OF_A_SUSPECT = {
    "sent": "Tokens sent to a suspect.",
    "vanished": "Tokens that vanished at a suspect.",
    "p_value": "The chance of such evidence against any node of an honest network, at most.",
}


class Metrics(Collector):
    """This collects metrics.

    The event loop takes snapshots, and the server's threads read those.
    """

    def __init__(self) -> None:
        self._snapshot: list[Metric] = []

    def collect(self) -> list[Metric]:
        return self._snapshot

    async def keep_up(
        self, monitor: FreeMonitor, log: MonitorLog, access: BrokerAccess
    ) -> NoReturn:
        await race(self._take_snapshots(monitor, log, access), monitor.keep_clearing_doubts())

    async def _take_snapshots(
        self, monitor: FreeMonitor, log: MonitorLog, access: BrokerAccess
    ) -> NoReturn:
        own = expiry_of(Path(access.cert_file)) if access.cert_file else None
        is_connected = False
        while True:
            expiries = {
                "monitor": own and own.timestamp(),
                "broker": monitor.brokers.certificate_expiry,
            }
            self._snapshot = [
                *_gauges(monitor, log, is_connected=is_connected),
                *_counters(monitor),
                *_suspects(monitor.listener.audit.suspects),
                _labelled(
                    "certificate_expiry_timestamp_seconds",
                    "When a certificate expires.",
                    "of",
                    {name: at for name, at in expiries.items() if at},
                ),
            ]
            await asyncio.sleep(EVERY_S)
            is_connected = not await monitor.has_dead_link() and monitor.brokers.connected.is_set()


def _gauges(monitor: FreeMonitor, log: MonitorLog, *, is_connected: bool) -> Iterator[Metric]:
    """Yield the gauges. What the monitor cannot know now is NaN, since 0 would look like a fact."""
    listener, audit, roster = monitor.listener, monitor.listener.audit, monitor.listener.roster
    ledger, (low, high) = audit.ledger, audit.header.spec.corridor or (math.nan, math.nan)
    if_connected = 1.0 if is_connected else math.nan
    count, hidden = listener.live_count(now := time.monotonic()), listener.hidden_nodes(now)
    if_counted = math.nan if count.exact is None else if_connected
    if_all_seen = math.nan if hidden else if_connected
    lost = audit.tally.totals.counts.lost + sum(
        len(one.losses) + one.lost_on_links for one in ledger.open_steps.values()
    )
    gauges = {
        "population": ("Live tokens.", listener.population * if_counted),
        "population_at_least": (
            "Live tokens, or while that is unknown, those that can be seen.",
            count.at_least * is_connected,
        ),
        "corridor_low": ("The corridor's lower edge.", low),
        "corridor_high": ("The corridor's upper edge.", high),
        "stretch": (
            "Recent mean time between a token's visits, in slots.",
            ledger.recent_hop_slots * if_counted,
        ),
        "pace": ("The slots that a step takes, as the nodes measure it.", ledger.pace * if_counted),
        "connected": ("1 while the monitor is connected to a broker.", is_connected),
        "nodes_missing": (
            "Nodes that are not online.",
            (len(roster.nodes) - len(roster.online)) * if_all_seen,
        ),
        "nodes_mismatched": (
            "Online nodes that run other rules than the scenario's.",
            len(roster.with_other_rules) * if_connected,
        ),
        "hosts_hidden": ("Hosts whose brokers do not answer.", len(listener.hidden_hosts(now))),
        "log_failing": ("1 while the event log cannot be written.", log.failure is not None),
        "lost": ("Tokens lost. It falls when one turns up again.", lost),
    }
    yield from (GaugeMetricFamily(f"srrw_{name}", *gauge) for name, gauge in gauges.items())
    latest = audit.latest_measured
    yield _labelled("measurement", "The latest value that a handler has recorded.", "name", latest)
    online = {node: (node in roster.online) * if_connected for node in sorted(roster.nodes)}
    online |= dict.fromkeys(hidden, math.nan)
    yield _labelled("node_online", "1 while the node is online.", "node", online)


def _counters(monitor: FreeMonitor) -> Iterator[Metric]:
    audit = monitor.listener.audit
    closed, still_open = audit.tally.totals.counts, audit.ledger.open_steps.values()
    for name, text in ((one.name, one.meaning) for one in COUNTERS if one.is_metric):
        total = getattr(closed, name) + sum(getattr(step, name) for step in still_open)
        yield CounterMetricFamily(f"srrw_{name}", text, total)
    visits = closed.token_steps + sum(step.visits for step in still_open)
    yield CounterMetricFamily("srrw_visits", "Visits of tokens to nodes.", visits)
    rejected = audit.traffic_totals.total.rejected
    yield CounterMetricFamily("srrw_rejected", "Messages rejected as invalid.", rejected)


def _suspects(suspects: list[Suspect]) -> Iterator[Metric]:
    yield GaugeMetricFamily("srrw_suspects", "Nodes at which tokens vanish.", len(suspects))
    for name, text in _OF_A_SUSPECT.items():
        values = {one.node: getattr(one, name) for one in suspects}
        yield _labelled(f"suspect_{name}", text, "node", values)


def _labelled(name: str, text: str, label: str, values: dict[str, float]) -> Metric:
    family = GaugeMetricFamily(f"srrw_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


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
