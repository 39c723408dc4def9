"""`network.json`: how to reach a running network, for `srrw monitor` and `srrw inject`."""

from collections.abc import Iterable
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from node_daemon.config import MAX_CONFIG_BYTES, BrokerAccess
from node_daemon.errors import DECODE_ERRORS
from srrw.errors import InputError
from srrw.model.faults.kinds import Fault, Incident, OnHosts, incident
from srrw.model.text_files import read_bytes

NETWORK_NAME, CHECKS_NAME = "network.json", "checks.json"
SIGN_STEPS, MAX_SIGN_BYTES = 600, 50_000


class HostBroker(Struct, frozen=True):
    url: str
    nodes: tuple[str, ...]


class Checks(Struct, frozen=True):
    """What a deployment's services can be held to. Before version 0.3 there was no such thing."""

    monitored: bool
    """Whether a monitor ought to run, and give signs."""
    access: dict[str, str]
    """For the operator, by broker: the topic below `access` that only its latest rules allow."""


class Network(Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    broker: BrokerAccess
    supervised: bool = False
    """Whether `srrw run` is in charge, and carries out injected faults itself."""
    code: str | UnsetType = UNSET
    """In a deployment with a user's code, the digest that its nodes ought to announce."""
    hosts: dict[str, HostBroker] | UnsetType = UNSET
    """With a broker on each host, these stand for the URLs of `broker`. The monitor's is first."""
    checks: Checks | UnsetType = UNSET
    """They are stored beside it."""

    @property
    def monitored(self) -> bool:
        return bool(self.checks and self.checks.monitored)

    @property
    def access(self) -> dict[str, str]:
        return self.checks.access if self.checks else {}


class MonitorSign(Struct, frozen=True):
    """A monitor publishes this twice a second, and more often in lockstep."""

    log_failing: bool = False
    revision: int = 0
    """Of a deployment's terms."""
    time: float | None = None
    """In free mode the slots since step 0, and in lockstep the latest step that is over."""
    injected: list[Incident] = []
    """The injected faults that are in force, or ended within `SIGN_STEPS`."""
    populations: list[int] = []
    """In lockstep, those of the latest steps."""


def recent_injections(incidents: Iterable[Incident], step: float) -> list[Incident]:
    """Return the injected faults for a sign: the latest, as far as they fit."""
    recent = [
        one
        for one in incidents
        if one.is_injected and (one.end is None or one.end > step - SIGN_STEPS)
    ]
    sizes = accumulate(len(msgspec.json.encode(one)) for one in reversed(recent))
    return recent[len(recent) - sum(1 for _ in takewhile(MAX_SIGN_BYTES.__ge__, sizes)) :]


class Request(Struct, frozen=True):
    """On the channel `inject` this asks `srrw run` for a fault, now.

    On the channel `fault` it tells the monitor of one.
    """

    number: int
    fault: Fault
    note: str | None = None
    reach: tuple[tuple[str, ...], bool] | UnsetType = UNSET
    """For a fault of hosts, the incident's `nodes` and `halts_all`."""

    @classmethod
    def of(cls, struck: Incident) -> "Request":
        reach = (struck.nodes, struck.halts_all) if isinstance(struck.fault, OnHosts) else UNSET
        return cls(struck.number, struck.fault, struck.note, reach)

    def incident(self, fault: Fault, slot_ms: float | None) -> Incident:
        """Return the incident that it tells of, with `fault` at the listener's own step."""
        end = incident(self.number, fault, slot_ms).end
        return Incident(self.number, fault, end, self.note, *(self.reach or ((), False)))


class Answer(Struct, frozen=True):
    """An answer, sent on `answer`, gives the fault as it will strike, or says why it will not."""

    number: int
    incident: Incident | None = None
    refusal: str | None = None


def network_json(network: Network) -> bytes:
    return msgspec.json.format(msgspec.json.encode(replace(network, checks=UNSET))) + b"\n"


def write_network(folder: Path, network: Network) -> None:
    # Write and rename, so that `srrw inject` never reads half a file.
    draft = folder / f".{NETWORK_NAME}"
    draft.write_bytes(network_json(network))
    draft.replace(folder / NETWORK_NAME)


def read_network(folder: Path) -> Network:
    path = folder / NETWORK_NAME
    if not path.is_file():
        raise InputError(
            f"{folder} has no {NETWORK_NAME}. Give the folder of a run that is still going, or "
            "a bundle from `srrw deploy`, or a scenario with --broker and --run."
        )
    try:
        network = msgspec.json.decode(read_bytes(path, MAX_CONFIG_BYTES), type=Network)
        if (path := folder / CHECKS_NAME).is_file():
            checks = msgspec.json.decode(read_bytes(path, MAX_CONFIG_BYTES), type=Checks)
            network = replace(network, checks=checks)
    except DECODE_ERRORS as error:
        raise InputError(
            f"{path} is damaged: {error}. Write it again with `srrw deploy`."
        ) from None
    return replace(network, broker=network.broker.relative_to(folder))
