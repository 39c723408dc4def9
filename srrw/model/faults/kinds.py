"""The `[[faults]]` of a scenario. Each kind says which engines and searches take it."""

import math
from typing import Annotated, Any, ClassVar, Literal, get_args

from msgspec import UNSET, Meta, Struct, UnsetType

from controller_policies.odds import Probability
from node_daemon.core.effects import FloodRate, Milliseconds, Rate
from srrw.model.fields import (
    MAX_POPULATION,
    MeanSteps,
    NodeName,
    Population,
    Step,
    Steps,
    TomlTable,
)
from srrw.model.graphs.hosts import MAX_HOSTS, Hosts

SERIES_KEYS = ("every_steps", "times", "pick", "hops")
MAX_HOPS = 1000
FIRST_INJECTED = 1 << 32
"""The numbers of injected faults lie beyond those of any scenario's own."""

Need = Literal["steps", "broker", "clock", "hosts"]
Nodes = Annotated[tuple[NodeName, ...], Meta(min_length=1)]
HostNames = Annotated[tuple[NodeName, ...], Meta(min_length=1, max_length=MAX_HOSTS)]
Edges = Annotated[tuple[tuple[NodeName, NodeName], ...], Meta(min_length=1)]


class _Entry(TomlTable, frozen=True, kw_only=True, tag_field="kind", gc=False):
    at: Step
    name: Annotated[str, Meta(min_length=1, max_length=200)] | UnsetType = UNSET
    """Faults with one name have one recovery."""

    needs: ClassVar[Need] = "steps"
    """What an engine must have for it: steps, a broker, the clock of free mode, or also hosts."""
    level_key: ClassVar[str | None] = None
    """The key that says how hard it strikes."""
    is_usual_stress: ClassVar[bool] = True
    """Whether `srrw stress` tries it without being asked."""

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def is_drawn(self) -> bool:
        """Whether it differs from run to run."""
        return True


class _Fault(_Entry, frozen=True, kw_only=True):
    every_steps: Steps | UnsetType = UNSET
    times: Steps | UnsetType = UNSET
    injected: Annotated[int, Meta(ge=FIRST_INJECTED, le=2**63 - 1)] | UnsetType = UNSET
    """The number that it had when it was injected, from which it draws."""

    def __post_init__(self) -> None:
        if self.injected and self.series_keys:
            raise ValueError("a fault that was injected struck once. Leave out injected")
        if self.times and not self.every_steps:
            raise ValueError("times needs every_steps")

    @property
    def is_drawn(self) -> bool:
        return getattr(self, "pick", None) in ("random", "walk")

    @property
    def series_keys(self) -> list[str]:
        """Return the given keys that `series.py` must turn into plain faults."""
        return [key for key in SERIES_KEYS if getattr(self, key, UNSET) is not UNSET]


class Lasting(_Fault, frozen=True, kw_only=True):
    steps: Steps | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.every_steps and not (self.steps or getattr(self, "pick", None)):
            raise ValueError("it never ends, so it cannot repeat. Give steps")


class OnNodes(Lasting, frozen=True, kw_only=True):
    nodes: Nodes = ()
    """With `pick`, none stands for all."""
    pick: Literal["in_turn", "random", "walk"] | UnsetType = UNSET
    hops: Annotated[int, Meta(ge=0, le=MAX_HOPS)] | UnsetType = UNSET

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.nodes or self.pick):
            raise ValueError("nodes is missing. Add a list of them, or pick to take one of all")


class OnLinks(Lasting, frozen=True, kw_only=True):
    edges: Edges | None = None
    one_way: bool | UnsetType = UNSET

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.one_way and not self.edges:
            raise ValueError("one_way needs edges, each written as [from, to]")

    @property
    def arcs(self) -> list[tuple[str, str]]:
        """Return each direction of the named edges that the fault strikes."""
        named = [(str(u), str(v)) for u, v in self.edges or ()]
        return named if self.one_way else named + [(v, u) for u, v in named]


class OnHosts(Lasting, frozen=True, kw_only=True):
    hosts: HostNames

    needs: ClassVar[Need] = "hosts"


class Outage(_Fault, frozen=True, kw_only=True):
    down_ms: Milliseconds

    is_usual_stress: ClassVar = False


