"""`srrw stress`: find a schedule that turns `held` into `violated`, shrink it, and try other seeds.

Each schedule is judged as `srrw simulate` would judge the scenario with those faults. They are
tried in batches of a fixed size, so the result does not depend on the number of workers.
"""

import threading
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from srrw.engines import executors
from srrw.errors import InputError, counted
from srrw.model.plan.certified_scenario import CertifiedScenario, bare_spec
from srrw.model.scenario.files import to_toml_in
from srrw.model.scenario.model import Model
from srrw.studies.stress.proposals import Proposals
from srrw.studies.stress.robust import Jury, RobustFind
from srrw.studies.stress.runner import BATCH, OnRun, Runner, StoppedError, is_quick
from srrw.studies.stress.shrinking import shrink
from srrw.studies.stress.space import Schedule, Space
from srrw.studies.stress.trials import Case, Judgement

QUICK_RUNS, SLOW_RUNS = 5000, 200
QUICK_SEEDS, SLOW_SEEDS = 100, 20
QUICK_STRONGER, SLOW_STRONGER = 200, 16
"""The defaults for the kernel, and for the engines that run in Python."""

_MAX_REPEATS = 200
"""After so many proposals in a row that were all tried before, there are taken to be no others."""


class OtherSeeds(Struct, frozen=True):
    seeds: int
    """These follow the scenario's own."""
    held_without: int
    broken: int
    """Of those that held without the faults."""
    broken_before_shrinking: int


class Stress(Struct, frozen=True, kw_only=True):
    outcome: Literal["found", "not_found", "fails_without_faults"]
    reasons: list[str]
    seed: int
    corridor: tuple[int, int] | None
    tried: int = 0
    """Schedules, until the first find."""
    inconclusive: int = 0
    """Those of them that left too little of the run for a verdict."""
    runs: int = 0
    """With those for shrinking and for other seeds."""
    faults: list[dict[str, Any]] = []
    """The find, or else the schedule that came nearest."""
    nearness: float | None = None
    is_minimal: bool = False
    other_seeds: OtherSeeds | None = None
    interrupted: bool = False
    scenario: str | None = None
    """The find, as a whole scenario."""
    robust: RobustFind | None = None
    """A second find, which does not depend on the seed."""

    @property
    def found(self) -> bool:
        return self.outcome == "found"


def stress(
    certified: CertifiedScenario,
    executor_context: executors.ExecutorContext,
    stop: threading.Event,
    folder: Path,
    on_run: OnRun = lambda doing, runs: None,
) -> Stress:
    """Search for faults that break the scenario, and shrink what is found.

    `folder` is where the find's file will be.
    """
    scenario, corridor = certified.scenario, certified.certificate.corridor
    result = Stress(outcome="not_found", reasons=[], seed=scenario.seed, corridor=corridor)
    if corridor is None:
        why = "there is no corridor to keep: too few tokens end for the population to settle"
        return replace(result, outcome="fails_without_faults", reasons=[why])
    space = Space(certified.model, corridor, certified.walk)
    model = with_room_for_shocks(certified, space)
    with executor_context as workers:
        runner = Runner(model, certified.certificate, workers, stop, on_run)
        try:
            return _search(runner, space, result, folder)
        except StoppedError:
            return replace(result, reasons=["it was interrupted"], interrupted=True)


def with_room_for_shocks(certified: CertifiedScenario, space: Space) -> Model:
    """Return the model with a cap on the population that allows for the search's largest shock.

    The default cap grows with the largest shock, and all runs share one.
    """
    model, scenario = certified.model, certified.scenario
    worst = model.changed(faults=scenario.faults + space.worst_faults)
    cap = bare_spec(worst, certified.spec.corridor).max_population
    if cap == certified.spec.max_population:
        return model
    return model.changed(tokens=replace(scenario.tokens, max_population=cap))


def explore(
    runner: Runner | Jury, space: Space, most: int, tried: dict[Schedule, Judgement]
) -> None:
    """Try schedules, and add them to `tried`, until one breaks the run or it has `most`."""
    proposals, ranked = Proposals(space, runner.seed), list(tried)
    guesses = proposals.first_guesses()
    while len(tried) < most and not any(tried[schedule].breaks for schedule in ranked[:1]):
        batch: dict[Schedule, None] = {}
        for _ in range(_MAX_REPEATS):
            if (schedule := next(guesses, None) or proposals.next(ranked)) not in tried:
                batch[schedule] = None
            if len(batch) == min(BATCH, most - len(tried)):
                break
        if not batch:
            return
        tried.update(zip(batch, runner.of(list(batch)), strict=True))
        ranked = sorted([*ranked, *batch], key=lambda one: _rank(tried[one]))[: 4 * BATCH]


def _rank(outcome: Judgement) -> tuple[bool, float]:
    return not outcome.breaks, -outcome.score


