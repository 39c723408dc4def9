"""The records of an event log, one JSON object a line. docs/results.md describes the format."""

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import replace

from node_daemon.core.messages import Report, Traffic
from node_daemon.core.node import Carried
from srrw.model.faults.kinds import Incident
from srrw.model.plan.run_spec import RunSpec
from srrw.results.analysis.mismatches import Mismatches, RulesHeard
from srrw.results.analysis.suspects import Suspect, Suspicion
from srrw.results.analysis.tally import PopulationCounts, RunTotals, Tally
from srrw.results.ledger.deliveries import FreeDeliveries
from srrw.results.ledger.failures import FailureCount
from srrw.results.ledger.free import OPEN_SLOTS, FreeLedger
from srrw.results.ledger.landings import Landings
from srrw.results.ledger.steps import NodeCounts, StepEvents, StepTotals
from srrw.results.ledger.traffic import TrafficTotals

VERSION = 1
REVISION = 1
"""The revision of the rules for counting a free-mode log. A log keeps the one it was written under.

From 1 on, the ledger follows the faults in force, and counts a handler's failures with its visits.
"""
BLOCK_STEPS = 200
QUANTILES = (0.05, 0.5, 0.95)
COLUMNS = ("population", "forks", "deaths", "terminations", "remaining", "lost_on_links")

Engine = Literal["emulator", "simulator", "deployment"]
Ending = Literal["finished", "interrupted", "failed"]
PresenceEvent = Literal["joined", "left", "answered"]


class _Record(Struct, kw_only=True, omit_defaults=True, tag_field="type"):
    line: int = 0
    """Counts from 1, so that a missing stretch shows."""


class Header(_Record, tag="header"):
    version: int
    engine: Engine
    spec: RunSpec = field(name="terms")
    software: dict[str, str]
    command: list[str]
    runs: int = 1
    endless: bool = False
    """The monitor runs until it is stopped, whatever the scenario's steps."""
    date: str | None = None
    """The date of the start, if the run is on a real network."""
    open_slots: int = OPEN_SLOTS
    revision: int = field(default_factory=lambda: REVISION)
    """It is always written, and `read_log` gives 0 to a header that lacks it."""
    policy_code: str | None = None
    """A digest of the user's policy, as it is copied into the folder."""


class FaultLogged(_Record, tag="struck"):
    """A fault, logged no later than the step at which it starts."""

    incident: Incident


class Step(StepEvents, kw_only=True, tag_field="type", tag="step"):
    """A lockstep step in full."""

    line: int = 0


class Totals(_Record, tag="totals"):
    """Some steps of the simulator's first run, from `step` on."""

    step: int
    population: list[int]
    forks: list[int]
    deaths: list[int]
    terminations: list[int]
    remaining: list[int]
    rare: list[StepTotals] = []
    """The other counts, for the steps that have any."""
    lost_on_links: list[int] = []
    """Empty if there were none."""

    def __post_init__(self) -> None:
        if any(len(self.column(name)) != len(self.population) for name in COLUMNS):
            raise ValueError("the columns differ in length")

    @classmethod
    def of(cls, steps: list[StepTotals]) -> "Totals":
        rest = (replace(step, visits=0, **dict.fromkeys(COLUMNS, 0)) for step in steps)
        rare = [one for one in rest if one != StepTotals(one.step)]
        columns = {name: [getattr(step, name) for step in steps] for name in COLUMNS}
        return cls.of_columns(steps[0].step, columns, rare)

    @classmethod
    def of_columns(
        cls, step: int, columns: dict[str, list[int]], rare: list[StepTotals]
    ) -> "Totals":
        population, forks, deaths, terminations, remaining, lost = map(columns.__getitem__, COLUMNS)
        return cls(step, population, forks, deaths, terminations, remaining, rare, lost * any(lost))

    def column(self, name: str) -> list[int]:
        counts: list[int] = getattr(self, name)
        return counts if counts or name != "lost_on_links" else [0] * len(self.population)

    def steps(self) -> Iterator[StepTotals]:
        rare = {one.step: one for one in self.rare}
        rows = zip(*map(self.column, COLUMNS), strict=True)
        for step, row in enumerate(rows, start=self.step):
            totals = rare.get(step) or StepTotals(step)
            for name, count in zip(COLUMNS, row, strict=True):
                setattr(totals, name, count)
            totals.visits = totals.population
            yield totals


