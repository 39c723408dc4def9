"""The `config` folder of each role. Both targets put it at /etc/srrw/ROLE."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, partial

from msgspec import UNSET
from msgspec.structs import replace

from broker_config import mosquitto
from broker_config.access import access_rules
from broker_config.certificates import Authority
from node_daemon.config import BrokerAccess, queue_bytes
from node_daemon.core.wire import Wire
from node_daemon.digest import code_digest
from srrw.deployment.code import template
from srrw.deployment.rights import OPERATOR, identity_of, rights
from srrw.deployment.tree import Files
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.files import to_toml
from srrw.model.scenario.user_code import source_files
from srrw.results.runlog.folder import SCENARIO, as_json
from srrw.results.runlog.network import NETWORK_NAME, Network, network_json


@dataclass
class Configs:
    certified: CertifiedScenario
    access: BrokerAccess
    authority: Authority | None
    """None with the user's own broker, whose secrets stay where they are."""
    allow_faults: bool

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
        """Return a limit on open files that suffices for the broker, or a host with all nodes."""
        return max(65_536, len(self.certified.model.graph.names) + 1024)

    def nodes(self, nodes: list[str]) -> Files:
        files: Files = dict(self.certified.payload_files)
        for node in nodes:
            identity = identity_of(node)
            config = self.certified.node_config(
                node, self._access_of(identity), allow_faults=self.allow_faults
            )
            files |= self.keys(identity) | {f"{identity}.json": as_json(config)}
        return files

    def observer(self, identity: str, urls: tuple[str, ...] | None = None) -> Files:
        """Return the config files of the monitor or the operator."""
        network = Network(
            broker=replace(self._access_of(identity), urls=urls or self.access.urls),
            code=self._code or UNSET,
        )
        return self.keys(identity) | {SCENARIO: self.scenario, NETWORK_NAME: network_json(network)}

    def operator(self, urls: tuple[str, ...] | None = None) -> Files:
        """Return the operator's files, with the user's code, which suffice to deploy again."""
        code = source_files(self.certified.model, installed_too=False)
        return code | self.certified.payload_files | self.observer(OPERATOR, urls)

    def broker(self, addresses: list[str], port: int, bind: str | None) -> Files:
        if self.authority is None:
            return {}
        identity = self.authority.server("broker", addresses)
        revoked = self.authority.revocations()
        config = partial(
            mosquitto.secured_config,
            port,
            "/etc/srrw/broker",
            bind=bind,
            revokes=bool(revoked),
            queue_bytes=queue_bytes(self.certified.model.handling),
        )
        return ({"revoked.crl": revoked} if revoked else {}) | {
            "start.sh": template("start-broker.sh"),
            "mosquitto.conf": config().encode(),
            "mosquitto-2.1.conf": config(plugin=True).encode(),
            "access.rules": access_rules(rights(self.certified.model, Wire(self.access))).encode(),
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

    def _access_of(self, identity: str) -> BrokerAccess:
        if self.authority is None:
            return self.access
        return replace(
            self.access,
            ca_file="authority.pem",
            cert_file=f"{identity}.pem",
            key_file=f"{identity}.key",
        )
