"""The summary's `recoveries`: one for each group of faults, with its means over the runs."""

import math
from collections.abc import Iterable, Iterator

from msgspec import Struct

from srrw.model.faults.kinds import Incident, Shock, nodes_of
from srrw.results.analysis.counts import Moments
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.recovery.episodes import GroupKey, as_one

Interval = tuple[float, float]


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
    name: str | None = None
    faults: int = 1
    settled_steps: int | None = None
    settled_runs: int | None = None
    mean_settled_steps: float | None = None
    mean_steps_interval: Interval | None = None
    mean_settled_steps_interval: Interval | None = None
    ended_runs: int | None = None
    run: int = 1
    """The first run that had these faults. All but the means and the counts of runs are of it."""

    @property
    def title(self) -> str:
        return (self.name or self.kind) + f" (run {self.run:,})" * (self.run > 1)


def recoveries_of(pool: Pool, band_steps: dict[int, int]) -> list[Recovery]:
    return [_recovery(key, pool, band_steps) for key in pool.groups]


def recovery_notes(recoveries: list[Recovery], pool: Pool) -> Iterator[str]:
    spec, limit = pool.spec, pool.recovery_limit(pool.first)
    ended = [one for one in pool.first.episodes if one.end is not None]
    if any(one.recovered_at is None and one.outside_until is not None for one in ended):
        yield "the run ended before the population was back from a fault"
    if ended and spec.corridor and limit is None:
        yield (
            "recoveries have no time limit here, so in_corridor counts their steps too. The "
            "default limit needs a forecast of the way back or a guarantee, which the "
            "certificate's budget may not pay for; expect.recover_within_steps sets one"
        )
    if slow := next((one for one in recoveries if _only_touches_in_time(one, pool, limit)), None):
        stayed = "not" if slow.settled_steps is None else f"only after {slow.settled_steps:,}"
        yield (
            f"after the {slow.kind} at step {slow.at} the population touched the corridor in "
            f"{slow.steps:,} steps, within the limit of {limit:,}, but it settled {stayed}"
        )
    for name, (_, group) in pool.groups.items():
        if len({one.end is None for one in group}) > 1:
            yield (
                f"the group {name!r} has no recovery, since one of its faults never ends. Give "
                "that one another name"
            )
    for one in recoveries:
        # The bounds are about the mean, which one run or a few do not show.
        is_early = one.band_steps is not None and one.band_steps < (one.bound_steps or 0)
        if pool.runs >= 30 and is_early:
            yield (
                f"after the shock at step {one.at} the mean was back in {one.band_steps} steps, "
                f"which beats the stationary bound of {one.bound_steps:.1f}; the bound that always "
                f"holds is {one.always_bound_steps:.1f}"
            )


def _only_touches_in_time(one: Recovery, pool: Pool, limit: int | None) -> bool:
    window = pool.spec.settling_window
    if window is None or limit is None or one.end is None or one.steps is None or one.in_gap:
        return False
    unsettled_for = pool.first.counts.steps - window + 1 - one.end
    return one.steps <= limit < (unsettled_for if one.settled_steps is None else one.settled_steps)


def _recovery(key: GroupKey, pool: Pool, band_steps: dict[int, int]) -> Recovery:
    run, group = pool.groups[key]
    episode, (inside, settled) = as_one(group), pool.recovery_times[key]
    fault, predictions = episode.incident.fault, pool.spec.predictions
    middle = sum(pool.spec.corridor or ()) / 2
    reached = [z for z in (episode.lowest, episode.highest) if z is not None]
    bound = always = None
    if predictions and isinstance(fault, Shock) and fault.level is not None and len(group) == 1:
        bound, always = predictions.recovery_bounds.get(fault.level, (None, None))
    has_window = pool.spec.settling_window is not None
    return Recovery(
        kind="+".join(dict.fromkeys(one.incident.fault.kind for one in group)),
        at=fault.at,
        end=episode.end,
        nodes=sorted({node for one in group for node in _nodes(one.incident)}),
        steps=episode.steps_until(episode.recovered_at),
        lost=episode.lost,
        lowest=episode.lowest,
        highest=episode.highest,
        extreme=max(reached, key=lambda z: abs(z - middle), default=None),
        in_gap=episode.in_gap,
        mean_steps=_mean(inside),
        recovered_runs=inside.count,
        band_steps=band_steps.get(episode.incident.number) if len(group) == 1 else None,
        bound_steps=bound,
        always_bound_steps=always,
        name=fault.name or None,
        faults=len(group),
        settled_steps=episode.steps_until(episode.settled_at) if has_window else None,
        settled_runs=settled.count if has_window else None,
        mean_settled_steps=_mean(settled) if has_window else None,
        mean_steps_interval=mean_interval(inside),
        mean_settled_steps_interval=mean_interval(settled) if has_window else None,
        ended_runs=pool.ended_runs[key],
        run=run,
    )


def _mean(moments: Moments) -> float | None:
    return moments.total / moments.count if moments.count else None


def mean_interval(moments: Moments) -> Interval | None:
    """Return Student's 95% interval for the mean, or None where the values show no spread."""
    count = moments.count
    if not (spread := moments.squares * count - moments.total**2):
        return None
    from scipy.special import stdtrit  # A monitor has one run, and does without SciPy.

    margin = float(stdtrit(count - 1, 0.975)) * math.sqrt(spread / (count - 1)) / count
    return max(0.0, moments.total / count - margin), moments.total / count + margin


def _nodes(incident: Incident) -> Iterable[str]:
    return nodes_of(incident.fault) or incident.nodes