class Shock(_Fault, frozen=True, kw_only=True, tag="shock"):
    """Sets the population, or changes it."""

    to: Population | UnsetType = UNSET
    by: Annotated[int, Meta(ge=-MAX_POPULATION, le=MAX_POPULATION)] | UnsetType = UNSET

    level_key: ClassVar = "to"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.to is UNSET) == (self.by is UNSET):
            raise ValueError("give either to or by")

    @property
    def level(self) -> int | None:
        """Return the population that it sets, or None if it only changes it."""
        return None if self.to is UNSET else self.to


class Trap(OnNodes, frozen=True, kw_only=True, tag="trap"):
    """The nodes turn into traps. A silent one reports nothing of the tokens that it deletes."""

    probability: Probability = 1.0
    silent: bool | UnsetType = UNSET

    level_key: ClassVar = "probability"


class Crash(OnNodes, frozen=True, tag="crash"):
    """SIGKILL, then a restart with a fresh age. Tokens held by or sent to the nodes are lost."""


class Pause(OnNodes, frozen=True, tag="pause"):
    """SIGSTOP, then SIGCONT."""

    needs: ClassVar = "clock"


class Partition(OnNodes, frozen=True, kw_only=True, tag="partition"):
    """Tokens that cross between these nodes and the rest are lost; `one_way`, those that leave."""

    one_way: bool | UnsetType = UNSET


class Clock(OnNodes, frozen=True, kw_only=True, tag="clock"):
    """The nodes' clocks run fast or slow."""

    rate: Rate

    needs: ClassVar = "clock"
    level_key: ClassVar = "rate"


class Flood(OnNodes, frozen=True, kw_only=True, tag="flood"):
    """Each of the nodes invents tokens. A forged one has the worst note that is valid."""

    tokens_per_step: FloodRate = 1.0
    forged: bool | UnsetType = UNSET

    level_key: ClassVar = "tokens_per_step"
    is_usual_stress: ClassVar = False


class OtherPolicy(OnNodes, frozen=True, kw_only=True, tag="policy"):
    """The nodes follow another policy, which has the keys of `[policy]`."""

    policy: dict[str, Any]

    is_usual_stress: ClassVar = False

    def __hash__(self) -> int:
        return hash((self.at, self.steps, self.nodes))


class Drop(OnLinks, frozen=True, kw_only=True, tag="drop"):
    """Token messages are lost."""

    probability: Probability

    level_key: ClassVar = "probability"


class Duplicate(OnLinks, frozen=True, kw_only=True, tag="duplicate"):
    """Token messages are sent twice."""

    probability: Probability

    level_key: ClassVar = "probability"
    is_usual_stress: ClassVar = False


class Delay(OnLinks, frozen=True, kw_only=True, tag="delay"):
    """Token messages leave late, by `delay_ms` plus or minus up to `jitter_ms`."""

    delay_ms: Milliseconds
    jitter_ms: Milliseconds = 0.0

    needs: ClassVar = "clock"
    level_key: ClassVar = "delay_ms"


class BrokerCrash(Outage, frozen=True, tag="broker_crash"):
    """SIGKILL of the broker, then a restart."""

    needs: ClassVar = "broker"


class MonitorCrash(Outage, frozen=True, tag="monitor_crash"):
    """SIGKILL of the monitor, then a restart."""

    needs: ClassVar = "clock"


class HostCrash(OnHosts, frozen=True, tag="host_crash"):
    """SIGKILL of the hosts' nodes and brokers, then a restart."""


class HostPartition(OnHosts, frozen=True, tag="host_partition"):
    """No packet passes between these hosts and the rest. TCP delivers them afterwards."""


class HostPause(OnHosts, frozen=True, tag="host_pause"):
    """SIGSTOP of the hosts' nodes and brokers, then SIGCONT."""


class BrokerPause(OnHosts, frozen=True, kw_only=True, tag="broker_pause"):
    """SIGSTOP of all brokers, or of those on `hosts`, then SIGCONT."""

    hosts: Annotated[tuple[NodeName, ...], Meta(max_length=MAX_HOSTS)] = ()

    needs: ClassVar = "clock"
    is_usual_stress: ClassVar = False


class Churn(_Entry, frozen=True, kw_only=True, tag="churn"):
    """Each node, or each of `nodes`, crashes and comes back at random times."""

    at: Step = 0
    steps: Steps | None = None
    nodes: Nodes | None = None
    mean_steps_to_failure: MeanSteps
    mean_steps_to_repair: MeanSteps


