"""For a policy that no certificate covers: its drift, measured in the simulator."""

import dataclasses
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from srrw.analysis.comparison import Drift
from srrw.faults.kinds import Shock
from srrw.plan.certified_scenario import bare_spec
from srrw.scenario.model import Model
from srrw.scenario.policies import Levels
from srrw.scenario.schema import Timing
from srrw.simulator.simulation import fits_kernel, pooled
from srrw.theory.traps import WalkWithTraps

MIN_STEPS_AT_A_LEVEL = 30


class Measurement(Struct, frozen=True, kw_only=True):
    method: Literal["measured"] = "measured"
    corridor: Levels | None
    certified: bool = False
    reasons: list[str]
    absorption_pressure: float
    death_rate: float
    spectral_gap: float
    steps: int
    measured_drift: list[Drift]


def measure(model: Model) -> Measurement:
    """Shocks take the population to both sides of the corridor, where a calm run seldom goes."""
    _, high = model.scenario.corridor.levels or (1, 1)
    steps = max(4000, (10_000_000 if fits_kernel(model) else 400_000) // high)
    shocks = [
        Shock(at=at, to=(1, 2 * high)[index % 2])
        for index, at in enumerate(range(steps // 2, steps, 500))
    ]
    tokens = replace(model.scenario.tokens, max_population=None)
    scenario = replace(
        model.scenario,
        steps=steps,
        warmup=None,
        faults=tuple(shocks),
        timing=Timing(),
        payload=None,
        tokens=tokens,
    )
    probed = dataclasses.replace(model, scenario=scenario)
    summary, walk = pooled(probed, bare_spec(probed), 1)[0], WalkWithTraps(model)
    return Measurement(
        corridor=summary.corridor,
        reasons=[
            "no certificate applies to a policy that keeps state, so its drift was measured instead"
        ],
        absorption_pressure=walk.pressure,
        death_rate=walk.death_rate,
        spectral_gap=walk.spectral_gap,
        steps=summary.steps,
        measured_drift=[row for row in summary.drift if row.steps >= MIN_STEPS_AT_A_LEVEL],
    )
