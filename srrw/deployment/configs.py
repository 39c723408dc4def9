"""The `config` folder of each role. Both targets put it at /etc/srrw/ROLE."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import msgspec
from msgspec import UNSET
from msgspec.structs import replace

from broker_config import mosquitto
from broker_config.access import access_rules
from broker_config.certificates import Authority
from node_daemon.config import BrokerAccess, NodeConfig, queue_bytes, read_config
from node_daemon.core.revisions import Revision
from node_daemon.core.wire import Wire
from node_daemon.digest import code_digest
from node_daemon.errors import ConfigError
from srrw.deployment.code import template
from srrw.deployment.hosts import Layout, host_word
from srrw.deployment.monitor.terms import TERMS_NAME, Terms, read_terms
from srrw.deployment.rights import MONITOR, OPERATOR, Table, identity_of, merged, rights, with_proof
from srrw.deployment.settings import Settings
from srrw.deployment.tree import Files
from srrw.engines.monitor.brokers import THE_ONLY
from srrw.model.graphs.hosts import Hosts
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.code.user_code import source_files
from srrw.model.scenario.files import to_toml
from srrw.results.runlog.folder import SCENARIO, as_json
from srrw.results.runlog.network import (
    CHECKS_NAME,
    NETWORK_NAME,
    Checks,
    HostBroker,
    Network,
    network_json,
)

UrlOf = Callable[[str], str]
"""Gives the URL at which one client reaches a host's broker."""


