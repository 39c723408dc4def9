"""The certificate: does the population keep returning to the corridor?"""

from functools import cached_property

import numpy as np
from msgspec import Struct

from controller_policies import Regime
from srrw.errors import InputError
from srrw.scenario.fields import MAX_POPULATION
from srrw.scenario.model import Model
from srrw.scenario.policies import HysteresisTable
from srrw.scenario.schema import DEFAULT_COVERAGE, Method
from srrw.theory.ages import AgeLaw
from srrw.theory.curve import FOREVER
from srrw.theory.forecast import Chain, Law
from srrw.theory.margins import Levels, Margins, exact_margins, first_failure, paper_margins
from srrw.theory.walk import Walk


class Level(Struct, frozen=True):
    z: int
    eligibility: float
    viability_margin: float
    safety_margin: float


class Forecast(Struct, frozen=True):
    mean: float
    sd: float
    in_corridor: float | None


class Certificate(Struct, frozen=True):
    method: Method
    corridor: Levels | None
    """None if the scenario asks for one that does not exist."""
    certified: bool
    reasons: list[str]
    absorption_pressure: float
    death_rate: float
    spectral_gap: float
    forecast: Forecast | None
    levels: list[Level]
    stationary: dict[str, float]


class Theory:
    """All that theory says about one scenario, each part worked out when it is first needed."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.method = model.scenario.corridor.method
        self._check_request()
        self.walk = Walk(model.graph, model.scenario.graph.laziness)
        deadliness = np.array([model.scenario.traps.get(name, 0.0) for name in model.graph.names])
        self.pressure = self.walk.absorption_pressure(deadliness)
        self.death_rate = self.walk.death_rate(deadliness)
        self.ages = AgeLaw(model, self.walk)

    @cached_property
    def margins(self) -> Margins:
        if self.method == "paper":
            return paper_margins(self.ages, self.pressure)
        return exact_margins(self.ages, self.death_rate)

    @cached_property
    def switch(self) -> Levels | None:
        """Where the monitor changes the regime, if the policy listens to one."""
        table = self.model.scenario.policy
        if not isinstance(table, HysteresisTable):
            return None
        if table.switch_low and table.switch_high:
            low, high = table.switch_low, table.switch_high
        elif self.corridor:
            low, high = table.switch_low or self.corridor[0], table.switch_high or self.corridor[1]
        else:
            raise InputError(
                f"{self.model.name}: corridor: no population has these margins, so hysteresis has "
                "no levels to switch at. Ask for smaller margins, or give low and high."
            )
        if low > high:
            raise InputError(
                f"{self.model.name}: policy: switch_low ({low}) is above "
                f"switch_high ({high}). Lower it."
            )
        return low, high

    @cached_property
    def chain(self) -> Chain:
        return Chain.of(self.ages, self.death_rate, self.switch)

    @cached_property
    def law(self) -> Law | None:
        return self.chain.stationary(self.model.scenario.tokens.initial)

    @cached_property
    def corridor(self) -> Levels | None:
        asked = self.model.scenario.corridor
        if asked.low and asked.high:
            return asked.low, asked.high
        if asked.viability_margin and asked.safety_margin:
            short = -self.margins.viability[Regime.LOW] + asked.viability_margin
            unsafe = self.margins.safety[Regime.HIGH] - asked.safety_margin
            low, high = (1 + (curve.last_not_positive() or 0) for curve in (short, unsafe))
            return (low, max(low, high)) if max(low, high) <= MAX_POPULATION else None
        return self.law.central(asked.coverage or DEFAULT_COVERAGE) if self.law else None

    @property
    def viable_alone(self) -> bool:
        """Whether a single token has positive drift."""
        exact = exact_margins(self.ages, self.death_rate)
        return first_failure(exact.viability, self.switch, 1, 1) is None

    @cached_property
    def certificate(self) -> Certificate:
        corridor, law, margins = self.corridor, self.law, self.margins
        reasons = self._objections()
        z = np.arange(1, max(10, corridor[1] + max(5, corridor[1] // 4) if corridor else 0) + 1)
        curves = (margins.eligibility, margins.viability[Regime.LOW], margins.safety[Regime.HIGH])
        return Certificate(
            method=self.method,
            corridor=corridor,
            certified=not reasons,
            reasons=reasons,
            absorption_pressure=self.pressure,
            death_rate=margins.death_rate,
            spectral_gap=self.walk.spectral_gap,
            forecast=Forecast(law.mean, law.sd, law.inside(corridor) if corridor else None)
            if law
            else None,
            levels=list(map(Level, z.tolist(), *(curve.over(z).tolist() for curve in curves))),
            stationary=dict(
                zip(self.model.graph.names, self.walk.stationary.tolist(), strict=True)
            ),
        )

    def _objections(self) -> list[str]:
        if self.corridor is None:
            return ["there is no corridor: too few tokens end for the population to settle"]
        low, high = self.corridor
        reasons = []
        # With low = 1, only regeneration would keep a population that cannot grow from 1 alive.
        if failure := first_failure(self.margins.viability, self.switch, 1, max(1, low - 1)):
            reasons.append(f"not viable at {failure[0]} tokens: the margin is {failure[1]:.3g}")
        if failure := first_failure(self.margins.safety, self.switch, high + 1, FOREVER):
            reasons.append(f"not safe at {failure[0]} tokens: the margin is {failure[1]:.3g}")
        return reasons

    def _check_request(self) -> None:
        asked, table = self.model.scenario.corridor, self.model.scenario.policy
        if not isinstance(table, HysteresisTable) or asked.low:
            return
        if asked.safety_margin and self.method != "paper":
            raise InputError(
                f"{self.model.name}: corridor: for hysteresis, wanted margins need --method paper, "
                "because its exact safety margin falls as the population grows. "
                "Or give low and high."
            )
        if not asked.safety_margin and not (table.switch_low and table.switch_high):
            raise InputError(
                f"{self.model.name}: corridor: for hysteresis, coverage needs explicit switching "
                "levels. Set policy.switch_low and policy.switch_high, or corridor.low and high."
            )
