"""What each fault did: the tokens lost, the population's extremes, and the time to recover."""

from bisect import insort
from itertools import chain

from msgspec import Struct, field

from srrw.faults import kinds
from srrw.faults.kinds import Incident
from srrw.ledger.steps import Loss, StepTotals
from srrw.plan.run_spec import RunSpec

RESTART_MS = 6000
"""In free mode a fault is blamed for losses until this long after its end: restarts take time."""


class Episode(Struct, omit_defaults=True, gc=False):
    incident: Incident
    end: int | None
    """The incident's end, or for a shock in free mode the last step at which it took effect."""
    lost: int = 0
    lowest: int | None = None
    highest: int | None = None
    recovered_at: int | None = None
    outside_until: int | None = None
    """After `end`, the population is known to have stayed outside the corridor until this step."""
    in_gap: bool = field(default=False, name="blind")
    """Whether the recovery ran into steps whose population is unknown."""


class RecoveryTracker(Struct):
    spec: RunSpec = field(name="terms")
    all: list[Episode] = []
    """In order of their start."""
    started: int = 0
    watched: list[int] = []
    """Indices into `all` of the started episodes that may still recover or be blamed for a loss."""

    def add(self, incident: Incident) -> None:
        episode = Episode(incident, incident.end)
        insort(self.all, episode, lo=self.started, key=lambda one: one.incident.fault.at)

    def observe(self, totals: StepTotals) -> tuple[bool, bool]:
        """Returns whether a fault acts on this step, and whether the step is part of a recovery."""
        step, disturbed, recovering = totals.step, False, False
        while self.started < len(self.all) and self.all[self.started].incident.fault.at <= step:
            self.watched.append(self.started)
            self.started += 1
        for loss in totals.losses:
            if culprit := self._blame(loss, totals):
                culprit.lost += 1
        if not self.watched:
            return False, False
        episodes = [self.all[position] for position in self.watched]
        if totals.inserted or totals.removed:
            self._land_shock(episodes, step)
        for episode in episodes:
            disturbed |= episode.end is None or step < max(
                episode.end, episode.incident.fault.at + 1
            )
            recovering |= self._follow(episode, totals)
        self.watched = [at for at in self.watched if not self._is_over(self.all[at], step)]
        return disturbed, recovering

    def _follow(self, episode: Episode, totals: StepTotals) -> bool:
        if episode.recovered_at is not None:
            return False
        population, ended = (
            totals.population,
            episode.end is not None and totals.step >= episode.end,
        )
        if not totals.known:
            episode.in_gap |= ended
            return False
        episode.lowest = population if episode.lowest is None else min(episode.lowest, population)
        episode.highest = max(episode.highest or 0, population)
        if ended and self.spec.inside(population):
            episode.recovered_at = totals.step
        elif ended and not episode.in_gap:
            episode.outside_until = totals.step
        # The recovery may have ended unseen in a gap. So after a gap, count steps as part of it
        # only until its deadline.
        limit = (episode.end or 0) + (self.spec.recover_within_steps or 0)
        return (
            ended and episode.recovered_at is None and not (episode.in_gap and totals.step > limit)
        )

    def _land_shock(self, episodes: list[Episode], step: int) -> None:
        """Commands take time to reach free-running nodes, so a shock may show some steps late."""
        shocks = [one for one in episodes if isinstance(one.incident.fault, kinds.Shock)]
        if shocks:
            shocks[-1].end, shocks[-1].recovered_at = step, None

    def _is_over(self, episode: Episode, step: int) -> bool:
        grace = RESTART_MS / self.spec.slot_ms + 2 if self.spec.slot_ms else 0
        if episode.recovered_at is None and (self.spec.corridor or episode.end is None):
            return False
        return step >= (episode.end or 0) + grace

    def _blame(self, loss: Loss, totals: StepTotals) -> Episode | None:
        """The fault that the loss names, or else a recent crash, silent trap or outage."""
        # A free-running token may miss its visit just before the fault's first step.
        positions = [*self.watched, *range(self.started, min(self.started + 1, len(self.all)))]
        near = [
            self.all[at] for at in positions if self.all[at].incident.fault.at <= totals.step + 1
        ]
        if loss.fault is not None:
            suspects = chain(near, reversed(self.all))
            return next((one for one in suspects if one.incident.number == loss.fault), None)

        def fit(episode: Episode) -> int:
            fault = episode.incident.fault
            if isinstance(fault, kinds.Crash) and kinds.nodes_of(fault) & {*loss.nodes}:
                return 4 if episode.end is None or totals.step <= episode.end else 2
            if kinds.is_silent(fault) and kinds.nodes_of(fault) & {*loss.nodes[-1:]}:
                return 3 if episode.end is None or totals.step <= episode.end + 1 else 0
            if isinstance(fault, kinds.Outage):
                return 1 if totals.known else 3
            return 0

        return max(filter(fit, reversed(near)), key=fit, default=None)
