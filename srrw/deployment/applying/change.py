"""A change to a running deployment: what it is, and what it needs of the hosts."""

import dataclasses
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path

from msgspec import UNSET
from msgspec.structs import replace

from broker_config.access import rights_in
from node_daemon.core.messages import Presence
from srrw.deployment.applying.stages import Side
from srrw.deployment.changes import changed_layout, changed_scenario
from srrw.deployment.configs import Configs
from srrw.deployment.deploying import TARGETS, Request, configs_for, deployed_in
from srrw.deployment.monitor.terms import Terms
from srrw.deployment.rights import MONITOR, OPERATOR
from srrw.deployment.tree import Deployed, Manifest
from srrw.engines.monitor.brokers import THE_ONLY
from srrw.engines.monitor.roster import Roster, in_order
from srrw.engines.monitor.survey import Survey
from srrw.errors import InputError, RunError, counted, some
from srrw.model.plan.certified_scenario import CertifiedScenario, bare_spec, digest_of
from srrw.model.scenario.code.user_code import references
from srrw.model.scenario.files import Source
from srrw.model.scenario.model import Model
from srrw.results.runlog.network import HostBroker, Network


@dataclasses.dataclass
class Rulebook:
    """One scenario, as the folder's deployment has it or would."""

    certified: CertifiedScenario
    request: Request
    folder: Path

    @cached_property
    def configs(self) -> Configs:
        return configs_for(self.certified, self.request, self.folder)

    @cached_property
    def side(self) -> Side:
        layout = self.request.layout
        has_one = layout.brokers == "one"
        return Side(
            {
                node: self.configs.node(node, host, self._urls_from(host))
                for node, host in layout.host_of.items()
            },
            {node: THE_ONLY if has_one else host for node, host in layout.host_of.items()},
        )

    @cached_property
    def terms(self) -> Terms:
        network = self.configs.network(MONITOR, self._urls_from(self.request.layout.monitor_host))
        return replace(Terms.of(self.certified, network), hosts=network.hosts)

    @cached_property
    def network(self) -> Network:
        """Return how the operator reaches it."""
        target = TARGETS[self.request.settings.target]
        return self.configs.network(OPERATOR, partial(target.operator_url, self.request.layout))

    @property
    def deployed(self) -> Deployed:
        request = self.request
        return Deployed(
            self.terms.scenario, request.settings, request.layout, request.corridor_from
        )

    def _urls_from(self, host: str) -> Callable[[str], str]:
        target = TARGETS[self.request.settings.target]
        return partial(target.broker_url, self.request.layout, seen_from=host)


async def running_rules(
    folder: Path, manifest: Manifest, network: Network
) -> tuple[Model, Deployed]:
    """Return the folder's scenario, or the one before it if more nodes still run that."""

    def agreeing(model: Model) -> int:
        announced = ((node, survey.roster.online.get(node)) for node in model.graph.names)
        return sum(bool(one and one.rules == digest_of(model, node)) for node, one in announced)

    found = []
    for one in filter(None, (deployed_in(folder, manifest), manifest.before)):
        source = Source(str(folder / "operator"), tomllib.loads(one.scenario), folder / "operator")
        found.append((source.model(), one))
    if len(found) == 1:
        return found[0]
    names = {node for model, _ in found for node in model.graph.names}
    await (survey := Survey(bare_spec(found[0][0]), Roster(names), network)).take()
    return max(found, key=lambda one: agreeing(one[0]))


