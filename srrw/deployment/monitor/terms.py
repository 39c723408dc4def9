"""What a monitor holds a network to. With this it needs neither the graph nor the simulator."""

import zlib
from pathlib import Path

import msgspec
from msgspec import UNSET, Struct, UnsetType

from node_daemon import __version__
from node_daemon.config import MAX_CONFIG_BYTES
from node_daemon.core.wire import RejectedError
from node_daemon.errors import DECODE_ERRORS
from srrw.model.plan.certified_scenario import CertifiedScenario, digest_of
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.files import to_toml
from srrw.results.runlog.network import HostBroker, Network

TERMS_NAME = "terms.json"


class Terms(Struct, frozen=True, kw_only=True, omit_defaults=True):
    software: str
    """The version that has certified the scenario."""
    scenario: str
    spec: RunSpec
    digests: dict[str, str]
    """Of each node's rules."""
    code: str | None = None
    revision: int = 0
    hosts: dict[str, HostBroker] | UnsetType = UNSET
    """From `srrw apply`, in place of those in the monitor's bundle."""

    @classmethod
    def of(cls, certified: CertifiedScenario, network: Network) -> "Terms":
        model, is_emulated = certified.model, network.supervised
        return cls(
            software=__version__,
            scenario=to_toml(certified.resolved_scenario()),
            spec=certified.spec,
            digests={
                node: digest_of(model, node, is_emulated=is_emulated) for node in model.graph.names
            },
            code=network.code or None,
        )

    def packed(self) -> bytes:
        return zlib.compress(msgspec.json.encode(self))

    @classmethod
    def unpacked(cls, packed: bytes) -> "Terms":
        try:
            text = zlib.decompressobj().decompress(packed, MAX_CONFIG_BYTES)
            terms = msgspec.json.decode(text, type=cls)
        except (zlib.error, *DECODE_ERRORS):
            raise RejectedError("malformed") from None
        if not (terms.spec.slot_ms and terms.digests):
            raise RejectedError("terms that are not for a free-running network")
        return terms

    def is_for_the_same_rules(self, other: "Terms") -> bool:
        return (self.scenario, self.digests, self.code) == (
            other.scenario,
            other.digests,
            other.code,
        )


def read_terms(folder: Path) -> Terms | None:
    """Return the folder's terms, or None if it has none that can be read."""
    try:
        return msgspec.json.decode((folder / TERMS_NAME).read_bytes(), type=Terms)
    except (OSError, *DECODE_ERRORS):
        return None
