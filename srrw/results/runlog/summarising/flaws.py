"""What a run's record lacks. A flaw makes its verdict inconclusive, and a note does not."""

from collections.abc import Iterator

from srrw.results.analysis.pool import Pool
from srrw.results.runlog.records import End, Header


def ending_flaws(header: Header, pool: Pool, end: End | None) -> Iterator[str]:
    """Say why the run did not reach its last step, unless it exploded."""
    steps, wanted = pool.first.counts.steps, header.spec.steps
    if end is None:
        yield f"the event log stops at step {steps} without its closing record"
    elif end.ending == "interrupted":
        yield f"the run was interrupted after {steps:,} steps"
    elif end.ending == "failed":
        yield f"the run could not finish: {end.detail}"
    elif steps < wanted and not header.endless and pool.exploded_at is None:
        yield f"the run was stopped after {steps:,} of {wanted:,} steps"


def ledger_flaws(pool: Pool, first_mismatch: int | None) -> Iterator[str]:
    """Say where the books of a finished run do not add up."""
    if first_mismatch is not None:
        yield f"the visits of step {first_mismatch} are not those of the live tokens"
    if pool.counts.imbalance:
        yield f"the ledger is out of balance by {pool.counts.imbalance} tokens"


def payload_notes(pool: Pool, end: End | None, *, has_measurements: bool) -> Iterator[str]:
    """Say which payloads and measurements are missing."""
    if end and end.missing_payloads:
        yield (
            f"payloads/ lacks {end.missing_payloads:,} of the "
            f"{pool.first.counts.final_population:,} live tokens: they were at a node that "
            "crashed, or on a way that they did not finish before the nodes stopped"
        )
    if pool.first.gaps and (pool.counts.bytes_moved or has_measurements):
        yield "the gaps lack their measurements and bytes, so bytes_moved is a lower bound"