class Payloads(_Record, tag="carried"):
    """The measurements and the bytes sent in one step of the simulator's first run."""

    step: int
    carried: list[Carried]


class Nodes(_Record, tag="nodes"):
    """What each node saw in the simulator's first run."""

    counts: NodeCounts
    suspects: list[Suspect] = []
    stranded: int = 0


class Run(_Record, tag="run"):
    """The totals of one of the simulator's runs after the first."""

    totals: RunTotals


class Paths(Struct):
    """The population over all runs, at every `stride`-th step."""

    stride: int
    mean: list[float]
    quantiles: list[list[int | None]]
    """One list for each of `QUANTILES`. None where it is far above the corridor."""
    band_steps: dict[int, int]
    """By the number of a shock: when the mean was back in the inner band."""


class Pooled(_Record, tag="pooled"):
    """The counts by population of the runs after the first, and the paths of all runs."""

    by_population: PopulationCounts = field(name="spread")
    paths: Paths | None


class Subscribed(_Record, tag="listening"):
    """A free-mode monitor has subscribed. All times are in slots since step 0."""

    time: float
    outage_slots: float
    """After an outage of the broker: how long the nodes may take to report again."""
    origin_s: float
    """The monotonic clock's reading at step 0, by which a restarted monitor finds its time."""
    boot_id: str


class Disconnected(_Record, tag="deaf"):
    """A free-mode monitor has lost the broker."""


class Unheard(_Record, tag="unheard"):
    """The monitor lacks the reports of a host between these times."""

    since: float
    until: float


class ReportReceived(_Record, tag="heard"):
    time: float
    report: Report


class Heartbeat(_Record, tag="mark"):
    """The monitor was running at this time. It logs one in every slot."""

    time: float
    traffic: Traffic | None = None


class Dated(_Record, tag="date"):
    """What the clock on the wall read at this time. A real monitor logs one each minute."""

    time: float
    date: str


class RulesChanged(_Record, tag="rules"):
    time: float
    heard: RulesHeard


class PresenceHeard(_Record, tag="presence"):
    """A node has come online or gone offline, or has answered while tokens vanished at it."""

    time: float
    node: str
    event: PresenceEvent
    host: str | None = None


class Checkpoint(_Record, tag="checkpoint"):
    """The totals and the ledger so far. It follows the header in a rotated log's later files."""

    tally: Tally
    ledger: FreeLedger
    traffic_totals: TrafficTotals = field(name="meters")
    listening: Subscribed | None
    damage: list[str]
    node_counts: NodeCounts
    mismatches: Mismatches = field(default_factory=Mismatches)
    meters: dict[str, list[str]] = field(default_factory=dict, name="boots")
    unlogged: list[tuple[int, int]] = []
    replaces: bool = False
    """Whether it stands for records that were left out of the log."""
    populations: list[int | None] = []
    """The populations of the last steps that those records closed."""
    date: str | None = None
    deliveries: FreeDeliveries | None = None
    suspicion: Suspicion | None = None
    landings: Landings | None = None
    failures: FailureCount | None = None


class End(_Record, tag="end"):
    ending: Ending
    seconds: float
    detail: str | None = None
    processes: int | None = None
    broker: str | None = None
    missing_nodes: list[str] | None = None
    traffic: list[Traffic] = []
    handler_error: str | None = None
    """The first, if a handler failed."""
    date: str | None = None
    later_failures: int = 0
    """The handler's failures in the runs after the first of a simulation of free mode."""
    missing_payloads: int = 0
    """The live tokens whose payloads were to be kept, and that no node had."""
    foreign: list[str] = []
    """The nodes that ran a user's program."""


Record = (
    Header
    | FaultLogged
    | Step
    | Totals
    | Payloads
    | Nodes
    | Run
    | Pooled
    | Subscribed
    | Disconnected
    | Unheard
    | ReportReceived
    | Heartbeat
    | Dated
    | RulesChanged
    | PresenceHeard
    | Checkpoint
    | End
)
