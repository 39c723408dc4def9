"""Whole runs of the compiled step, added up by the rules of `analysis.counting`."""

from typing import Any, NamedTuple

from srrw.analysis import counting
from srrw.simulator.compiled.jit import Array, jit, record
from srrw.simulator.compiled.state import (
    AT,
    HIGHEST,
    LOWEST,
    OUTSIDE_UNTIL,
    RECOVERED_AT,
    State,
    World,
)
from srrw.simulator.compiled.step import advance

COUNTS = (
    *("steps", "token_steps", "initial", "forks", "regenerations", "inserted"),
    *("deaths", "terminations", "removed", "final_population", "counted", "inside"),
)
RUN = record(*COUNTS, "warmup", "exploded_at")
"""Fields of `Counts` and of `RunTotals`, with -1 for None."""

LEVEL = record("warm_steps", "all_steps", "count", "total", "squares")
"""What `PopulationCounts` has for one population."""

_add_events = jit(inline=True)(counting.add_events)
_ends_warmup = jit(inline=True)(counting.ends_warmup)
_add_to_share = jit(inline=True)(counting.add_to_share)
_add_drift = jit(inline=True)(counting.add_drift)


class Limits(NamedTuple):
    """The part of `RunSpec` that the totals depend on."""

    steps: int
    warmup: int
    low: int
    high: int
    limits_recoveries: bool


class Paths(NamedTuple):
    """The arrays of `PathCounts`."""

    sums: Array
    bins: Array
    stride: int
    bin_width: int


@jit(inline=True)
def _follow(shocks: Array, first: int, stop: int, step: int, population: int, inside: bool) -> None:
    for shock in range(first, stop):
        lowest = shocks[shock, LOWEST]
        shocks[shock, LOWEST] = population if lowest < 0 else min(lowest, population)
        shocks[shock, HIGHEST] = max(shocks[shock, HIGHEST], population)
        shocks[shock, RECOVERED_AT if inside else OUTSIDE_UNTIL] = step


@jit(inline=True)
def _add_to_paths(paths: Paths, step: int, row: int, population: int) -> int:
    """Returns the next row of the histogram."""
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
    shocks: Array,
    run: Any,
    levels: Array,
    paths: Paths,
    stop: Array,
) -> None:
    """Adds one run to `run`, `levels` and `paths`, and notes its recoveries in `shocks`."""
    run.warmup = run.exploded_at = -1
    step = struck = recovered = path_row = 0
    calm_population, calm_change = -1, 0
    while step < limits.steps and run.exploded_at < 0 and not stop[0]:
        block = state.block[: min(len(state.block), limits.steps - step)]
        for offset in range(advance(world, state, key, shocks, step, block)):
            totals = block[offset]
            population = totals.visits
            inside = limits.low <= population <= limits.high
            _add_events(run, totals)
            calm = True
            while struck < len(shocks) and shocks[struck, AT] == step:
                struck, calm = struck + 1, False
            recovering = recovered < struck and not inside
            if recovered < struck:
                _follow(shocks, recovered, struck, step, population, inside)
                recovered = struck if inside or not limits.high else recovered
            if calm and calm_population >= 0:
                _add_drift(levels[calm_population], calm_change)
            calm_population, calm_change = population if calm else -1, totals.remaining - population
            levels[population].all_steps += 1
            if run.warmup < 0 and _ends_warmup(step, inside, limits.warmup, limits.steps):
                run.warmup = step
            if run.warmup >= 0:
                levels[population].warm_steps += 1
                _add_to_share(run, inside, recovering, limits.limits_recoveries)
            if len(paths.sums):
                path_row = _add_to_paths(paths, step, path_row, population)
            step += 1
        if run.final_population > world.max_population:
            run.exploded_at = step - 1


@jit()
def whole_runs(
    world: World,
    state: State,
    limits: Limits,
    keys: Array,
    shocks: Array,
    shock_starts: Array,
    runs: Array,
    levels: Array,
    paths: Paths,
    stop: Array,
) -> None:
    """One run for each key."""
    for index in range(len(keys)):
        own = shocks[shock_starts[index] : shock_starts[index + 1]]
        whole_run(world, state, limits, keys[index], own, runs[index], levels, paths, stop)


@jit()
def population_path(
    world: World, state: State, key: Any, shocks: Array, path: Array, run: Any, allowance: Array
) -> None:
    """Ends early at an explosion, or once the run has cost more token-steps than `allowance[0]`.

    Forks and regenerations are counted over the second half.
    """
    steps = len(path) - 1
    while run.steps < steps and run.final_population <= world.max_population:
        if run.token_steps > allowance[0]:
            return
        block = state.block[: min(len(state.block), steps - run.steps)]
        for offset in range(advance(world, state, key, shocks, run.steps, block)):
            path[run.steps] = block[offset].visits
            if run.steps == steps // 2:
                run.forks = run.regenerations = 0
            _add_events(run, block[offset])
    path[run.steps] = run.final_population


@jit()
def population_paths(
    world: World,
    state: State,
    keys: Array,
    shocks: Array,
    paths: Array,
    runs: Array,
    allowance: Array,
) -> None:
    for index in range(len(keys)):
        population_path(world, state, keys[index], shocks, paths[index], runs[index], allowance)
