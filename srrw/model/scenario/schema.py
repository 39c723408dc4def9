"""The keys of a scenario file. docs/scenarios.md explains each."""

from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, field
from msgspec.structs import replace

from controller_policies.odds import Probability
from node_daemon.config import PaceRule, PayloadBytes, Reference, Timeout
from node_daemon.core.effects import Milliseconds
from srrw.model.faults.adversary import Adversary
from srrw.model.faults.budget import FaultBudget
from srrw.model.faults.kinds import Fault, Schedule, Shock, Shocks
from srrw.model.fields import (
    DEFAULT_SHARE_INSIDE,
    MAX_POPULATION,
    Level,
    NodeName,
    OpenShare,
    Step,
    Steps,
    TomlTable,
)
from srrw.model.graphs.hosts import NetworkKeys
from srrw.model.graphs.links.keys import LinkKeys
from srrw.model.graphs.movement import waypoint
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.walks.trace import MAX_PERIOD
from srrw.model.scenario.policies import AnyPolicyKeys, Levels

Method = Literal["exact", "paper", "envelope"]

GRAPH_SOURCES = ("file", "edges", "generator", "positions")
CORRIDOR_FORMS = (("low", "high"), ("viability_margin", "safety_margin"), ("coverage",))
SWITCHES = ("keep", "durable")
"""Keys of `[payload]` that go to the handler too, if it has such an argument."""

NETWORK_KEYS = ("latency_ms", "jitter_ms", "broker_messages_per_s")
_EDGE_KEYS = (
    "weight",
    "directed",
    "time",
    "columns",
    "two_mode",
    "format",
    "sheet",
    "ignore_nodes",
)
DEFAULT_COVERAGE = 0.99
DEFAULT_CONFIDENCE = 0.99
DEFAULT_SLOT_MS = 50.0
DEFAULT_SETTLING_WINDOW, MAX_SETTLING_WINDOW = 100, 10_000


class GraphKeys(ReadOptions, frozen=True, kw_only=True):
    file: str | None = None
    edges: list[Any] | None = None
    generator: str | None = None
    arguments: dict[str, Any] = {}  # noqa: RUF012
    """The generator's. In a file they stand directly in the table."""
    labels: dict[str, str] = {}  # noqa: RUF012
    coordinates: dict[str, tuple[float, float]] = {}  # noqa: RUF012
    component: Literal["largest"] | None = None
    laziness: Annotated[float, Meta(ge=0, lt=1)] = 0.5
    up: list[list[Annotated[int, Meta(ge=0, le=MAX_PERIOD)]]] | None = None
    """For each of `edges`, the steps at which it goes up and down, in turn."""
    rest: bool | None = None
    avoid_absent: bool | None = None
    positions: str | dict[str, list[list[float]]] | None = None
    """A file, or for each node its waypoints as [step, x, y]."""
    range: waypoint.Length | None = None

    @property
    def moves(self) -> bool:
        return self.positions is not None or self.generator == waypoint.NAME

    @property
    def file_key(self) -> str | None:
        """Return the key that names the graph's file, if it has one."""
        return next((k for k in ("file", "positions") if isinstance(getattr(self, k), str)), None)

    def __post_init__(self) -> None:
        if sum(getattr(self, source) is not None for source in GRAPH_SOURCES) != 1:
            raise ValueError("give exactly one of file, edges, generator and positions")
        if self.moves != (self.range is not None):
            raise ValueError("positions and random_waypoint need a range, and nothing else has one")
        for key in _EDGE_KEYS if self.moves else ():
            if getattr(self, key):
                raise ValueError(f"{key} is for edges, and moving nodes have only a range")
        if self.weight is not None and self.edges is not None:
            raise ValueError("weight names a column of a file; inline edges take a third value")
        if self.up is not None and len(self.up) != len(self.edges or ()):
            raise ValueError("up needs inline edges, and one list of steps for each")
        if self.step is not None and self.time is None and not self.moves:
            raise ValueError("step is in the units of a column of times, so give time too")
        for key in ReadOptions.__struct_fields__:
            if (
                key not in ("weight", "directed", "stationary", "links")
                and getattr(self, key) is not None
                and self.file_key is None
            ):
                raise ValueError(f"{key} says how to read a file, but there is none")


class Tokens(TomlTable, frozen=True):
    initial: Level = 1
    start: NodeName | None = None
    regenerate: bool = True
    max_population: Level | None = None
    max_payload_bytes: PayloadBytes | None = None
    payload_file: str | None = None
    handover: Literal["unconfirmed", "confirmed"] | None = None


