"""Held, violated or inconclusive, and why.

Steps in a gap have an unknown population. The verdict is `violated` only if it would be so with
all of them inside the corridor, and `held` only if it would be so with all of them outside.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from srrw.results.analysis.pool import Pool
from srrw.results.analysis.recovery.episodes import Episode
from srrw.results.analysis.slowness import NOTABLE_STRETCH

Verdict = Literal["held", "violated", "inconclusive"]

MIN_COUNTED_STEPS = 200


class HandlerFailures(NamedTuple):
    total: int = 0
    first_error: str | None = None

    def describe(self, visits: int) -> str:
        first = f", first with {self.first_error}" if self.first_error else ""
        return f"the handler failed {self.total:,} times in {visits:,} visits{first}"


class _Share(NamedTuple):
    inside: int
    steps: int
    unknown: int
    mark: float | None

    def misses(self, *, unknown_inside: bool) -> bool:
        inside, steps = self.inside + unknown_inside * self.unknown, self.steps + self.unknown
        return self.steps >= MIN_COUNTED_STEPS and inside / steps < (self.mark or 0)

    @property
    def is_low(self) -> bool:
        return self.inside / max(1, self.steps) < (self.mark or 0)

    @property
    def percent(self) -> str:
        share = self.inside / max(1, self.steps)
        if self.is_low and round(share, 3) >= (self.mark or 0):  # It would read as a pass.
            share = math.floor(share * 1000) / 1000
        return f"{'only ' * self.is_low}{share:.1%}"

    @property
    def mark_text(self) -> str:
        return "" if self.mark is None else f" (pass mark {100 * self.mark:.4g}%)"


def judge(pool: Pool, failures: HandlerFailures, flaws: list[str]) -> tuple[Verdict, list[str]]:
    """Return the verdict and the reasons for it.

    `flaws` are reasons not to trust the record at all: a damaged log, an unfinished run.
    """
    if flaws:
        return "inconclusive", flaws
    if violations := [
        *_population_failures(pool),
        *_missed_expectations(pool),
        *_too_many_failures(pool, failures),
    ]:
        return "violated", violations
    if doubts := list(_doubts(pool)):
        return "inconclusive", doubts
    return "held", [share_text(pool)]


def share_text(pool: Pool) -> str:
    """Say which share of all steps was inside, and then which of those outside recoveries."""
    whole, counted = _shares(pool)
    inside = f"were inside {list(pool.spec.corridor or ())}"
    if whole.steps == counted.steps:
        whole = whole._replace(mark=max(whole.mark or 0, counted.mark or 0))
        return f"{whole.percent} of {whole.steps:,} steps {inside}{whole.mark_text}"
    cut_off = "that were not cut off or" if pool.exploded_at is not None else "that were not"
    joint = "and" if whole.is_low == counted.is_low else "but"
    return (
        f"{whole.percent} of {whole.steps:,} steps {inside}{whole.mark_text}, {joint} "
        f"{counted.percent} of the {counted.steps:,} {cut_off} part of a recovery"
        f"{counted.mark_text}"
    )


def _shares(pool: Pool) -> tuple[_Share, _Share]:
    counts, spec = pool.counts, pool.spec
    return (
        _Share(counts.inside, pool.warm_steps, counts.unknown, spec.expected_share_inside),
        _Share(counts.inside, counts.counted, counts.unknown, spec.expected_share),
    )


def _population_failures(pool: Pool) -> Iterator[str]:
    if pool.exploded_at is not None:
        cause = "forks outnumber deaths and terminations. Fork less"
        if pool.counts.invented > pool.counts.forks:
            cause = f"nodes invented {pool.counts.invented:,} tokens. Set policy.guard"
        yield (
            f"the population exploded past the cap of {pool.spec.max_population:,} at step "
            f"{pool.exploded_at}: {cause}, or raise tokens.max_population"
        )
    elif pool.spec.corridor is None:
        yield "there is no corridor to keep: too few tokens end for the population to settle"
    if pool.died_out:
        yield f"the population died out for good{_in_runs(pool, pool.died_out)}"
    if pool.kept_regenerating:
        yield (
            f"the population needed {pool.counts.regenerations:,} regenerations, under a policy "
            "that is not viable even for one token"
        )


def _missed_expectations(pool: Pool) -> Iterator[str]:
    is_missed = any(share.misses(unknown_inside=True) for share in _shares(pool))
    if pool.spec.corridor and is_missed and not _is_too_slow_to_tell(pool):
        yield share_text(pool)
    if pool.overdue:
        yield (
            f"after {_name(pool.overdue)}, the population was not back within "
            f"{pool.recovery_limit(pool.first)} steps{_in_runs(pool, pool.overdue_runs)}"
        )


def _too_many_failures(pool: Pool, failures: HandlerFailures) -> Iterator[str]:
    visits, allowed = pool.counts.token_steps, pool.spec.allowed_handler_failures
    # Free-running nodes go on after the last step, so they may report more failures than visits.
    if min(failures.total, visits) > allowed * visits:
        yield (
            f"{failures.describe(visits)}. Mend the handler, or allow a share of "
            "failures with expect.handler_failures"
        )


def _doubts(pool: Pool) -> Iterator[str]:
    counts, shares = pool.counts, _shares(pool)
    if counts.counted < MIN_COUNTED_STEPS:
        steps = "1 step was" if counts.counted == 1 else f"{counts.counted} steps were"
        fix = "Run more steps"
        # Gaps also drag out the warm-up, whose steps are not among `counts.unknown`.
        unknown = max(counts.unknown, sum(last - first + 1 for first, last in pool.first.gaps))
        if counts.counted + unknown >= MIN_COUNTED_STEPS and unknown > counts.counted:
            fix = (
                f"The monitor lacks the reports of {unknown:,} more. Look for an outage, or "
                "for a broker that limits a client's messages a second"
            )
        yield f"only {steps} counted, and a verdict needs {MIN_COUNTED_STEPS}. {fix}"
    elif _is_too_slow_to_tell(pool) and any(share.is_low for share in shares):
        yield (
            f"at a pace of {counts.pace:.1f} slots, the {counts.counted:,} counted slots were too "
            "few steps to tell whether the population settles. Run more steps"
        )
    elif any(share.misses(unknown_inside=False) for share in shares):
        yield f"the population is unknown at {counts.unknown:,} steps, enough to change the verdict"
    if (
        pool.can_die_out(pool.first)
        and pool.first.gaps
        and pool.first.gaps[-1][1] == pool.first.counts.steps - 1
    ):
        yield "the run ends in a gap, so the population may have died out"
    limit = pool.recovery_limit(pool.first)
    for episode in pool.first.episodes:
        if episode.in_gap and episode.end is not None and limit is not None:
            seen_back = counts.steps if episode.recovered_at is None else episode.recovered_at
            if seen_back > episode.end + limit:
                yield f"a gap hides whether the population was back in time after {_name(episode)}"


def _is_too_slow_to_tell(pool: Pool) -> bool:
    """Say whether the runs were too short for so slow a network.

    They may then have ended before the population had time to grow.
    """
    counts = pool.counts
    return (
        counts.pace > NOTABLE_STRETCH and counts.steps / pool.runs < MIN_COUNTED_STEPS * counts.pace
    )


def _name(episode: Episode) -> str:
    return f"the {episode.incident.fault.kind} at step {episode.incident.fault.at}"


def _in_runs(pool: Pool, runs: int) -> str:
    return f" in {runs:,} of {pool.runs:,} runs" if pool.runs > 1 else ""
