"""Following each fault of a run: the tokens that it took, and when the population came back."""

from bisect import insort
from collections.abc import Callable, Sequence
from itertools import chain

from msgspec import Struct, field

from srrw.model.faults import kinds
from srrw.model.faults.kinds import Incident
from srrw.model.plan.run_spec import RunSpec
from srrw.results.analysis.recovery.episodes import Episode
from srrw.results.analysis.recovery.settling import Settling
from srrw.results.ledger.steps import Loss, StepTotals

RESTART_MS = 6000
"""In free mode a fault is blamed for losses until this long after its end: restarts take time."""

_BLAMED_UNRECOVERED = 16
"""So many of the latest faults are blamed for longer, while the population is not back."""


OnBlame = Callable[[int, Loss, int], None]
"""Takes a step, a loss in it, and the number of the fault to which that is put down."""


class RecoveryTracker(Struct):
    """This follows each fault of a run until the population is back in the corridor.

    The lists hold indices into `all`, so no step looks at every fault that awaits its recovery.
    """

    spec: RunSpec = field(name="terms")
    all: list[Episode] = []
    """In order of their start."""
    started: int = 0
    watched: list[int] = []
    """Those in force, and those that ended so lately that they may be blamed for a loss."""
    acting: list[int] = []
    """Those that have not ended."""
    outside: list[int] = []
    """Those that have ended, with the population outside ever since."""
    hidden: list[int] = []
    """Those that have ended, with the population outside ever since except in a gap."""
    last_outside: int = -1
    settling: Settling | None = None

    def __post_init__(self) -> None:
        if self.settling is None:  # An older checkpoint keeps all open episodes in `watched`.
            self.acting = [at for at in self.watched if self.all[at].recovered_at is None]
            self.settling = Settling(opened=self.started, open=list(self.acting))

    @property
    def is_idle(self) -> bool:
        return not (self.watched or self.outside or self.hidden)

    def add(self, incident: Incident) -> None:
        episode = Episode(incident, incident.end)
        insort(self.all, episode, lo=self.started, key=lambda one: one.incident.fault.at)
        self._settling.note_end(episode)

    def observe(self, totals: StepTotals, on_blame: OnBlame | None = None) -> tuple[bool, bool]:
        """Take in a step, and say whether a fault acts on it and whether it is in a recovery."""
        step = totals.step
        while self.started < len(self.all) and self.all[self.started].incident.fault.at <= step:
            self.watched.append(self.started)
            self.acting.append(self.started)
            self.started += 1
        for loss in totals.losses:
            if culprit := self._blame(loss, totals):
                culprit.lost += 1
                if on_blame:
                    on_blame(step, loss, culprit.incident.number)
        if self.is_idle:
            return False, False
        if totals.is_shocked:
            self._land_shock(step)
        disturbed = any(
            one.end is None or step < max(one.end, one.incident.fault.at + 1)
            for one in map(self.all.__getitem__, self.watched)
        )
        self._note_ends(step)
        return disturbed, self._follow(totals)

    def observe_populations(self, first: int, populations: Sequence[int]) -> None:
        """Take the population of every step from `first` on, after `observe` has had its turn."""
        self._settling.add(self.spec, self.all, self.started, first, populations)

    def finish(self) -> list[Episode]:
        """Return the episodes that have started. No step may follow."""
        self._note_outside()
        self._settling.finish(self.spec, self.all, self.started)
        return self.all[: self.started]

    @property
    def _settling(self) -> Settling:
        assert self.settling is not None
        return self.settling

    def _note_ends(self, step: int) -> None:
        def ended_by(index: int, last: float) -> bool:
            return (end := self.all[index].end) is not None and end <= last

        for index in self.acting:
            if ended_by(index, step):
                (self.hidden if self.all[index].in_gap else self.outside).append(index)
        grace = RESTART_MS / self.spec.slot_ms + 2 if self.spec.slot_ms else 0
        self.acting = [index for index in self.acting if not ended_by(index, step)]
        self.watched = [index for index in self.watched if not ended_by(index, step - grace)]

    def _follow(self, totals: StepTotals) -> bool:
        if totals.known and not self.spec.inside(totals.population):
            self.last_outside = totals.step
            # A recovery may have ended unseen in a gap. So after a gap, count steps as part of it
            # only until its deadline.
            limit = self.spec.recover_within_steps or 0
            deadlines = ((self.all[index].end or 0) + limit for index in self.hidden[-1:])
            return bool(self.outside) or totals.step <= max(deadlines, default=-1)
        self._note_outside()
        if totals.known:
            for index in self.outside + self.hidden:
                self.all[index].recovered_at = totals.step
            self.hidden = []
        else:
            for index in self.outside:
                self.all[index].in_gap = True
            self.hidden += self.outside
        self.outside = []
        return False

    def _note_outside(self) -> None:
        for episode in map(self.all.__getitem__, self.outside):
            if self.last_outside >= (episode.end or 0):
                episode.outside_until = self.last_outside

    @property
    def _recent(self) -> list[int]:
        unrecovered = (one[-_BLAMED_UNRECOVERED:] for one in (self.outside, self.hidden))
        return sorted({*self.watched, *chain(*unrecovered)})

    def _land_shock(self, step: int) -> None:
        """Move the end of the latest shock to this step, in which it has changed the population.

        Commands take time to reach free-running nodes, so a shock may show some steps late.
        """
        shocks = [at for at in self._recent if isinstance(self.all[at].incident.fault, kinds.Shock)]
        if not shocks:
            return
        shock = self.all[shocks[-1]]
        if shock.recovered_at is not None:
            self.acting.append(shocks[-1])
        shock.end, shock.recovered_at = step, None
        self._settling.reopen(self.all, shocks[-1])

    def _blame(self, loss: Loss, totals: StepTotals) -> Episode | None:
        """Return the fault that the loss names, or else a recent crash, silent trap or outage."""
        # A free-running token may miss its visit just before the fault's first step.
        positions = [*self._recent, *range(self.started, min(self.started + 1, len(self.all)))]
        near = [
            self.all[at] for at in positions if self.all[at].incident.fault.at <= totals.step + 1
        ]
        if loss.fault is not None:
            suspects = chain(near, reversed(self.all))
            return next((one for one in suspects if one.incident.number == loss.fault), None)

        def fit(episode: Episode) -> int:
            fault = episode.incident.fault
            if episode.incident.crashed & {*loss.nodes}:
                return 4 if episode.end is None or totals.step <= episode.end else 2
            if kinds.is_silent(fault) and kinds.nodes_of(fault) & {*loss.nodes[-1:]}:
                return 3 if episode.end is None or totals.step <= episode.end + 1 else 0
            if episode.incident.is_outage:
                return 1 if totals.known else 3
            return 0

        return max(filter(fit, reversed(near)), key=fit, default=None)
