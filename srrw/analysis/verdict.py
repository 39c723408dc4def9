"""Held, violated or inconclusive, and why.

Steps in a gap have an unknown population. The verdict is `violated` only if it would be so with
all of them inside the corridor, and `held` only if it would be so with all of them outside.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from srrw.analysis.pool import Pool
from srrw.analysis.recoveries import Episode
from srrw.analysis.slowness import NOTABLE_STRETCH

Verdict = Literal["held", "violated", "inconclusive"]

MIN_COUNTED_STEPS = 200


class HandlerFailures(NamedTuple):
    total: int = 0
    first_error: str | None = None

    def describe(self, visits: int) -> str:
        first = f", first with {self.first_error}" if self.first_error else ""
        return f"the handler failed {self.total:,} times in {visits:,} visits{first}"


def judge(pool: Pool, failures: HandlerFailures, flaws: list[str]) -> tuple[Verdict, list[str]]:
    """`flaws` are reasons not to trust the record at all: a damaged log, an unfinished run."""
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
    counts = pool.counts
    return "held", [
        f"{counts.inside / counts.counted:.1%} of {counts.counted:,} counted steps were inside "
        f"{_corridor(pool)} (pass mark {_pass_mark(pool)})"
    ]


def _population_failures(pool: Pool) -> Iterator[str]:
    if pool.exploded_at is not None:
        yield (
            f"the population exploded past the cap of {pool.spec.max_population:,} at step "
            f"{pool.exploded_at}: forks outnumber deaths and terminations. Fork less, "
            "or raise tokens.max_population"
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
    counts, spec = pool.counts, pool.spec
    if spec.corridor and counts.counted >= MIN_COUNTED_STEPS and not _is_too_slow_to_tell(pool):
        at_best = (counts.inside + counts.unknown) / (counts.counted + counts.unknown)
        if at_best < spec.expected_share:
            share = counts.inside / counts.counted
            if round(share, 3) >= spec.expected_share:  # It would read as the pass mark itself.
                share = math.floor(share * 1000) / 1000
            yield (
                f"only {share:.1%} of {counts.counted:,} counted steps "
                f"were inside {_corridor(pool)} (pass mark {_pass_mark(pool)})"
            )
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
    counts, spec = pool.counts, pool.spec
    if counts.counted < MIN_COUNTED_STEPS:
        steps = "1 step was" if counts.counted == 1 else f"{counts.counted} steps were"
        yield f"only {steps} counted, and a verdict needs {MIN_COUNTED_STEPS}. Run more steps"
    elif _is_too_slow_to_tell(pool) and counts.inside / counts.counted < spec.expected_share:
        yield (
            f"at a pace of {counts.pace:.1f} slots, the {counts.counted:,} counted slots were too "
            "few steps to tell whether the population settles. Run more steps"
        )
    elif counts.inside / (counts.counted + counts.unknown) < spec.expected_share:
        yield f"the population is unknown at {counts.unknown:,} steps, enough to change the verdict"
    if (
        not spec.regenerate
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
    """On a slow network, a short run may end before the population has had time to grow."""
    counts = pool.counts
    return (
        counts.pace > NOTABLE_STRETCH and counts.steps / pool.runs < MIN_COUNTED_STEPS * counts.pace
    )


def _corridor(pool: Pool) -> str:
    return str(list(pool.spec.corridor or ()))


def _pass_mark(pool: Pool) -> str:
    return f"{100 * pool.spec.expected_share:g}%"


def _name(episode: Episode) -> str:
    return f"the {episode.incident.fault.kind} at step {episode.incident.fault.at}"


def _in_runs(pool: Pool, runs: int) -> str:
    return f" in {runs:,} of {pool.runs:,} runs" if pool.runs > 1 else ""