class Change:
    def __init__(self, old: Rulebook, new: Rulebook, network: Network) -> None:
        """Set up the change. The brokers keep their rights, so that it can be undone."""
        bundles = {
            host: old.folder / bundle for host, bundle in new.request.layout.broker_bundles.items()
        }
        files = {host: bundle / "config/access.rules" for host, bundle in bundles.items()}
        granted = {
            host: rights_in(file.read_text()) for host, file in files.items() if file.exists()
        }
        request = new.request._replace(kept_rights=(granted, old.configs.rights))
        self.old, self.new = old, dataclasses.replace(new, request=request)
        self._proofs_before = network.access
        self._host_of = old.request.layout.host_of | request.layout.host_of
        self.network = replace(
            network, checks=self.new.network.checks, hosts=self._hosts() or UNSET
        )

    @property
    def has_new_rules(self) -> bool:
        return not self.old.terms.is_for_the_same_rules(self.new.terms)

    def survey(self) -> Survey:
        return Survey(self.new.certified.spec, Roster(self._host_of), self.network)

    def describe(self) -> Iterator[str]:
        old, new = self.old, self.new
        yield from changed_scenario(old.configs.scenario, new.configs.scenario)
        yield from changed_layout(old.request.layout, new.request.layout)
        before, after = _edges(old), _edges(new)
        for how, edges in (("new", after - before), ("removed", before - after)):
            if edges:
                yield f"{how} edges: {some(sorted(edges))}"
        if others := sum(
            old.terms.digests.get(node, one) != one for node, one in new.terms.digests.items()
        ):
            yield f"other rules for {counted(others, 'node')}"

    def check(self, online: Mapping[str, Presence]) -> None:
        """Raise if the nodes cannot take the change while they run."""
        old, new = self.old.certified.model, self.new.certified.model
        if not online:
            raise RunError("no node is online. `srrw status` says more.")
        if not {*old.graph.names} & {*new.graph.names}:
            raise InputError("the new graph has none of the nodes. Use `srrw deploy`.")
        everyone, code = list(self.new.side.configs), self.new.terms.code
        causes = {
            f"a change of {key}": everyone
            for key, value in _fixed(new).items()
            if value != _fixed(old)[key]
        }
        if code and references(new) != references(old):
            causes["new code"] = everyone
        elif code:
            causes["new code"] = [node for node, one in online.items() if one.code != code]
        causes["a daemon that takes no new rules"] = [
            node for node, one in online.items() if one.revision is None
        ]
        for cause, nodes in ((cause, nodes) for cause, nodes in causes.items() if nodes):
            raise InputError(
                f"{cause} needs a roll-out of the hosts {some(self.hosts_of(nodes), 100)}. Use "
                "`srrw deploy`."
            )

    def needs(self, survey: Survey) -> dict[str, list[str]]:
        """Return, by host, what has to be rolled out before the nodes can take the change."""
        needs, proofs = defaultdict[str, list[str]](list), self.network.access
        unseen = (
            host for host in survey.hidden if proofs.get(host) != self._proofs_before.get(host)
        )
        for host in (*survey.stale_brokers, *filter(proofs.__contains__, unseen)):
            needs[host or self.new.request.layout.broker_host].append(
                "its broker's access rules" if host in self._proofs_before else "a broker"
            )
        new_nodes = self.new.side.configs.keys() - self.old.side.configs.keys()
        for node in in_order(new_nodes - survey.roster.online.keys()):
            needs[self._host_of[node]].append(f"the node {node!r}")
        return dict(needs)

    def hosts_of(self, nodes: list[str]) -> list[str]:
        return in_order({self._host_of[node] for node in nodes})

    def _hosts(self) -> dict[str, HostBroker]:
        """Return the brokers of both sides, each with the nodes of both."""
        old, new = (dict(one.network.hosts or {}) for one in (self.old, self.new))
        return {
            host: HostBroker(
                one.url, tuple(node for node, at in self._host_of.items() if at == host)
            )
            for host, one in (old | new).items()
        }


def _edges(rules: Rulebook) -> set[str]:
    graph = rules.certified.model.graph
    pairs = ((node, other) for node in graph.names for other, _ in graph.neighbours(node))
    return {f"{a} -> {b}" if graph.directed else " - ".join(in_order((a, b))) for a, b in pairs}


def _fixed(model: Model) -> dict[str, object]:
    """Return what a daemon takes only at its start."""
    return {
        "timing.slot_ms": model.scenario.slot_ms,
        "timing.pace": model.scenario.timing.pace or "measured",
        "tokens.handover": model.confirms,
        "[payload] or its limit": model.handling,
        "tokens.payload_file": model.first_payload,
    }
