"""The records of an event log, one JSON object a line. docs/run-folder.md describes the format."""

from typing import Literal

from msgspec import Struct

from node_daemon.messages import Report, Traffic
from node_daemon.node import Visit
from srrw.monitor.free_ledger import FreeLedger
from srrw.monitor.meters import Meters
from srrw.monitor.steps import StepTotals
from srrw.monitor.tally import RunTotals, Tally
from srrw.plan.terms import Terms
from srrw.scenario.faults import Incident

VERSION = 1

Engine = Literal["emulator", "simulator", "deployment"]
Ending = Literal["finished", "interrupted", "failed"]


class _Record(Struct, kw_only=True, omit_defaults=True, tag=str.lower):
    line: int = 0
    """Counts from 1, so that a missing stretch shows."""


class Header(_Record):
    version: int
    engine: Engine
    terms: Terms
    software: dict[str, str]
    command: list[str]
    runs: int = 1
    endless: bool = False
    """The monitor runs until it is stopped, whatever the scenario's steps."""


class Struck(_Record):
    """A fault, logged no later than the step that it strikes."""

    incident: Incident


class Step(_Record):
    """A lockstep step in full."""

    step: int
    born: list[tuple[int, str]] = []
    """Initial and inserted tokens, each with its node."""
    stranded: list[tuple[int, int]] = []
    """Tokens at crashed nodes, each with the number of the fault."""
    removed: list[int] = []
    visits: list[Visit] = []
    regenerated: tuple[int, str] | None = None


class Totals(_Record):
    """A step of the simulator's first run."""

    totals: StepTotals


class Run(_Record):
    """The whole of one of the simulator's other runs."""

    totals: RunTotals


class Listening(_Record):
    """A free-mode monitor has subscribed. All times are in slots since step 0."""

    time: float
    outage_slots: float
    """How long it takes from now until every node that shared an outage has been heard."""
    origin_s: float
    """The monotonic clock's reading at step 0, by which a restarted monitor finds its time."""
    boot_id: str


class Deaf(_Record):
    """A free-mode monitor has lost the broker."""


class Heard(_Record):
    time: float
    report: Report


class Mark(_Record):
    """Time has passed, and the monitor was there to see it."""

    time: float
    traffic: Traffic | None = None


class Checkpoint(_Record):
    """The books so far. It follows the header in each later file of a rotated log."""

    tally: Tally
    ledger: FreeLedger
    meters: Meters
    listening: Listening | None
    damage: list[str]


class End(_Record):
    ending: Ending
    seconds: float
    detail: str | None = None
    processes: int | None = None
    broker: str | None = None
    missing_nodes: list[str] | None = None
    traffic: list[Traffic] = []


Record = Header | Struck | Step | Totals | Run | Listening | Deaf | Heard | Mark | Checkpoint | End
