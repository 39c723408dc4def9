"""Whole runs of the compiled step, added up by the rules of `analysis.counting`."""

from typing import Any, NamedTuple

from srrw.engines.simulator.compiled.faults import NEVER, Faults
from srrw.engines.simulator.compiled.jit import Array, jit, record
from srrw.engines.simulator.compiled.state import ZERO, State, World
from srrw.engines.simulator.compiled.step import advance
from srrw.model.faults import adversary
from srrw.results.analysis import counting
from srrw.results.ledger import counters

COUNTS = (
    *counters.NAMES,
    *("steps", "token_steps", "final_population", "counted", "inside", "warm_token_steps"),
)
RUN = record(*COUNTS, "warmup", "exploded_at")
"""Fields of `Counts` and of `RunTotals`, with -1 for None."""

LEVEL = record("warm_steps", "all_steps", "count", "total", "squares")
"""What `PopulationCounts` has for one population."""

_add_events = jit(inline=True)(counting.add_events)
_ends_warmup = jit(inline=True)(counting.ends_warmup)
_add_warm_step = jit(inline=True)(counting.add_warm_step)
_steps_stayed = jit(inline=True)(counting.steps_stayed)
_add_value = jit(inline=True)(counting.add_value)


class Limits(NamedTuple):
    """The part of `RunSpec` that the totals depend on."""

    steps: int
    warmup: int
    low: int
    high: int
    limits_recoveries: bool
    window: Array
    """Room for the populations of one settling window."""


class Paths(NamedTuple):
    """The arrays of `PathCounts`."""

    sums: Array
    bins: Array
    stride: int
    bin_width: int


@jit(inline=True)
def _note_extremes(incidents: Array, watched: int, population: int) -> None:
    """Update the lowest and highest population of each watched incident.

    An earlier incident has seen all that a later one has, so this can stop early.
    """
    for place in range(watched - 1, -1, -1):
        one = incidents[incidents[place].watched]
        if one.lowest >= 0 and one.lowest <= population <= one.highest:
            return
        one.lowest = population if one.lowest < 0 else min(one.lowest, population)
        one.highest = max(one.highest, population)


@jit(inline=True)
def _close_settled(incidents: Array, watched: int, step: int) -> tuple[int, int]:
    """Mark the watched incidents that have ended as settled at this step.

    Return how many are still watched, and the first of their ends.
    """
    kept, first_end = 0, NEVER
    for place in range(watched):
        index = incidents[place].watched
        end = incidents[index].group_end
        if end > step:
            incidents[kept].watched = index
            kept, first_end = kept + 1, min(first_end, end)
        else:
            incidents[index].settled_at = step
    return kept, first_end


@jit()
def _judge(
    incidents: Array, limits: Limits, step: int, last: int, opened: int, watched: int, due: int
) -> tuple[int, int, int]:
    """Judge one step as `recovery.settling` does, and return `opened`, `watched` and `due`.

    They are returned as they stand after it. The populations are known up to the step `last`.
    """
    ring: Any = limits.window
    while opened < len(incidents) and incidents[opened].at <= step:
        if incidents[opened].group_end >= 0:
            incidents[watched].watched = opened
            watched, due = watched + 1, min(due, incidents[opened].group_end)
        opened += 1
    _note_extremes(incidents, watched, ring[max(0, step) % len(ring)])
    if due <= step <= last + 1 - len(ring):
        low, high = (limits.low, limits.high) if limits.high else (0, NEVER)
        stayed = _steps_stayed(ring, step, len(ring), low, high)
        if stayed < len(ring):
            return opened, watched, step + stayed + 1
        watched, due = _close_settled(incidents, watched, step)
    return opened, watched, due


@jit(inline=True)
def _has_ended(incidents: Array, place: int, step: int) -> bool:
    """Say whether the incident at this place in the order of ends has ended."""
    return bool(place < len(incidents) and incidents[incidents[place].ending].end <= step)


@jit(inline=True)
def _end_recoveries(incidents: Array, back: int, step: int, inside: bool) -> int:
    """Note how the ended incidents from `back` on stand at this step, and return the next."""
    while _has_ended(incidents, back, step):
        one, back = incidents[incidents[back].ending], back + 1
        if inside:
            one.recovered_at, one.outside_until = step, step - 1 if step > one.end else -1
        else:
            one.outside_until = step
    return back


