"""The monitor's state for Prometheus."""

import asyncio
import contextlib
import math
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from broker_config.certificates import validity_of
from node_daemon.errors import BrokerError
from node_daemon.mqtt.client import Validity
from node_daemon.tasks import race
from srrw.engines.monitor.brokers import Brokers
from srrw.engines.monitor.free_monitor import FreeMonitor
from srrw.engines.monitor.listener import Listener
from srrw.errors import InputError
from srrw.results.analysis.suspects import Suspect
from srrw.results.ledger.counters import COUNTERS
from srrw.results.runlog.monitor_log import MonitorLog
from srrw.results.runlog.network import Network

EVERY_S, CERTIFICATES_EVERY_S = 1.0, 300.0

_OF_A_SUSPECT = {
    "sent": "Tokens sent to a suspect.",
    "vanished": "Tokens that vanished at a suspect.",
    "invented": "Tokens from a suspect that no node reported making.",
    "p_value": "The chance of such evidence against any node of an honest network, at most.",
}


class Metrics(Collector):
    """This collects metrics.

    The event loop takes snapshots, and the server's threads read those.
    """

    def __init__(self) -> None:
        self._snapshot: list[Metric] = []
        self._validities: dict[str, Validity] = {}

    def collect(self) -> list[Metric]:
        return self._snapshot

    async def keep_up(self, monitor: FreeMonitor, log: MonitorLog, network: Network) -> NoReturn:
        if (file := network.broker.cert_file) and (own := validity_of(Path(file))):
            self._validities["monitor"] = own
        await race(
            self._take_snapshots(monitor, log),
            self._watch_certificates(monitor, network),
            monitor.keep_clearing_doubts(),
        )

    async def _take_snapshots(self, monitor: FreeMonitor, log: MonitorLog) -> NoReturn:
        counters, is_connected = _Counters(monitor.listener), False
        while True:
            self._snapshot = [
                *_gauges(monitor, log, is_connected=is_connected),
                *counters.read(),
                *_suspects(monitor.listener.audit.suspects),
                *_certificates(self._validities),
            ]
            await asyncio.sleep(EVERY_S)
            is_connected = not await monitor.has_dead_link() and monitor.brokers.connected.is_set()

    async def _watch_certificates(self, monitor: FreeMonitor, network: Network) -> NoReturn:
        while True:
            await monitor.brokers.connected.wait()
            if monitor.brokers.certificate_validity and (fresh := await _of_the_brokers(network)):
                self._validities["broker"] = fresh
            await asyncio.sleep(CERTIFICATES_EVERY_S)


async def _of_the_brokers(network: Network) -> Validity | None:
    """Connect anew, since a broker can take a new certificate and keep its connections."""

    async def look() -> Validity | None:
        await brokers.connected.wait()
        return brokers.certificate_validity

    brokers = Brokers(network, f"probe {secrets.token_hex(4)}", [], lambda _: None, quiet=True)
    with contextlib.suppress(BrokerError):
        return await race(brokers.run(wait_for_broker=False), look())
    return None


def _certificates(validities: dict[str, Validity]) -> Iterator[Metric]:
    for end, (name, verb) in enumerate((("start", "became valid"), ("expiry", "expires"))):
        times = {of: validity[end] for of, validity in validities.items()}
        yield _labelled(
            f"certificate_{name}_timestamp_seconds", f"When a certificate {verb}.", "of", times
        )


def _gauges(monitor: FreeMonitor, log: MonitorLog, *, is_connected: bool) -> Iterator[Metric]:
    """Yield the gauges. What the monitor cannot know now is NaN, since 0 would look like a fact."""
    listener, audit, roster = monitor.listener, monitor.listener.audit, monitor.listener.roster
    ledger, (low, high) = audit.ledger, audit.header.spec.corridor or (math.nan, math.nan)
    if_connected = 1.0 if is_connected else math.nan
    count, hidden = listener.live_count(now := time.monotonic()), listener.hidden_nodes(now)
    if_counted = math.nan if count.exact is None else if_connected
    if_all_seen = math.nan if hidden else if_connected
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
        "nodes_unknown": (
            "Nodes that run, and are not in the graph.",
            len(roster.strangers) * if_connected,
        ),
        "hosts_hidden": ("Hosts whose brokers do not answer.", len(listener.hidden_hosts(now))),
        "handler_failures_allowed": (
            "The share of visits at which the handler may fail.",
            audit.header.spec.allowed_handler_failures,
        ),
        "log_failing": ("1 while the event log cannot be written.", log.failure is not None),
        "lost": ("Tokens lost. It falls when one turns up again.", audit.lost_so_far),
    }
    yield from (GaugeMetricFamily(f"srrw_{name}", *gauge) for name, gauge in gauges.items())
    latest = audit.latest_measured
    yield _labelled("measurement", "The latest value that a handler has recorded.", "name", latest)
    online = {node: (node in roster.online) * if_connected for node in sorted(roster.nodes)}
    online |= dict.fromkeys(hidden, math.nan)
    yield _labelled("node_online", "1 while the node is online.", "node", online)


class _Counters:
    """They start from 0 with the monitor, and never fall.

    Prometheus takes any fall for a start from 0. A resumed log's totals may be minutes old. Some
    then leap by what the nodes say of the gap, so those count from when that has been booked.
    """

    _NEVER_LEAP = ("visits", "handler_failures", "inserted")

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._is_resuming = listener.audit.last_subscribed is not None
        self._base = self._totals()
        self._counts = dict.fromkeys(self._base, 0)

    def read(self) -> Iterator[Metric]:
        totals, listener, now = self._totals(), self._listener, time.monotonic()
        if self._is_resuming:
            self._base |= {
                key: one for key, one in totals.items() if key[0] not in self._NEVER_LEAP
            }
            ledger = listener.audit.ledger
            booked = ledger.gap_tracker.steady_since + ledger.patience
            self._is_resuming = listener.is_in_gap(now) or listener.slot(now) < booked
        for key, total in totals.items():
            self._counts[key] = max(self._counts[key], total - self._base[key])
            yield CounterMetricFamily(f"srrw_{key[0]}", key[1], self._counts[key])

    def _totals(self) -> dict[tuple[str, str], int]:
        audit = self._listener.audit
        closed, still_open = audit.tally.totals.counts, audit.ledger.open_steps.values()
        visits = closed.token_steps + sum(step.visits for step in still_open)
        failures = audit.failures.total if audit.failures else 0
        return {
            (name, meaning): getattr(closed, name) + sum(getattr(step, name) for step in still_open)
            for name, meaning in ((one.name, one.meaning) for one in COUNTERS if one.is_metric)
        } | {
            ("visits", "Visits of tokens to nodes."): visits,
            ("handler_failures", "Calls of the handler that have failed."): failures,
            ("rejected", "Messages rejected as invalid."): audit.traffic_totals.total.rejected,
        }


def _suspects(suspects: list[Suspect]) -> Iterator[Metric]:
    yield GaugeMetricFamily("srrw_suspects", "Nodes that lose or invent tokens.", len(suspects))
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
