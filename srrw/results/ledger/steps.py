"""One step of a run in numbers. Every engine's output is reduced to a stream of these."""

from collections.abc import Iterable

from msgspec import Struct

from node_daemon.core.node import Carried, Outcome, Visit


class Loss(Struct, frozen=True, omit_defaults=True):
    """A token that vanished: by a known fault, or somewhere between two nodes."""

    fault: int | None = None
    nodes: tuple[str, ...] = ()


class StepEvents(Struct, omit_defaults=True):
    """All that happened to the tokens in one lockstep step."""

    step: int
    born: list[tuple[int, str]] = []
    """Initial and inserted tokens, each with its node."""
    stranded: list[tuple[int, int]] = []
    """Tokens at crashed nodes, each with the number of the fault."""
    removed: list[int] = []
    visits: list[Visit] = []
    created: list[tuple[int, str]] = []
    """Tokens that idle nodes created, each with its node."""
    regenerated: tuple[int, str] | None = None
    swallowed: list[tuple[int, int]] = []
    """Tokens whose visits a silent trap did not report, each with the number of the fault."""
    carried: list[Carried] = []
    invented: list[tuple[int, str, str]] = []
    """The tokens of floods, each with its sender and the node that it reached."""
    refused: list[int] = []


class StepTotals(Struct, omit_defaults=True):
    step: int
    # What comes before the population is read.
    initial: int = 0
    inserted: int = 0
    invented: int = 0
    """Those of the inserted that floods brought."""
    removed: int = 0
    refused: int = 0
    """Those of the removed that guards took."""
    population: int = 0
    """Z."""
    # What the visits did.
    visits: int = 0
    forks: int = 0
    creations: int = 0
    """Those of the forks that are tokens from idle nodes."""
    deaths: int = 0
    terminations: int = 0
    regenerations: int = 0
    copies: int = 0
    lost_on_links: int = 0
    losses: tuple[Loss, ...] = ()
    """All other losses."""
    remaining: int = 0
    """The tokens left at the end."""
    known: bool = True
    """False if the step is in a gap, where the monitor has missed reports."""
    hops: int = 0
    hop_slots: float = 0.0
    """In free mode: the number of timed hops from one visit to the next, and their total slots."""
    stalled_hops: int = 0
    stalled_slots: float = 0.0
    silent_slots: float = 0.0
    """The part of those that waited out a silence of the whole network, and that silence."""
    faulted: tuple[int, float] | None = None
    """The hops that say nothing of the network, and the slots to take off for faults. It is None
    if the ledger does not follow the faults."""
    paced: int = 0
    pace_slots: float = 0.0
    latency_slots: float = 0.0
    """The reports that gave a latency, and the sums of their steps' lengths and their latencies."""

    @property
    def is_shocked(self) -> bool:
        """Say whether tokens were inserted or removed other than by floods and guards."""
        return self.inserted > self.invented or self.removed > self.refused

    @property
    def change(self) -> int:
        """Return the net change in the population from visits, moves and regeneration."""
        gained = self.forks + self.regenerations + self.copies
        return gained - self.deaths - self.terminations - self.lost_on_links


def losses_by(faults: Iterable[int]) -> tuple[Loss, ...]:
    """Return a loss for each fault number, sorted so that every engine logs them alike."""
    return tuple(map(Loss, sorted(faults)))


class NodeCounts(Struct):
    visits: dict[str, int] = {}
    forks: dict[str, int] = {}

    def add(self, visits: Iterable[Visit], created: Iterable[tuple[int, str]] = ()) -> None:
        for visit in visits:
            if visit.outcome is not Outcome.WAIT:
                self.visits[visit.node] = self.visits.get(visit.node, 0) + 1
            if forks := (visit.outcome is Outcome.FORK) + visit.follows_creation:
                self.forks[visit.node] = self.forks.get(visit.node, 0) + forks
        for _, node in created:
            self.forks[node] = self.forks.get(node, 0) + 1
