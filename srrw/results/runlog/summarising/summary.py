"""`summary.json`. docs/results.md explains each key."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from msgspec import Struct

from node_daemon.config import PaceRule
from node_daemon.core.messages import Traffic
from srrw.errors import some
from srrw.model.fields import DEFAULT_SHARE_INSIDE
from srrw.model.plan.guarantee import Basis, CorridorSource, Guarantee
from srrw.results.analysis.comparison import Cost, Drift, cost, drift_table
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.slowness import Cause
from srrw.results.analysis.suspects import Suspect
from srrw.results.analysis.verdict import HandlerFailures, Verdict, judge
from srrw.results.ledger.counters import NAMES
from srrw.results.runlog.records import End, Engine, Header
from srrw.results.runlog.summarising.pace_notes import PaceDiagnosis
from srrw.results.runlog.summarising.recoveries import Recovery, recoveries_of, recovery_notes


class Resting(NamedTuple):
    """What the first run's tokens did on a trace whose nodes rest."""

    visits: int
    """Waits are left out."""
    stranded: int
    """Those that ended at one of the run's `nodes_asleep`."""


class Summary(Struct, frozen=True, kw_only=True):
    version: int
    verdict: Verdict
    reasons: list[str]
    notes: list[str]
    scenario: str
    policy: dict[str, Any] | None
    engine: Engine
    mode: str
    seed: int
    runs: int
    steps: int
    warmup: int | None
    counted_steps: int
    corridor: tuple[int, int] | None
    corridor_source: CorridorSource | None
    certified: bool
    certified_by: list[Basis]
    guarantee: Guarantee | None
    share_inside: float | None = None
    warm_steps: int = 0
    in_corridor: float | None
    mean_population: float | None
    sd_population: float | None
    simulated_mean: float | None
    forecast_mean: float | None
    recover_within_steps: int | None
    settling_window: int | None = None
    initial: int
    forks: int
    creations: int
    regenerations: int
    inserted: int
    invented: int = 0
    copies: int = 0
    deaths: int
    terminations: int
    removed: int
    refused: int = 0
    lost: int
    lost_on_links: int = 0
    final_population: int
    final_moving: int | None = None
    moving_share: float | None = None
    token_steps: int
    bytes_moved: int
    measurements: dict[str, float]
    duplicates: int
    rejected: int
    handler_failures: int
    first_handler_error: str | None
    placements: list[list[str]]
    adversary_kind: str | None = None
    suspects: list[Suspect]
    missing_reports: int
    lost_in_gaps: int
    gaps: list[tuple[int, int]]
    unlogged: list[tuple[int, int]]
    started_at: str | None
    ended_at: str | None
    seconds: float | None
    processes: int | None
    broker: str | None
    missing_nodes: list[str] | None
    foreign: list[str] = []
    messages: int | None
    slot_ms: float | None
    pace_rule: PaceRule | None
    pace: float | None
    latency_ms: float | None
    stretch: float | None
    slowed_by: list[Cause]
    suggested_slot_ms: float | None
    recoveries: list[Recovery]
    population_share: dict[int, float]
    cost: Cost | None
    drift: list[Drift]