def _search(runner: Runner, space: Space, result: Stress, folder: Path) -> Stress:
    model, (calm,) = runner.model, runner.of([()])
    if calm.breaks:
        return replace(result, outcome="fails_without_faults", reasons=calm.reasons, runs=1)
    if calm.verdict == "inconclusive":
        raise InputError(f"{model.name}: it has no verdict to break: {calm.reasons[0]}.")
    space.first_step, tried = calm.warmup, dict[Schedule, Judgement]()
    most = space.budget.max_runs or (QUICK_RUNS if is_quick(model) else SLOW_RUNS)
    interrupted = False
    try:
        explore(runner, space, most, tried)
    except StoppedError:
        interrupted = True
    tried |= {case.schedule: one for case, one in runner.known.items() if case.schedule}
    best = first = min(tried, key=lambda one: _rank(tried[one]), default=())
    undecided = sum(outcome.verdict == "inconclusive" for outcome in tried.values())
    result = replace(result, tried=len(tried), inconclusive=undecided, interrupted=interrupted)
    if best and tried[best].breaks:
        best, result = _refine(runner, best, result)
    outcome = runner.known[Case(runner.seed, best)]
    result = replace(
        result,
        reasons=outcome.reasons,
        runs=len(runner.known),
        faults=_tables(model, best),
        nearness=outcome.nearness,
    )
    if not result.found:
        return result
    result = replace(result, scenario=_scenario(model, best, folder, f"{outcome.reasons[0]}."))
    try:
        if not result.interrupted:
            return replace(result, robust=_robust(runner, space, first, most - len(tried), folder))
    except StoppedError:
        pass
    return replace(result, interrupted=True)


def _refine(runner: Runner, first: Schedule, result: Stress) -> tuple[Schedule, Stress]:
    result, best = replace(result, outcome="found"), first
    try:
        runner.doing = "shrinking"
        for best in shrink(first, runner.model.scenario.steps, runner.first_that_breaks):  # noqa: B007
            pass
        result, runner.doing = replace(result, is_minimal=True), "trying other seeds"
        return best, replace(result, other_seeds=_other_seeds(runner, best, first))
    except StoppedError:
        return best, replace(result, interrupted=True)


def _other_seeds(runner: Runner, shrunk: Schedule, first: Schedule) -> OtherSeeds:
    panel = Jury(runner, 1, count := _seed_count(runner))
    return OtherSeeds(count, len(panel.seeds), panel.broken(shrunk), panel.broken(first))


def _robust(runner: Runner, space: Space, first: Schedule, left: int, folder: Path) -> RobustFind:
    """Search for a find that breaks nine seeds in ten. The budget allows `left` more schedules."""
    model, runs_before, count = runner.model, len(runner.known), _seed_count(runner)
    panel, start = Jury(runner, 1, count), first
    if not panel.first_that_breaks([first]):
        runner.doing = "strengthening"
        most = min(left, QUICK_STRONGER if is_quick(model) else SLOW_STRONGER)
        explore(panel, space, 1 + most, tried := {first: panel.of([first])[0]})
        leaders = sorted(tried, key=lambda one: _rank(tried[one]))[:3]
        start = max(
            [first, *(one for one in leaders if runner.of([one])[0].breaks)], key=panel.broken
        )
    runner.doing, best = "shrinking for other seeds", start
    if panel.first_that_breaks([start]):
        *_, best = start, *shrink(start, model.scenario.steps, panel.first_that_breaks)
    runner.doing = "trying fresh seeds"
    fresh = Jury(runner, 1 + count, count)
    broken, held = fresh.broken(best), len(fresh.seeds)
    is_robust = 10 * broken >= 9 * held > 0
    comment = (
        f"{runner.of([best])[0].reasons[0]}. Of the {count} fresh seeds from {fresh.all_seeds[0]} "
        f"on, {held} hold without that and {broken} of those break with it"
        f"{'' if is_robust else ', which is fewer than nine in ten'}."
    )
    return RobustFind(
        is_robust=is_robust,
        first_seed=fresh.all_seeds[0],
        seeds=count,
        held_without=held,
        broken=broken,
        is_strengthened=start != first,
        runs=len(runner.known) - runs_before,
        faults=_tables(model, best),
        scenario=_scenario(model, best, folder, comment),
    )


def _seed_count(runner: Runner) -> int:
    return QUICK_SEEDS if is_quick(runner.model) else SLOW_SEEDS


def _scenario(model: Model, schedule: Schedule, folder: Path, comment: str) -> str:
    faults = tuple(
        strike.fault(model.scenario.slot_ms, model.scenario.stress) for strike in schedule
    )
    found = model.changed(faults=model.scenario.faults + faults, stress=None)
    comment = f"`srrw stress` added {counted(len(faults), 'fault')} at the end: {comment}"
    return to_toml_in(folder, found, comment)


def _tables(model: Model, schedule: Schedule) -> list[dict[str, Any]]:
    faults = [strike.fault(model.scenario.slot_ms, model.scenario.stress) for strike in schedule]
    tables = msgspec.json.decode(msgspec.json.encode(faults))
    return [{key: value for key, value in one.items() if value is not None} for one in tables]