class PayloadKeys(TomlTable, frozen=True):
    """The user's code that works on a token's payload at each visit."""

    handler: Reference | None = None
    arguments: dict[str, Any] = {}  # noqa: RUF012
    timeout_ms: Timeout = 5000.0
    keep: bool | None = None
    durable: bool | None = None

    def __post_init__(self) -> None:
        if self.arguments and self.handler is None:
            raise ValueError(f"{min(self.arguments)} would be an argument, but there is no handler")


class Corridor(TomlTable, frozen=True):
    low: Level | None = None
    high: Level | None = None
    viability_margin: OpenShare | None = None
    safety_margin: OpenShare | None = None
    coverage: Annotated[float, Meta(gt=0, le=0.999_999_999)] | None = None
    method: Method = "exact"
    tails: Literal["exact", "sampled"] | None = None
    confidence: Annotated[float, Meta(ge=0.5, le=0.999_999)] | None = None
    budget: Annotated[float, Meta(ge=0, le=10**15)] | None = None

    def __post_init__(self) -> None:
        given = tuple(key for form in CORRIDOR_FORMS for key in form if getattr(self, key))
        if given and given not in CORRIDOR_FORMS:
            raise ValueError(
                "give low and high, or viability_margin and safety_margin, or coverage; "
                f"it has {' and '.join(given)}"
            )
        if self.low and self.high and self.low > self.high:
            raise ValueError(f"low ({self.low}) is above high ({self.high}); swap them")

    @property
    def levels(self) -> Levels | None:
        """Return the corridor's edges if they are given as numbers, or else None."""
        return (self.low, self.high) if self.low and self.high else None

    def fixed_at(self, levels: Levels) -> "Corridor":
        """Return a corridor with these edges, and the same settings for the certificate."""
        unset = {key: None for form in CORRIDOR_FORMS for key in form}
        return replace(self, **unset | {"low": levels[0], "high": levels[1]})


class Timing(TomlTable, frozen=True):
    mode: Literal["lockstep", "free"] = "lockstep"
    slot_ms: Annotated[float, Meta(ge=0.1, le=3_600_000)] | None = None
    pace: PaceRule | None = None
    latency_ms: Milliseconds | None = None
    jitter_ms: Milliseconds | None = None
    broker_messages_per_s: Annotated[float, Meta(ge=0.001, le=1e12)] | None = None

    @property
    def network_keys(self) -> list[str]:
        """Return the keys that describe a simulated network and are given."""
        return [key for key in NETWORK_KEYS if getattr(self, key)]


class Expect(TomlTable, frozen=True):
    in_corridor: Probability = 0.8
    recover_within_steps: Step | None = None
    handler_failures: Probability | None = None
    share_inside: Probability | None = None
    settling_window: Annotated[int, Meta(ge=1, le=MAX_SETTLING_WINDOW)] | None = None

    @property
    def least_share_inside(self) -> float:
        return DEFAULT_SHARE_INSIDE if self.share_inside is None else self.share_inside


class Scenario(TomlTable, frozen=True, kw_only=True):
    version: Literal[1] = 1
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 1
    steps: Steps = 1000
    warmup: Step | None = None
    graph: GraphKeys
    traps: dict[str, Probability] = {}  # noqa: RUF012
    tokens: Tokens = field(default_factory=Tokens)
    policy: AnyPolicyKeys
    corridor: Corridor = field(default_factory=Corridor)
    timing: Timing = field(default_factory=Timing)
    expect: Expect = field(default_factory=Expect)
    payload: PayloadKeys | None = None
    faults: tuple[Fault | Schedule, ...] = ()
    adversary: Adversary | None = None
    stress: FaultBudget | None = None
    links: LinkKeys | None = None
    network: NetworkKeys | None = None

    @property
    def slot_ms(self) -> float | None:
        """Return a slot's length, or None in lockstep, where a step takes as long as it takes."""
        return (self.timing.slot_ms or DEFAULT_SLOT_MS) if self.timing.mode == "free" else None

    @property
    def has_simulated_network(self) -> bool:
        on_links = self.links and self.links.timing_keys
        return self.timing.mode == "free" and bool(self.timing.network_keys or on_links)

    @property
    def shock_targets(self) -> list[int]:
        single = [one.to for one in self.faults if isinstance(one, Shock) and one.to is not UNSET]
        return single + [to for one in self.faults if isinstance(one, Shocks) for to in one.targets]

    def shock_peak(self, corridor: Levels | None) -> int:
        """Return the most tokens that one shock leaves, if it finds the population inside."""
        added = [one.by for one in self.faults if isinstance(one, Shock) and one.by]
        high = corridor[1] if corridor else 0
        raised = (min(high + by, MAX_POPULATION) for by in added if by > 0)
        return max([0, *self.shock_targets, *raised])