def summarise(
    header: Header,
    pool: Pool,
    end: End | None,
    traffic: Traffic,
    *,
    band_steps: dict[int, int],
    missing_reports: int = 0,
    flaws: Sequence[str] = (),
    more_notes: Sequence[str] = (),
    unlogged: Sequence[tuple[int, int]] = (),
    suspects: Sequence[Suspect] = (),
    resting: Resting | None = None,
) -> Summary:
    spec, counts = header.spec, pool.counts
    failures = HandlerFailures(traffic.handler_failures, end.handler_error if end else None)
    verdict, reasons = judge(pool, failures, list(flaws))
    shares, (mean, sd) = pool.by_population.shares(), pool.by_population.mean_and_sd()
    recoveries = recoveries_of(pool, band_steps)
    diagnosis = PaceDiagnosis(pool, header.engine)
    notes = [*diagnosis.notes(), *_notes(pool), *recovery_notes(recoveries, pool)]
    first, moving_share, moving = pool.first.counts, None, None
    if resting and spec.nodes_asleep is not None:
        moving_share = min(1.0, resting.visits / first.token_steps) if first.token_steps else None
        # A deployment's trace does not start at step 0.
        if first.steps == spec.steps and header.engine != "deployment":
            moving = max(0, first.final_population - resting.stranded)
    notes += _resting_notes(moving_share, moving, pool)
    failed = failures.describe(counts.token_steps)
    if failures.total and not any(reason.startswith(failed) for reason in reasons):
        notes.append(failed)
    notes += more_notes
    if end and end.foreign:
        notes.append(
            f"another program ran as {some(end.foreign)}. The verdict is on the count alone, and "
            "`srrw conform` checks that program's rules"
        )
    if unlogged:
        notes.append(
            f"the event log could not be written for {sum(b - a + 1 for a, b in unlogged):,} "
            "steps. The monitor counted them, and their single reports are lost"
        )
    notes += (f"graph: {note}" for note in spec.graph_notes)
    return Summary(
        version=header.version,
        verdict=verdict,
        reasons=reasons,
        notes=list(dict.fromkeys(notes)),
        scenario=spec.scenario,
        policy=spec.policy,
        engine=header.engine,
        mode="free" if spec.slot_ms else "lockstep",
        seed=spec.seed,
        runs=pool.runs,
        steps=pool.first.counts.steps,
        warmup=pool.first.warmup,
        counted_steps=counts.counted,
        corridor=spec.corridor,
        corridor_source=spec.corridor_source,
        certified=spec.certified,
        # A log from before certificates were simulated does not say what it rests on.
        certified_by=list(spec.certified_by or ["margins"]) if spec.certified else [],
        guarantee=spec.guarantee,
        share_inside=pool.share_inside,
        warm_steps=pool.warm_steps,
        in_corridor=counts.inside / counts.counted if counts.counted and spec.corridor else None,
        mean_population=mean if shares else None,
        sd_population=sd if shares else None,
        simulated_mean=spec.simulated_mean,
        forecast_mean=spec.forecast_mean,
        recover_within_steps=pool.recovery_limit(pool.first),
        settling_window=spec.settling_window,
        **{name: getattr(counts, name) for name in NAMES},
        final_population=counts.final_population,
        final_moving=moving,
        moving_share=moving_share,
        token_steps=counts.token_steps,
        bytes_moved=counts.bytes_moved,
        measurements=pool.measurements,
        duplicates=traffic.duplicates,
        rejected=traffic.rejected,
        handler_failures=traffic.handler_failures,
        first_handler_error=failures.first_error,
        placements=pool.placements,
        adversary_kind=spec.adversary_kind or ("trap" if pool.placements else None),
        suspects=list(suspects),
        missing_reports=missing_reports,
        lost_in_gaps=counts.lost_in_gaps,
        gaps=pool.first.gaps,
        unlogged=list(unlogged),
        started_at=header.date,
        ended_at=end.date if end else None,
        seconds=end.seconds if end else None,
        processes=end.processes if end else None,
        broker=end.broker if end else None,
        missing_nodes=end.missing_nodes if end else None,
        foreign=end.foreign if end else [],
        messages=traffic.published if spec.slot_ms or header.engine != "simulator" else None,
        slot_ms=spec.slot_ms,
        pace_rule=(spec.pace or "clock") if spec.slot_ms else None,
        pace=counts.pace if spec.slot_ms else None,
        latency_ms=1000 * spec.slot_s * counts.latency_slots / counts.paced
        if counts.paced
        else None,
        stretch=counts.hop_slots / counts.hops if counts.hops else None,
        slowed_by=diagnosis.causes,
        suggested_slot_ms=diagnosis.suggested_slot_ms,
        recoveries=recoveries,
        population_share=shares,
        cost=cost(counts, pool.by_population, spec.predictions),
        drift=drift_table(pool.by_population, spec.predictions, counts.pace),
    )


def _notes(pool: Pool) -> Iterator[str]:
    counts = pool.counts
    is_older = pool.spec.expected_share_inside is None
    if is_older and (share := pool.share_inside) is not None and share < DEFAULT_SHARE_INSIDE:
        yield "the log has no pass mark for all steps. A new run with this share would be violated"
    if pool.first.gaps:
        unknown = sum(last - first + 1 for first, last in pool.first.gaps)
        yield f"the population is unknown at {unknown:,} steps, where reports are missing"
    if counts.lost_in_gaps:
        yield f"{counts.lost_in_gaps:,} of the losses are inferred from the nodes' running counts"
    for episode in pool.first.episodes:
        if episode.incident.note:
            yield episode.incident.note


def _resting_notes(moving_share: float | None, moving: int | None, pool: Pool) -> Iterator[str]:
    alive, run = pool.first.counts.final_population, "first run" if pool.runs > 1 else "run"
    if moving is not None and moving < alive:
        yield (
            f"only {moving:,} of the {alive:,} tokens at the end of the {run} still move. The rest "
            "are stranded at nodes that do not wake in its last tenth, and count as alive"
        )
    if moving_share is not None and moving_share < 0.5:
        yield (
            f"tokens moved in only {moving_share:.0%} of their steps. In the others they waited "
            "at resting nodes, where they count as alive"
        )
