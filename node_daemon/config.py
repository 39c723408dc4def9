"""All that a node is told. It learns nothing else about the graph or the population."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from controller_policies import Credit, Policy
from controller_policies.odds import Probability
from node_daemon.errors import DECODE_ERRORS, ConfigError

MODULE_PATH_VARIABLE = "SRRW_MODULE_PATH"
"""Lists folders with users' own code. They are searched last, so they cannot shadow a library."""

MAX_CONFIG_BYTES = 64 << 20
MAX_NAME_CHARACTERS = 200
DEFAULT_PAYLOAD_BYTES, MAX_PAYLOAD_BYTES = 512 << 10, 1 << 30
LEAST_QUEUE_BYTES, QUEUED_PAYLOADS = 256 << 20, 64

Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_CHARACTERS)]
Amount = Annotated[float, Meta(ge=0)]
Positive = Annotated[float, Meta(gt=0)]
Reference = Annotated[str, Meta(pattern=r"^[\w.]+:[\w.]+$")]
Timeout = Annotated[float, Meta(gt=0, le=3_600_000)]
PayloadBytes = Annotated[int, Meta(ge=1, le=MAX_PAYLOAD_BYTES)]
PaceRule = Literal["measured", "clock"]
OnAbsence = Literal["skip", "stay"]
RunName = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,64}\Z")]
TopicPrefix = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]+(/[A-Za-z0-9_-]+)*\Z", max_length=200)]