class Shocks(_Entry, frozen=True, kw_only=True, tag="shocks"):
    """Repeated shocks, regular or at random times, each to a population picked from `to`."""

    at: Step = 0
    steps: Steps | None = None
    to: Population | Annotated[tuple[Population, ...], Meta(min_length=1)]
    every_steps: Steps | None = None
    mean_steps_between: MeanSteps | None = None

    def __post_init__(self) -> None:
        if (self.every_steps is None) == (self.mean_steps_between is None):
            raise ValueError("give either every_steps or mean_steps_between")

    @property
    def targets(self) -> tuple[int, ...]:
        return (self.to,) if isinstance(self.to, int) else self.to


Fault = (
    Shock
    | Trap
    | Crash
    | Partition
    | Drop
    | Duplicate
    | Pause
    | Delay
    | Clock
    | BrokerCrash
    | MonitorCrash
    | HostCrash
    | HostPartition
    | HostPause
    | BrokerPause
    | Flood
    | OtherPolicy
)
Rogue = Flood | OtherPolicy
Schedule = Churn | Shocks

KINDS: dict[str, type[Fault]] = {kind.__struct_config__.tag: kind for kind in get_args(Fault)}
"""A search draws from them in this order, so a new kind goes last."""


class Incident(Struct, frozen=True, omit_defaults=True, gc=False):
    """One fault as it strikes a run."""

    number: int
    fault: Fault
    end: int | None
    """The first step after the fault, or None if it never ends. For a shock it equals `at`."""
    note: str | None = None
    nodes: tuple[str, ...] = ()
    """For a fault of hosts: the nodes that it takes down, freezes or cuts off."""
    halts_all: bool = False
    """Whether a fault of hosts strikes the only broker, or all of them."""

    @property
    def is_injected(self) -> bool:
        return self.number >= FIRST_INJECTED and not self.fault.injected

    @property
    def crashed(self) -> frozenset[str]:
        is_crash = isinstance(self.fault, Crash | HostCrash)
        return frozenset(self.nodes) | nodes_of(self.fault) if is_crash else frozenset()

    @property
    def paused(self) -> frozenset[str]:
        """Return the nodes whose processes it stops."""
        is_pause = isinstance(self.fault, Pause | HostPause)
        return frozenset(self.nodes) | nodes_of(self.fault) if is_pause else frozenset()

    @property
    def is_outage(self) -> bool:
        """Whether it kills the monitor, or every broker."""
        return isinstance(self.fault, Outage) or (self.halts_all and bool(self.crashed))

    def active_at(self, step: int) -> bool:
        return self.fault.at <= step and (self.end is None or step < self.end)


STALLS = Pause | HostPause | HostPartition | BrokerPause
"""These hold tokens up until they end, and lose none."""


def incident(
    number: int, fault: Fault, slot_ms: float | None, hosts: Hosts | None = None
) -> Incident:
    """Return the fault as it strikes. Without `hosts`, it is not known where one of hosts does."""
    if isinstance(fault, Lasting):
        reach = _reach(fault, hosts) if hosts and isinstance(fault, OnHosts) else ((), False)
        return Incident(number, fault, fault.steps and fault.at + fault.steps, None, *reach)
    if isinstance(fault, Outage) and slot_ms:
        return Incident(number, fault, fault.at + math.ceil(fault.down_ms / slot_ms))
    return Incident(number, fault, fault.at)


def _reach(fault: OnHosts, hosts: Hosts) -> tuple[tuple[str, ...], bool]:
    named = hosts_named(fault, hosts)
    if isinstance(fault, HostPartition):
        is_far = (host for host in hosts.nodes if (host in named) != (hosts.first in named))
        return hosts.nodes_on(is_far), False
    halts_all = named.issuperset(hosts.with_brokers)
    needs_no_list = halts_all and isinstance(fault, BrokerPause)
    return () if needs_no_list else hosts.nodes_on(sorted(named)), halts_all


def hosts_named(fault: OnHosts, hosts: Hosts) -> frozenset[str]:
    return frozenset(map(str, fault.hosts or hosts.with_brokers))


def nodes_of(fault: Fault | Schedule) -> frozenset[str]:
    return frozenset(map(str, getattr(fault, "nodes", None) or ()))


def is_silent(fault: Fault | Schedule) -> bool:
    return isinstance(fault, Trap) and fault.silent is True