@dataclass
class Configs:
    certified: CertifiedScenario
    access: BrokerAccess
    authority: Authority | None
    """None with the user's own broker, whose secrets stay where they are."""
    settings: Settings
    layout: Layout
    folder: Path
    """It may hold an earlier deployment."""
    revision: int = 0
    """The number for the rules that differ from that one's."""
    kept_rights: Sequence[Mapping[str, Table]] = ()
    """Further rights at each host's broker."""

    @cached_property
    def scenario(self) -> bytes:
        return to_toml(self.certified.resolved_scenario()).encode()

    @property
    def run_folder(self) -> str:
        """Name the monitor's folder: a changed scenario gets a new one, and a restart keeps it."""
        named = self.scenario + f"{self.access.run}{self._code or ''}".encode()
        return "run-" + hashlib.sha256(named).hexdigest()[:8]

    @cached_property
    def _code(self) -> str | None:
        return code_digest(self.certified.model.common_policy, self.certified.model.handling)

    @property
    def open_files(self) -> int:
        """Return a limit on open files that suffices for a broker, or a host with all nodes."""
        nodes, edges = len(self.certified.model.graph.names), len(self.certified.model.graph.ends)
        return max(65_536, nodes + min(2 * edges, nodes * len(self.layout.with_own_brokers)) + 1024)

    @cached_property
    def _hosts(self) -> Hosts:
        nodes = {host: tuple(self.layout.nodes_on(host)) for host in self.layout.with_own_brokers}
        return Hosts(nodes, has_one_broker=False)

    @cached_property
    def rights(self) -> dict[str, Table]:
        """Return the rights at each host's broker."""
        wire, graph = Wire(self.access), self.certified.model.graph
        own = partial(rights, graph, wire, any_edge=self.settings.allow_new_edges)
        return {
            host: merged(
                [
                    own(self._hosts.nodes.get(host)),
                    *(one.get(host, {}) for one in self.kept_rights),
                ],
                wire,
            )
            for host in (self.layout.broker_bundles if self.authority else ())
        }

    @cached_property
    def _proven_rights(self) -> dict[str, tuple[Table, str]]:
        revoked, wire = (self.authority and self.authority.revocations()) or b"", Wire(self.access)
        return {host: with_proof(table, wire, revoked) for host, table in self.rights.items()}

    def node(self, node: str, host: str, url_of: UrlOf) -> NodeConfig:
        access = self._access_of(identity_of(node), url_of(host))
        config = self.certified.node_config(node, access, allow_faults=self.settings.allow_faults)
        if not self._hosts.nodes:
            return config
        peers = self._hosts.peers(self.certified.model.graph, node)
        return replace(config, peers={one: url_of(at) for one, at in peers.items()})

    def nodes(self, host: str, url_of: UrlOf) -> Files:
        files: Files = dict(self.certified.payload_files)
        for node in self.layout.nodes_on(host):
            config, name = self.node(node, host, url_of), f"{identity_of(node)}.json"
            number = self._number_for(
                config, self.folder / "hosts" / host_word(host) / "config" / name
            )
            files |= self.keys(identity_of(node))
            files[name] = as_json(replace(config, revision=number or UNSET))
        return files

    def _number_for(self, config: NodeConfig, path: Path) -> int:
        """Return the number of a node's rules, which stays while they do."""
        try:
            earlier = read_config(path)
        except ConfigError:
            return self.revision
        as_read = msgspec.json.decode(as_json(config), type=NodeConfig)
        if Revision.of(earlier) == Revision.of(as_read):
            return earlier.revision or 0
        return max(self.revision, (earlier.revision or 0) + 1)

    def network(self, identity: str, url_of: UrlOf) -> Network:
        """Return how the monitor or the operator reaches the brokers."""
        hosts = {host: HostBroker(url_of(host), own) for host, own in self._hosts.nodes.items()}
        proofs = {
            host if hosts else THE_ONLY: proof for host, (_, proof) in self._proven_rights.items()
        }
        return Network(
            broker=self._access_of(identity, url_of(next(iter(hosts), self.layout.broker_host))),
            code=self._code or UNSET,
            hosts=hosts or UNSET,
            checks=Checks(self.settings.monitor, proofs if identity == OPERATOR else {}),
        )

    def monitor(self, url_of: UrlOf) -> Files:
        """Return the monitor's files. It keeps its certificate while the rules stay the same."""
        network, kept = self.network(MONITOR, url_of), read_terms(self.folder / "monitor/config")
        terms = replace(Terms.of(self.certified, network), revision=self.revision)
        if kept and kept.software == terms.software and kept.is_for_the_same_rules(terms):
            terms = kept
        return self._observer(MONITOR, network) | {TERMS_NAME: as_json(terms)}

    def operator(self, url_of: UrlOf) -> Files:
        """Return the operator's files, with the user's code, which suffice to deploy again."""
        code = source_files(self.certified.model, installed_too=False)
        own = self._observer(OPERATOR, self.network(OPERATOR, url_of))
        return code | self.certified.payload_files | own

    def _observer(self, identity: str, network: Network) -> Files:
        own = {NETWORK_NAME: network_json(network), CHECKS_NAME: as_json(network.checks)}
        return self.keys(identity) | own | {SCENARIO: self.scenario}

    def broker(self, host: str, addresses: list[str], port: int, bind: str | None) -> Files:
        if self.authority is None:
            return {}
        only = self._hosts.nodes.get(host)
        name = "broker" if only is None else f"broker-{host_word(host)}"
        identity = self.authority.server(name, addresses)
        revoked = self.authority.revocations()
        config = partial(
            mosquitto.secured_config,
            port,
            "/etc/srrw/broker",
            bind=bind,
            revokes=bool(revoked),
            keeps_sessions=only is not None,
            queue_bytes=queue_bytes(self.certified.model.handling),
        )
        return ({"revoked.crl": revoked} if revoked else {}) | {
            "start.sh": template("start-broker.sh"),
            "mosquitto.conf": config().encode(),
            "mosquitto-2.1.conf": config(plugin=True).encode(),
            "access.rules": access_rules(self._proven_rights[host][0]).encode(),
            "authority.pem": self.authority.certificate,
            "broker.pem": identity.certificate,
            "broker.key": identity.key,
        }

    def keys(self, identity: str) -> Files:
        if self.authority is None:
            return {}
        certificate, key = self.authority.client(identity)
        return {
            "authority.pem": self.authority.certificate,
            f"{identity}.pem": certificate,
            f"{identity}.key": key,
        }

    def _access_of(self, identity: str, url: str) -> BrokerAccess:
        if self.authority is None:
            return self.access
        return replace(
            self.access,
            urls=(url,),
            ca_file="authority.pem",
            cert_file=f"{identity}.pem",
            key_file=f"{identity}.key",
        )
