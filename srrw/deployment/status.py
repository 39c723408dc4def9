"""`srrw status`: a few seconds of listening to a network, and what is wrong with it."""

import datetime
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from msgspec import Struct

from broker_config.certificates import validity_of
from node_daemon.config import BrokerAccess
from node_daemon.errors import BrokerError
from node_daemon.mqtt.client import Validity
from srrw.deployment.tree import Manifest
from srrw.engines.monitor.roster import Roster, in_order
from srrw.engines.monitor.survey import MOST_LISTENING_S, Survey
from srrw.errors import InputError, counted, some
from srrw.model.plan.certified_scenario import bare_spec, digest_of
from srrw.model.scenario.model import Model
from srrw.results.analysis.suspects import Suspect
from srrw.results.runlog.network import Network

EXPIRY_WARNING, LAST_SHARE = datetime.timedelta(days=30), 1 / 6
"""A certificate is about to end within both. Public ones are renewed with a third left."""


class NodeStatus(Struct, frozen=True):
    node: str
    host: str | None
    """Where the deployment has placed it."""
    reported_host: str | None
    """What its machine calls itself."""
    online: bool | None
    """None if its broker cannot be reached, or if it is `silent`."""
    version: str | None
    rules: Literal["current", "other", "unknown"]
    digest: str | None
    save_error: str | None
    measurements: dict[str, float]
    """The latest value of each name."""
    silent: bool
    """Whether its broker takes it to be online, and it does not answer."""


class Expiry(Struct, frozen=True):
    name: str
    expires: datetime.datetime
    starts: datetime.datetime


class Status(Struct, frozen=True):
    ok: bool
    problems: list[str]
    run: str
    connected: bool
    population: int | None
    """None while some tokens may be out of sight."""
    corridor: tuple[int, int] | None
    pace: float | None
    slot_ms: float | None
    nodes: list[NodeStatus]
    certificates: list[Expiry]
    """The first to expire comes first."""
    suspects: list[Suspect]
    """The monitor's. A few seconds are too short to find any."""
    measurements: dict[str, float]
    """Of each name, the value that any node has recorded last."""
    population_at_least: int
    hidden_hosts: list[str]
    """Those whose own brokers do not answer."""
    monitor: bool | None
    """Whether it runs, or None if none is known to be meant to."""
    unknown_nodes: list[str]


async def status(model: Model, network: Network, folder: Path, manifest: Manifest | None) -> Status:
    if not model.scenario.slot_ms:
        raise InputError("that run is in lockstep, where it shows its own progress.")
    digests = functools.partial(digest_of, model, is_emulated=network.supervised)
    roster = Roster(model.graph.names, digests, network.code or None)
    access, survey, failure = network.broker, Survey(bare_spec(model), roster, network), None
    try:
        await survey.take()
    except BrokerError as error:
        failure = str(error).rstrip(".")
    host_of = manifest.layout.host_of if manifest and manifest.layout else {}
    unseen = survey.hidden_nodes
    nodes = [
        _node_status(
            node, host_of.get(node), survey.roster, is_known=not (failure or node in unseen)
        )
        for node in in_order(model.graph.names)
    ]
    certificates = _expiries(access, folder, manifest, survey.broker_validity)
    problems = (
        [failure]
        if failure
        else [
            *_node_problems(survey),
            *_count_problems(survey),
            *_service_problems(survey, network),
        ]
    )
    problems += expiring(certificates)
    return Status(
        ok=not problems,
        problems=problems,
        run=access.run,
        connected=not failure,
        population=survey.populations[-1] if survey.populations and not failure else None,
        corridor=survey.spec.corridor,
        pace=survey.ledger.pace if survey.seen and not failure else None,
        slot_ms=survey.spec.slot_ms,
        nodes=nodes,
        certificates=certificates,
        suspects=survey.suspects,
        measurements=_latest_measurements(survey.roster),
        population_at_least=0 if failure else (survey.populations or [survey.seen])[-1],
        hidden_hosts=list(network.hosts or ()) if failure else list(survey.hidden),
        monitor=survey.sign is not None if network.monitored and not failure else None,
        unknown_nodes=in_order(survey.roster.strangers),
    )


def _latest_measurements(roster: Roster) -> dict[str, float]:
    heard = (pair for presence in roster.online.values() for pair in presence.measured.items())
    oldest_first = sorted(heard, key=lambda pair: (pair[0], -pair[1].seconds_ago))
    return {name: one.value for name, one in oldest_first}