class BrokerAccess(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """How to reach a run's broker. It names the files with secrets, and holds no secret itself."""

    urls: Annotated[tuple[str, ...], Meta(min_length=1)]
    run: RunName
    topic_prefix: TopicPrefix = "srrw"
    keepalive_s: Annotated[int, Meta(ge=2, le=65535)] = 15
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    alpn: str | None = None
    proxy: str | None = None
    batching: bool = False
    """Whether plain TCP may use the batching client. Only an emulation sets it."""

    def changed(self, **options: object) -> "BrokerAccess":
        """Return a copy with command-line options applied, but for those that are None or empty."""
        given = {
            key: str(value.absolute()) if isinstance(value, Path) else value
            for key, value in options.items()
            if value
        }
        try:
            return msgspec.convert(msgspec.structs.asdict(self) | given, BrokerAccess)
        except msgspec.ValidationError:
            raise ConfigError(
                "--run and each level of --topic-prefix take up to 64 letters, digits, - and _."
            ) from None

    def relative_to(self, folder: Path) -> "BrokerAccess":
        """Return a copy whose relative file names are resolved against `folder`."""
        files = {field: str(folder.absolute() / name) for field, name in self.files.items()}
        return msgspec.structs.replace(self, **files)

    @property
    def files(self) -> dict[str, str]:
        """Return the files that it names, by field."""
        fields = ("password_file", "ca_file", "cert_file", "key_file")
        return {field: name for field in fields if (name := getattr(self, field))}


class Contacts(Struct, frozen=True, forbid_unknown_fields=True):
    """When a node's edges are up, in steps of a trace that repeats."""

    period: Annotated[int, Meta(ge=1)]
    changes: tuple[tuple[Annotated[int, Meta(ge=0)], ...], ...]
    """For each neighbour, the steps at which its edge goes up and down, in turn."""
    rests: bool

    def __post_init__(self) -> None:
        for own in self.changes:
            if len(own) % 2 or any(a >= b for a, b in pairwise((*own, self.period + 1))):
                raise ValueError("an edge's changes must come in rising pairs, within the period")


class ByStep(Struct, frozen=True, array_like=True):
    """Values that change within a trace. Each holds from its step until the next."""

    steps: tuple[int, ...]
    values: tuple[Amount, ...]

    def __post_init__(self) -> None:
        if self.steps[:1] != (0,) or len(self.steps) != len(self.values):
            raise ValueError("a link's values need a step each, and the first is 0")


class Link(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """What the node does to its tokens for one neighbour, in place of a real link."""

    loss: Amount | ByStep = 0.0
    redraws_per_step: Annotated[float, Meta(ge=0, le=100)] = 0.0
    """With it, losses come in spells."""
    latency_ms: Amount | ByStep = 0.0
    jitter_ms: Amount | ByStep = 0.0
    ms_per_megabyte: Amount | ByStep = 0.0


class Rules(Struct, frozen=True, forbid_unknown_fields=True):
    """The part of a node's config that decides its visits. The simulator needs only this part."""

    name: Name
    neighbours: Annotated[tuple[tuple[Name, Positive], ...], Meta(min_length=1)]
    laziness: Annotated[float, Meta(ge=0, lt=1)]
    trap_probability: Probability | None
    policy: Policy
    seed: Annotated[int, Meta(ge=0)]
    stationary: Annotated[float, Meta(gt=0, le=1)] = 1.0
    """π(u), with which a policy can estimate the population from the node's visit rate."""
    # These are left out unless they are needed, since older daemons refuse unknown keys.
    senders: tuple[Name, ...] | UnsetType = UNSET
    """The nodes whose tokens it accepts. By default they are its neighbours."""
    contacts: Contacts | UnsetType = UNSET
    on_absence: OnAbsence | UnsetType = UNSET
    """What a token does about a neighbour that is known to be down. By default it goes there."""
    links: tuple[Link, ...] | UnsetType = UNSET
    handover: Literal["confirmed"] | UnsetType = UNSET
    """With it, a move that fails becomes a stay. By default the token is lost."""
    guard: tuple[tuple[Name, Positive], ...] | UnsetType = UNSET
    """For each sender, the tokens a step that it may bring in the long run."""

    def __post_init__(self) -> None:
        if self.links and len(self.links) != len(self.neighbours):
            raise ValueError("links need one entry for each neighbour")
        if self.contacts and len(self.contacts.changes) != len(self.neighbours):
            raise ValueError("contacts need one list of changes for each neighbour")

    @property
    def watches_neighbours(self) -> bool:
        return bool(self.handover or self.on_absence)


class Handling(Struct, frozen=True, forbid_unknown_fields=True):
    """The user's code that works on a token's payload at each visit."""

    handler: Reference | None
    arguments: dict[str, Any] = {}
    timeout_ms: Timeout = 5000.0
    max_bytes: PayloadBytes | UnsetType = UNSET
    """With it, large payloads travel in parts. Older daemons know neither the key nor parts."""
    durable: bool | UnsetType = UNSET
    """With it, a new token starts from the node's last payload, and that outlasts a restart."""

    @property
    def limit_bytes(self) -> int:
        return self.max_bytes or DEFAULT_PAYLOAD_BYTES


def queue_bytes(handling: Handling | None) -> int:
    """Return the size limit of each queue of tokens, in a node and in a broker of ours."""
    return max(LEAST_QUEUE_BYTES, QUEUED_PAYLOADS * handling.limit_bytes if handling else 0)


class Lockstep(Struct, frozen=True, forbid_unknown_fields=True, tag_field="mode", tag="lockstep"):
    """In this timing, the monitor starts each step."""


class Free(Struct, frozen=True, forbid_unknown_fields=True, tag_field="mode", tag="free"):
    """In this timing, the node keeps its own time."""

    slot_ms: Positive
    regenerate_after_slots: Positive | None = None
    initial_tokens: Annotated[int, Meta(ge=0)] = 0
    wait_for_begin: bool = False
    """Make no token until the operator's `Begin`, so that an emulation starts all at once."""
    # These are left out unless they are needed, since older daemons refuse unknown keys.
    pace: PaceRule | UnsetType = UNSET
    """`measured` by default."""
    fallback: Credit | UnsetType = UNSET
    """The policy while the node has no regime from the monitor. By default it assumes `in`."""
    trace_start: float | UnsetType = UNSET
    """The Unix time of step 0 of the node's contacts. It is 0 by default, and `Begin` sets it."""


class NodeConfig(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    version: Literal[1] = 1
    rules: Rules
    timing: Lockstep | Free
    broker: BrokerAccess
    allow_faults: bool = False
    payload: Handling | None = None
    first_payload_file: str | UnsetType = UNSET
    """Has the payload of a new token."""
    keep_folder: str | UnsetType = UNSET
    """In an emulation, where the node leaves its tokens' last payloads."""
    peers: dict[Name, str] | UnsetType = UNSET
    """With a broker on each host: the URL for each neighbour or sender on another host."""
    revision: Annotated[int, Meta(ge=0)] | UnsetType = UNSET
    """The number of these rules, by default 0. The operator may send some with a higher one."""


def read_config(path: Path) -> NodeConfig:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
        if len(content) > MAX_CONFIG_BYTES:
            raise ConfigError(
                f"{path} is over {MAX_CONFIG_BYTES >> 20} MB, so it is not a node config."
            )
        config = msgspec.json.decode(content.removeprefix(b"\xef\xbb\xbf"), type=NodeConfig)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    except DECODE_ERRORS as error:
        raise ConfigError(
            f"{path} is not a node config of version 1: {error}. Write it again with `srrw deploy`."
        ) from None
    if config.first_payload_file:
        first = str(path.parent.absolute() / config.first_payload_file)
        config = msgspec.structs.replace(config, first_payload_file=first)
    return msgspec.structs.replace(config, broker=config.broker.relative_to(path.parent))
