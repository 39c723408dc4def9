"""The stretches outside the corridor, each in a few sentences that only the counts stand behind."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from srrw.errors import counted
from srrw.model.faults.kinds import Incident
from srrw.results.analysis.excursions import Excursion
from srrw.results.history.faults import Faults, Title, fault_text, listed, steps_text
from srrw.results.history.lives import History, Life
from srrw.results.runlog.folder import RunResults

MOST_TOLD, MOST_FAULTS, MOST_PLACES, MOST_IN_A_ROW = 5, 3, 3, 30
LEAD_STEPS = 50
"""The counts begin so long before a stretch, to have the way out of the corridor."""

_ENDED = {
    "death": "died",
    "termination": "terminated",
    "removed": "removed",
    "refused": "refused",
    "lost": "lost",
    "unknown": "last heard of",
}
_MADE = {"fork": "forked", "regeneration": "regenerated", "copy": "copied", "initial": "found"}


class Stretch(NamedTuple):
    heading: str
    sentences: list[str]


def heading_of(one: Excursion) -> str:
    steps = (
        f"Steps {one.first:,} to {one.last:,}" if one.first < one.last else f"Step {one.first:,}"
    )
    side, way = ("below", "down") if one.is_below else ("above", "up")
    return f"{steps}: {side} for {counted(one.steps, 'step')}, {way} to {one.extreme:,}"


class Teller:
    def __init__(
        self, run: RunResults, faults: Faults, history: History | None, title: Title
    ) -> None:
        self._run, self._faults, self._history, self._title = run, faults, history, title
        self.taken = Counter(life.fault for life in history.lives) if history else None
        """How many tokens each fault has ended, by its number."""

    def stretches(self) -> list[Stretch]:
        worst = self._run.excursions.worst()[:MOST_TOLD] if self._run.excursions else []
        return [Stretch(heading_of(one), [*self._sentences(one)]) for one in worst]

    def fault_line(self, one: Incident) -> str:
        name = f"{one.fault.name}: " if one.fault.name else ""
        what = f"{name}{fault_text(one.fault, self._title)} {steps_text(one)}"
        return f"fault {self._faults.place(one.number)}, {what}"

    def fault_row(self, one: Incident) -> dict[str, object]:
        name = f"{one.fault.name}: " if one.fault.name else ""
        source = " (injected)" if one.is_injected else " (the adversary's)" * (one.number < 0)
        return {
            "place": self._faults.place(one.number),
            "what": f"{name}{fault_text(one.fault, self._title, MOST_IN_A_ROW)}{source}",
            "when": steps_text(one),
            "taken": self.taken[one.number] if self.taken is not None else None,
            "line": self.fault_line(one),
        }

    def _sentences(self, one: Excursion) -> Iterator[str]:
        since = max(one.first - LEAD_STEPS, self._history.steps.start if self._history else 0)
        yield self._in_force(since, one.last)
        if any(first <= one.last and since <= last for first, last in self._run.summary.gaps):
            yield "Reports are missing from a part of this time, and the counts lack those."
        for first, last in ((since, one.extreme_at), (one.extreme_at, one.last)):
            is_worth_telling = first == since or last - first > LEAD_STEPS
            if self._history and first < last and is_worth_telling:
                yield from self._counts(self._history, first, last, is_below=one.is_below)

    def _in_force(self, since: int, last: int) -> str:
        begun = [one for one in self._faults.all if one.fault.at <= last]
        acting = [one for one in begun if one.end is None or one.end >= since]
        if not acting:
            latest = max(begun, key=lambda one: one.end or 0, default=None)
            before = f" The last before it was {self.fault_line(latest)}." if latest else ""
            return f"No fault was in force.{before}"
        acting.sort(key=lambda one: -self.taken[one.number] if self.taken else 0)
        more = f"; and {len(acting) - MOST_FAULTS:,} more" * (len(acting) > MOST_FAULTS)
        told = "; ".join(map(self.fault_line, acting[:MOST_FAULTS]))
        return f"In force then or just before: {told}{more}."

    def _counts(self, history: History, first: int, last: int, *, is_below: bool) -> Iterator[str]:
        """Tell of the tokens that came and went after the step `first`, until the step `last`."""
        lives = [
            life
            for life in history.lives
            if life.born <= last and (life.ended is None or life.ended > first)
        ]
        turned_away = sum(one.ending == "refused" and one.ended == one.born for one in lives)
        lives = [one for one in lives if not (one.ending == "refused" and one.ended == one.born)]
        made = [life for life in lives if life.born > first and life.origin != "kept"]
        ended = [one for one in lives if one.ending in _ENDED and (one.ended or 0) <= last]
        start = sum(life.born <= first for life in lives)
        if not (start or made):
            yield f"From step {first:,} to {last:,} there was no token."
            return
        yield (
            f"From step {first:,} to {last:,} the population went from {start:,} to "
            f"{start + len(made) - len(ended):,}: {len(made):,} came and {len(ended):,} ended."
        )
        if turned_away:
            yield f"Besides, guards refused {counted(turned_away, 'new token')} on arrival."
        if ended and (is_below or not made):
            yield f"Of those that ended, {_largest(map(self._end_text, ended))}."
            yield from self._hidden_faults(ended)
        elif made:
            yield f"Of those that came, {_largest(map(self._birth_text, made))}."
        yield from self._rates(made, ended, last - first)

    def _rates(self, made: list[Life], ended: list[Life], steps: int) -> Iterator[str]:
        counts = self._run.audit.tally.totals.counts
        if (others := counts.steps - steps) < LEAD_STEPS:
            return

        def compared(now: int, in_all: int) -> str:
            usual = (in_all - now) / others
            return f"{now / steps:.2f} a step, against {usual:.2f} in the other steps"

        if counts.lost_on_links:
            lost = sum(one.toward is not None and one.fault is None for one in ended)
            yield f"Lossy links took {lost:,}: {compared(lost, counts.lost_on_links)}."
        yield f"Forks came at {compared(sum(one.origin == 'fork' for one in made), counts.forks)}."

    def _hidden_faults(self, ended: list[Life]) -> Iterator[str]:
        """Tell what faults took, if some of that was at places too minor to be named."""
        named = dict(Counter(map(self._end_text, ended)).most_common(MOST_PLACES))
        by_faults = [life for life in ended if life.fault is not None]
        if any(self._end_text(life) not in named for life in by_faults):
            counts = Counter(self._faults.place(life.fault or 0) for life in by_faults)
            parts = [f"fault {place} took {count:,}" for place, count in counts.most_common()]
            yield f"Over all places, {listed(parts, MOST_FAULTS)}."

    def _end_text(self, life: Life) -> str:
        by = "" if life.fault is None else f" (fault {self._faults.place(life.fault)})"
        verb = _ENDED[life.ending or "unknown"]
        if life.ending == "removed" or life.ended_at is None:
            return f"{verb}{by}"
        if life.toward is None:
            return f"{verb} at node {self._title(life.ended_at)}{by}"
        link = "–".join(sorted(map(self._title, (life.ended_at, life.toward))))
        return f"{verb} on the link {link}{by}"

    def _birth_text(self, life: Life) -> str:
        if life.origin != "inserted":
            at = f" at node {self._title(life.born_at)}" if life.born_at else ""
            return f"{_MADE[life.origin]}{at}"
        return (
            f"invented by node {self._title(life.born_at)}"
            if life.is_invented and life.born_at
            else "inserted"
        )


def _largest(texts: Iterable[str]) -> str:
    counts = Counter(texts)
    parts = [
        f"{count:,} {'' if text.startswith('died') else 'was ' if count == 1 else 'were '}{text}"
        for text, count in counts.most_common(MOST_PLACES)
    ]
    rest = counts.total() - sum(count for _, count in counts.most_common(MOST_PLACES))
    return listed([*parts, *[f"{rest:,} elsewhere or otherwise"] * bool(rest)])