def _node_status(node: str, host: str | None, roster: Roster, *, is_known: bool) -> NodeStatus:
    presence = roster.latest.get(node)
    rules: Literal["current", "other", "unknown"] = "unknown"
    if presence and presence.rules and node in roster.online:
        rules = "other" if node in roster.with_other_rules else "current"
    return NodeStatus(
        node,
        host,
        presence.host if presence else None,
        node in roster.online if is_known and node not in roster.silent else None,
        presence.version if presence else None,
        rules,
        presence.rules if presence else None,
        presence.save_error if presence else None,
        {name: one.value for name, one in presence.measured.items()} if presence else {},
        is_known and node in roster.silent,
    )


def _node_problems(survey: Survey) -> Iterator[str]:
    roster = survey.roster
    if hosts := list(survey.hidden):
        yield f"cannot see the hosts {some(hosts)}: {survey.hidden[hosts[0]].rstrip('.')}"
    if missing := in_order({*roster.missing} - survey.hidden_nodes - {*roster.silent}):
        yield f"offline: {some(missing)}"
    if silent := in_order({*roster.silent} - survey.hidden_nodes):
        yield f"no answer from {some(silent)}, which may be stalled or just cut off"
    if strangers := in_order(roster.strangers):
        yield f"not in the graph, and still running: {some(strangers)}. Roll out their hosts"
    if survey.failures.total > survey.spec.allowed_handler_failures * survey.visits:
        yield survey.failures.describe(survey.visits)
    if differing := in_order(roster.with_other_rules):
        yield f"other rules than the scenario's: {some(differing)}. Run `srrw apply`, or roll out"
    if unsaved := in_order(node for node, one in roster.online.items() if one.save_error):
        error = roster.online[unsaved[0]].save_error
        yield f"cannot save their state: {some(unsaved)} ({error}). A restart would lose work"
    if traps := [one.node for one in survey.suspects if not one.invented]:
        yield f"tokens vanish at {some(traps)}"
    if flooders := [one.node for one in survey.suspects if one.invented]:
        yield f"tokens are invented by {some(flooders)}"


def _count_problems(survey: Survey) -> Iterator[str]:
    corridor = survey.spec.corridor
    if survey.missing_reports:
        yield (
            f"the broker has dropped {counted(survey.missing_reports, 'report')}. If it limits a "
            "client's messages a second, raise that, or lengthen the slot"
        )
    if survey.is_partial:
        return
    if not survey.populations:
        yield f"steps are too slow to count the tokens within {MOST_LISTENING_S:g} s"
    elif not any(survey.populations):
        yield "no token is alive"
    elif corridor and not any(map(survey.spec.inside, survey.populations)):
        yield f"the population, {survey.populations[-1]:,}, is outside {list(corridor)}"


def _service_problems(survey: Survey, network: Network) -> Iterator[str]:
    if network.monitored and survey.sign is None:
        yield "the monitor does not answer. Start it, or deploy with --no-monitor to do without"
    if survey.sign and survey.sign.log_failing:
        yield "the monitor cannot write its log. Its disk may be full"
    if hosts := survey.stale_brokers:
        where = f"on {some(hosts)}" if network.hosts else f"at {network.broker.urls[0]}"
        yield (
            f"the broker {where} has earlier access rules, so keys that were rotated or removed "
            "since still work. Roll it out"
        )


def _expiries(
    access: BrokerAccess, folder: Path, manifest: Manifest | None, of_broker: Validity | None
) -> list[Expiry]:
    """List when each certificate expires, the earliest first.

    They are read from the bundles, which the hosts are taken to have. The broker shows its own.
    """
    paths = [folder / name for name in manifest.files if name.endswith(".pem")] if manifest else []
    paths += map(Path, filter(None, (access.ca_file, access.cert_file)))
    named = {_certificate_name(path): path for path in paths}
    found = {name: validity_of(path) for name, path in named.items()}
    if of_broker and not any(name.startswith("broker-") for name in found):
        found["broker"] = of_broker
    as_date = functools.partial(datetime.datetime.fromtimestamp, tz=datetime.UTC)
    expiries = [
        Expiry(name, as_date(one[1]), as_date(one[0])) for name, one in found.items() if one
    ]
    return sorted(expiries, key=lambda one: one.expires)


def _certificate_name(path: Path) -> str:
    is_of_a_host = path.match("brokers/*/config/broker.pem")
    return f"broker-{path.parts[-3]}" if is_of_a_host else path.stem


def expiring(certificates: list[Expiry]) -> Iterator[str]:
    def is_ending(one: Expiry) -> bool:
        return one.expires - now < min(EXPIRY_WARNING, LAST_SHARE * (one.expires - one.starts))

    now = datetime.datetime.now(datetime.UTC)
    if names := [one.name for one in certificates if is_ending(one)]:
        yield (
            f"certificates that are about to end, or have: {some(names)}. Deploy again and roll "
            "out, or renew those that are your own"
        )
