"""Many simulated steps added up at once, with the result that `Tally.add` gives one by one."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from srrw.results.analysis import counting
from srrw.results.analysis.counts import Moments
from srrw.results.analysis.recovery.first_touch import RecoveryTracker
from srrw.results.analysis.tally import PopulationCounts, Tally, warmup_of
from srrw.results.ledger.counters import RARE
from srrw.results.ledger.steps import StepTotals

Wholes = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Block(NamedTuple):
    """A block holds consecutive steps from `first` on, and the population of each is known."""

    first: int
    population: Wholes
    forks: Wholes
    deaths: Wholes
    terminations: Wholes
    remaining: Wholes
    lost_on_links: Wholes
    rare: dict[int, StepTotals]
    """By step: its rare counters and its losses, if it has any."""

    def totals(self, offset: int) -> StepTotals:
        totals = self.rare.get(self.first + offset) or StepTotals(self.first + offset)
        totals.population = totals.visits = self.population.item(offset)
        totals.forks, totals.deaths = self.forks.item(offset), self.deaths.item(offset)
        totals.terminations = self.terminations.item(offset)
        totals.lost_on_links = self.lost_on_links.item(offset)
        totals.remaining = self.remaining.item(offset)
        return totals


def add_block(tally: Tally, block: Block) -> None:
    spec, run, population = tally.spec, tally.totals, block.population
    low, high = spec.corridor or (1, 0)
    inside = (low <= population) & (population <= high)
    disturbed, recovering = _follow_faults(tally.episodes, block, inside)
    if tally.episodes.started:
        tally.episodes.observe_populations(block.first, population.tolist())
    _add_events(tally, block)
    _add_drift(tally, block, ~disturbed)
    if run.exploded_at is None and (above := block.remaining > spec.max_population).any():
        run.exploded_at = block.first + int(above.argmax())
    warm_from = 0 if run.warmup is not None else _end_of_warmup(tally, block.first, inside)
    if run.warmup is None and warm_from < len(population):
        run.warmup = block.first + warm_from
    tally.by_population.merge(
        PopulationCounts(_histogram(population[warm_from:]), _histogram(population))
    )
    counted = ~(recovering & (spec.recover_within_steps is not None))[warm_from:]
    run.counts.warm_token_steps += int(population[warm_from:].sum())
    run.counts.counted += int(counted.sum())
    run.counts.inside += int((counted & inside[warm_from:]).sum())


def _add_events(tally: Tally, block: Block) -> None:
    counts, sums = tally.totals.counts, StepTotals(block.first)
    for name in RARE:
        setattr(sums, name, sum(getattr(one, name) for one in block.rare.values()))
    sums.visits, sums.remaining = int(block.population.sum()), block.remaining.item(-1)
    sums.forks, sums.deaths = int(block.forks.sum()), int(block.deaths.sum())
    sums.terminations = int(block.terminations.sum())
    sums.lost_on_links = int(block.lost_on_links.sum())
    counting.add_events(counts, sums)
    counts.steps += len(block.population) - 1
    counts.lost += sum(len(one.losses) for one in block.rare.values())


def _add_drift(tally: Tally, block: Block, calm: Flags) -> None:
    drift = tally.by_population.drift
    if calm[0] and (before := tally.calm_before):
        counting.add_value(drift.setdefault(before.population, Moments()), before.change)
    tally.calm_before = block.totals(len(calm) - 1) if calm[-1] else None
    changes = block.forks - block.deaths - block.terminations - block.lost_on_links
    for step, rare in block.rare.items():
        changes[step - block.first] += rare.regenerations
    is_pair = calm[:-1] & calm[1:]
    levels, changes = block.population[:-1][is_pair], changes[:-1][is_pair]
    sums = np.zeros((3, levels.max(initial=0) + 1), np.int64)
    for row, values in zip(sums, (np.ones_like(changes), changes, changes**2), strict=True):
        np.add.at(row, levels, values)
    seen = np.flatnonzero(sums[0])
    moments = dict(zip(seen.tolist(), map(Moments, *sums[:, seen].tolist()), strict=True))
    tally.by_population.merge(PopulationCounts(drift=moments))


def _end_of_warmup(tally: Tally, first: int, inside: Flags) -> int:
    """Return the offset at which the warm-up ends, or the block's length if it goes on."""
    warmup, steps = warmup_of(tally.spec), tally.spec.steps
    for offset in sorted({0, int(inside.argmax()), warmup - first, steps // 2 - first}):
        if 0 <= offset < len(inside) and counting.ends_warmup(
            first + offset, bool(inside[offset]), warmup, steps
        ):
            return offset
    return len(inside)


def _histogram(population: Wholes) -> dict[int, int]:
    steps = np.bincount(population)
    seen = np.flatnonzero(steps)
    return dict(zip(seen.tolist(), steps[seen].tolist(), strict=True))


def _follow_faults(tracker: RecoveryTracker, block: Block, inside: Flags) -> tuple[Flags, Flags]:
    """Return for each step whether a fault acts on it, and whether it is part of a recovery.

    Between two events the tracker learns only from the last step.
    """
    disturbed, recovering = np.zeros((2, len(inside)), bool)
    events = _events(tracker, block)
    offset, next_event = 0, next(events)
    while offset < len(inside):
        while next_event <= offset:
            next_event = next(events)
        flags = disturbed[offset], recovering[offset] = tracker.observe(block.totals(offset))
        start, offset = offset + 1, next_event
        if tracker.is_idle or start == offset:
            continue
        if flags[1] and inside[first_inside := start + int(inside[start:offset].argmax())]:
            offset = first_inside
        if start < offset:
            last = offset - 1
            totals = StepTotals(block.first + last, population=block.population.item(last))
            disturbed[start:offset], recovering[start:offset] = tracker.observe(totals)
    return disturbed, recovering


def _events(tracker: RecoveryTracker, block: Block) -> Iterator[int]:
    """Yield the offsets at which a fault starts, ends or takes tokens, then the block's length."""
    size = len(block.population)
    steps = {step for step, one in block.rare.items() if one.losses or one.is_shocked}
    for position in chain(tracker.watched, range(tracker.started, len(tracker.all))):
        episode = tracker.all[position]
        if episode.incident.fault.at >= block.first + size:
            break
        steps |= {episode.incident.fault.at, episode.end or 0}
    yield from sorted(step - block.first for step in steps if 0 <= step - block.first < size)
    yield size
