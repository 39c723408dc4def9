"""Word of injected faults. A monitor takes each once, and only if it could strike this network."""

from collections.abc import Set

from msgspec.structs import replace

from node_daemon.core.wire import RejectedError
from srrw.model.faults.kinds import Incident, Shock, nodes_of
from srrw.model.plan.run_spec import RunSpec
from srrw.results.runlog.network import Request

MAX_NOTE_CHARACTERS = 300
MAX_FAULTS = 100_000


class Injections:
    def __init__(self, spec: RunSpec, nodes: Set[str]) -> None:
        self._spec, self._nodes = spec, nodes
        self._numbers: set[int] = set()

    def take(self, request: Request, step: int) -> Incident:
        """Return the incident, as of this step, or raise `RejectedError`."""
        fault = replace(request.fault, at=step)
        ends = {str(end) for edge in getattr(fault, "edges", None) or () for end in edge}
        injected = request.incident(fault, self._spec.slot_ms)
        if not nodes_of(fault) | ends | {*injected.nodes} <= self._nodes:
            raise RejectedError("a fault at an unknown node")
        if isinstance(fault, Shock) and (fault.to or fault.by or 0) > self._spec.max_population:
            raise RejectedError("a shock above the cap on the population")
        if len(note := request.note or "") > MAX_NOTE_CHARACTERS or not note.isprintable():
            raise RejectedError("a fault with a note that is too long, or not printable")
        if not 0 <= request.number < 2**63 or request.number in self._numbers:
            raise RejectedError("a fault with a number that is out of range, or repeated")
        if len(self._numbers) >= MAX_FAULTS:
            raise RejectedError(f"a fault beyond the limit of {MAX_FAULTS:,}")
        self._numbers.add(request.number)
        return injected