@jit(inline=True)
def _add_to_levels(run: Any, levels: Array, limits: Limits, population: int, ended: bool) -> None:
    """Count a step under its population, and follow the warm-up.

    `ended` says that a fault has ended, and the population was not back before this step.
    """
    inside, step = limits.low <= population <= limits.high, run.steps - 1
    levels[population].all_steps += 1
    if run.warmup < 0 and _ends_warmup(step, inside, limits.warmup, limits.steps):
        run.warmup = step
    if run.warmup >= 0:
        levels[population].warm_steps += 1
        _add_warm_step(run, population, inside, ended and not inside, limits.limits_recoveries)


@jit(inline=True)
def _add_to_paths(paths: Paths, step: int, row: int, population: int) -> int:
    """Add a step's population to `paths`, and return the next row of the histogram."""
    paths.sums[step] += population
    if step != row * paths.stride:
        return row
    level = population if paths.bin_width == 1 else population // paths.bin_width
    paths.bins[row, min(level, paths.bins.shape[1] - 1)] += 1
    return row + 1


@jit()
def whole_run(
    world: World,
    state: State,
    limits: Limits,
    key: Any,
    faults: Faults,
    run: Any,
    levels: Array,
    paths: Paths,
    stop: Array,
) -> None:
    """Add one run to `run`, `levels` and `paths`, and note its recoveries in `faults`."""
    run.warmup = run.exploded_at = -1
    incidents, progress = faults.incidents, state.progress[0]
    step = opened = watched = ZERO
    struck = back = calm_from = path_row = calm_change = 0
    calm_population, due = -1, step + NEVER
    while step < limits.steps and run.exploded_at < 0 and not (stop[0] or progress.failure):
        block = state.block[: min(len(state.block), limits.steps - step)]
        for offset in range(advance(world, state, key, faults, step, block)):
            totals = block[offset]
            population = totals.visits
            inside = limits.low <= population <= limits.high
            _add_events(run, totals)
            run.lost += totals.lost
            while struck < len(incidents) and incidents[struck].at == step:
                if incidents[struck].number != adversary.NUMBER:
                    calm_from = max(calm_from, incidents[struck].end, step + 1)
                struck += 1
            _add_to_levels(run, levels, limits, population, _has_ended(incidents, back, step))
            back = _end_recoveries(incidents, back, step, inside) if inside else back
            if watched or opened < struck:
                limits.window[step % len(limits.window)] = population
                judged = step + 1 - len(limits.window)
                opened, watched, due = _judge(incidents, limits, judged, step, opened, watched, due)
            if step >= calm_from and calm_population >= 0:
                _add_value(levels[calm_population], calm_change)
            calm_population = population if step >= calm_from else -1
            calm_change = totals.remaining + totals.lost - population
            if len(paths.sums):
                path_row = _add_to_paths(paths, step, path_row, population)
            step += 1
        if run.final_population > world.max_population:
            run.exploded_at = step - 1
    _end_recoveries(incidents, back, step - 1, False)
    for judged in range(max(0, step + 1 - len(limits.window)), step):
        opened, watched, due = _judge(incidents, limits, judged, step - 1, opened, watched, due)


@jit(entry=True)
def whole_runs(
    world: World,
    state: State,
    limits: Limits,
    keys: Array,
    faults: Faults,
    starts: Array,
    runs: Array,
    levels: Array,
    paths: Paths,
    stop: Array,
) -> None:
    """Make one whole run for each key."""
    for index in range(len(keys)):
        own = Faults(faults.incidents[starts[index] : starts[index + 1]], faults.members)
        whole_run(world, state, limits, keys[index], own, runs[index], levels, paths, stop)


@jit()
def population_path(
    world: World, state: State, key: Any, faults: Faults, path: Array, run: Any, allowance: Array
) -> None:
    """Make one run, and write its population at each step into `path`.

    It ends early at an explosion, or once it has cost more token-steps than `allowance[0]`.
    Forks and regenerations are counted over the second half.
    """
    steps = len(path) - 1
    while run.steps < steps and run.final_population <= world.max_population:
        if run.token_steps > allowance[0] or state.progress[0].failure:
            return
        block = state.block[: min(len(state.block), steps - run.steps)]
        for offset in range(advance(world, state, key, faults, run.steps, block)):
            path[run.steps] = block[offset].visits
            if run.steps == steps // 2:
                run.forks = run.regenerations = 0
            _add_events(run, block[offset])
    path[run.steps] = run.final_population


@jit(entry=True)
def population_paths(
    world: World,
    state: State,
    keys: Array,
    faults: Faults,
    paths: Array,
    runs: Array,
    allowance: Array,
) -> None:
    for index in range(len(keys)):
        population_path(world, state, keys[index], faults, paths[index], runs[index], allowance)
