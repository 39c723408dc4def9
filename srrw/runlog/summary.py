"""`summary.json`. docs/results.md explains each key."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec import Struct

from node_daemon.config import PaceRule
from node_daemon.core.messages import Traffic
from srrw.analysis.comparison import Cost, Drift, cost, drift_table
from srrw.analysis.pool import Pool
from srrw.analysis.recoveries import Episode
from srrw.analysis.slowness import Cause
from srrw.analysis.suspects import Suspect
from srrw.analysis.tally import ENDINGS, GAINS
from srrw.analysis.verdict import HandlerFailures, Verdict, judge
from srrw.faults.kinds import Shock, nodes_of
from srrw.plan.guarantee import Basis, CorridorSource, Guarantee
from srrw.result import Result
from srrw.runlog.pace_notes import PaceDiagnosis
from srrw.runlog.records import End, Engine, Header


class Recovery(Struct, frozen=True):
    kind: str
    at: int
    end: int | None
    nodes: list[str]
    steps: int | None
    lost: int
    lowest: int | None
    highest: int | None
    extreme: int | None
    in_gap: bool
    mean_steps: float | None
    recovered_runs: int
    band_steps: int | None
    bound_steps: float | None
    always_bound_steps: float | None


class Summary(Result, frozen=True, kw_only=True):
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
    in_corridor: float | None
    mean_population: float | None
    sd_population: float | None
    simulated_mean: float | None
    forecast_mean: float | None
    recover_within_steps: int | None
    initial: int
    forks: int
    creations: int
    regenerations: int
    inserted: int
    deaths: int
    terminations: int
    removed: int
    lost: int
    final_population: int
    token_steps: int
    bytes_moved: int
    measurements: dict[str, float]
    duplicates: int
    rejected: int
    handler_failures: int
    first_handler_error: str | None
    placements: list[list[str]]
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
    measurements: dict[str, float] | None = None,
) -> Summary:
    spec, counts = header.spec, pool.counts
    failures = HandlerFailures(traffic.handler_failures, end.handler_error if end else None)
    verdict, reasons = judge(pool, failures, list(flaws))
    warm_steps = sum(pool.by_population.histogram.values())
    shares = {z: steps / warm_steps for z, steps in sorted(pool.by_population.histogram.items())}
    mean = sum(z * share for z, share in shares.items())
    variance = sum((z - mean) ** 2 * share for z, share in shares.items())
    recoveries = [_recovery(episode, pool, band_steps) for episode in pool.first.episodes]
    diagnosis = PaceDiagnosis(pool, header.engine)
    notes = [*diagnosis.notes(), *_notes(pool), *_early_recoveries(recoveries, pool.runs)]
    failed = failures.describe(counts.token_steps)
    if failures.total and not any(reason.startswith(failed) for reason in reasons):
        notes.append(failed)
    notes += more_notes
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
        in_corridor=counts.inside / counts.counted if counts.counted and spec.corridor else None,
        mean_population=mean if shares else None,
        sd_population=math.sqrt(variance) if shares else None,
        simulated_mean=spec.simulated_mean,
        forecast_mean=spec.forecast_mean,
        recover_within_steps=pool.recovery_limit(pool.first),
        **{name: getattr(counts, name) for name in (*GAINS, *ENDINGS)},
        creations=counts.creations,
        final_population=counts.final_population,
        token_steps=counts.token_steps,
        bytes_moved=counts.bytes_moved,
        measurements=measurements or {},
        duplicates=traffic.duplicates,
        rejected=traffic.rejected,
        handler_failures=traffic.handler_failures,
        first_handler_error=failures.first_error,
        placements=pool.placements,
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


def _recovery(episode: Episode, pool: Pool, band_steps: dict[int, int]) -> Recovery:
    fault, over_runs = episode.incident.fault, pool.recovery_steps[episode.incident]
    middle = sum(pool.spec.corridor or ()) / 2
    reached = [z for z in (episode.lowest, episode.highest) if z is not None]
    back, predictions = episode.recovered_at, pool.spec.predictions
    bounds = predictions.recovery_bounds if predictions and isinstance(fault, Shock) else {}
    bound, always = bounds.get(getattr(fault, "to", 0), (None, None))
    return Recovery(
        kind=fault.kind,
        at=fault.at,
        end=episode.end,
        nodes=sorted(nodes_of(fault)),
        steps=None if back is None or episode.end is None else back - episode.end,
        lost=episode.lost,
        lowest=episode.lowest,
        highest=episode.highest,
        extreme=max(reached, key=lambda z: abs(z - middle), default=None),
        in_gap=episode.in_gap,
        mean_steps=over_runs.total / over_runs.count if over_runs.count else None,
        recovered_runs=over_runs.count,
        band_steps=band_steps.get(episode.incident.number),
        bound_steps=bound,
        always_bound_steps=always,
    )


def _notes(pool: Pool) -> Iterator[str]:
    counts = pool.counts
    if pool.first.gaps:
        unknown = sum(last - first + 1 for first, last in pool.first.gaps)
        yield f"the population is unknown at {unknown:,} steps, where reports are missing"
    if counts.lost_in_gaps:
        yield f"{counts.lost_in_gaps:,} of the losses are inferred from the nodes' running counts"
    for episode in pool.first.episodes:
        if episode.incident.note:
            yield episode.incident.note
        if episode.recovered_at is None and episode.outside_until is not None:
            yield "the run ended before the population was back from a fault"


def _early_recoveries(recoveries: list[Recovery], runs: int) -> Iterator[str]:
    for one in recoveries:
        # The bounds are about the mean, which one run or a few do not show.
        if runs >= 30 and one.band_steps is not None and one.band_steps < (one.bound_steps or 0):
            yield (
                f"after the shock at step {one.at} the mean was back in {one.band_steps} steps, "
                f"which beats the stationary bound of {one.bound_steps:.1f}; the bound that always "
                f"holds is {one.always_bound_steps:.1f}"
            )
