"""The last word on a designed policy: runs of the very scenario that a design would write."""

import math
import statistics

from msgspec.structs import replace

from node_daemon.core.randomness import derive
from srrw.engines.monitor.progress import OnPart
from srrw.engines.simulator.repeats import Repeats
from srrw.engines.simulator.sampler import DEFAULT_BUDGETS, run_cost
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.scenario.model import Model
from srrw.model.scenario.schema import Scenario
from srrw.studies.certification.certify import by_theory_alone
from srrw.studies.design.acceptance import Check, problems_of
from srrw.studies.design.trials import CONFIRM_RUNS, MAX_RUNS, MAX_TOKEN_STEPS, Stream

USUAL_TOKEN_STEPS = 1e8
_FIRST_RUNS = 2


def conditions_of(scenario: Scenario) -> list[str]:
    """Name what the scenario has that the stepped model in its steady state lacks."""
    network = "its network" if scenario.has_simulated_network else "free mode"
    named = {
        "its faults": scenario.faults,
        network: scenario.slot_ms,
        "its cap": scenario.tokens.max_population,
    }
    return [name for name, value in named.items() if value]


def affordable_steps(model: Model) -> int:
    """Return how long a run may be for a check to afford enough of them."""
    scenario, budget = model.scenario, MAX_TOKEN_STEPS
    if scenario.slot_ms:
        budget = max(DEFAULT_BUDGETS["virtual"], scenario.corridor.budget or 0)
    return int(scenario.steps * budget / (CONFIRM_RUNS * run_cost(model, bare_spec(model))))


def check(model: Model, share: float, needed_steps: int, on_runs: OnPart) -> Check:
    """Run the scenario until enough runs are made, or those so far rule out the wanted share."""
    scenario = model.scenario
    most = affordable_steps(model)
    if scenario.slot_ms and most < needed_steps:
        why = f"needs runs of {needed_steps:,} slots, too long to check in virtual time"
        return Check(0.0, 0.0, 0.0, 0, needed_steps, [f"{why} within --budget"])
    steps = min(scenario.steps, max(most, needed_steps))
    model = model.changed(seed=derive(scenario.seed, Stream.CHECK) >> 1, steps=steps)
    runs = min(
        max(int(USUAL_TOKEN_STEPS / run_cost(model, bare_spec(model))), CONFIRM_RUNS), MAX_RUNS
    )
    if scenario.slot_ms:
        # In virtual time, a runaway would take minutes to reach the usual cap.
        spec = bare_spec(model)
        needed = max(
            *(spec.corridor or ()), scenario.tokens.initial, scenario.shock_peak(spec.corridor)
        )
        tokens = replace(
            scenario.tokens, max_population=min(spec.max_population, 10 * needed + 100)
        )
        model, runs = model.changed(tokens=tokens), CONFIRM_RUNS
    repeats = Repeats(by_theory_alone(model))
    on_runs(0, runs)
    shares, least = repeats.shares, _FIRST_RUNS if scenario.slot_ms else runs
    for made in repeats.adding(range(runs)):
        if made >= least and made - sum(shares) > runs * (1 - share):
            break
        on_runs(made, runs)
    assert repeats.pool is not None
    error = statistics.stdev(shares) / math.sqrt(len(shares))
    mean = statistics.fmean(repeats.means)
    return Check(
        statistics.fmean(shares), error, mean, len(shares), steps, [*problems_of(repeats.pool)]
    )
