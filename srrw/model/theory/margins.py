"""The drift per token, bounded from below for viability and from above for safety."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from controller_policies import Hysteresis, Regime
from srrw.model.scenario.policies import Levels
from srrw.model.scenario.schema import Method
from srrw.model.theory.ages import Action, AgeLaw
from srrw.model.theory.curve import FOREVER, Curve
from srrw.model.theory.envelope import Envelopes

ByRegime = Mapping[Regime, Curve]


@dataclass(frozen=True)
class Margins:
    death_rate: float
    eligibility: Curve
    most_eligible: Callable[[int], Curve]
    """The method's R(z, A), or its upper bound."""
    viability: ByRegime
    """The least drift under each regime's rule. M_V is the one for `low`."""
    safety: ByRegime
    """Minus the greatest drift. M_S is the one for `high`."""
    best_safety: ByRegime
    """Minus the least drift. Where even this is negative, the policy cannot be safe."""


def ages_in_use(law: AgeLaw) -> set[int]:
    actions: tuple[Action, ...] = ("fork", "terminate")
    spans = [law.span(action, regime) for action in actions for regime in Regime]
    return {age for span in spans for age in (span.first_age, span.last_age)}


def margins_by(method: Method, law: AgeLaw, death_rate: float, pressure: float) -> Margins:
    if method == "envelope":
        return _envelope(law, pressure)
    paper = method == "paper"
    deaths = pressure if paper else death_rate
    drift = {
        r: law.rate(r, "fork", paper=paper) - law.rate(r, "terminate", paper=paper) - deaths
        for r in Regime
    }
    safety = {regime: -drift[regime] for regime in Regime}
    # The paper's safety margin subtracts forks from age A↑, though hysteresis makes none in `high`.
    charged = [
        (policy, {max(1, policy.terminate_age): policy.fork_probability})
        for policy in law.columns
        if paper and isinstance(policy, Hysteresis)
    ]
    cautious = safety | {Regime.HIGH: safety[Regime.HIGH] - law.expectation(charged, paper=True)}
    return Margins(
        deaths,
        law.eligibility(paper=paper),
        partial(law.eligibility, paper=paper),
        drift,
        cautious,
        safety,
    )


def _envelope(law: AgeLaw, pressure: float) -> Margins:
    bounds = Envelopes.of(law, ages_in_use(law))

    def least(action: Action, regime: Regime) -> Curve:
        span = law.span(action, regime)
        return bounds.lower(span.last_age) * (span.floor * float(law.spared.min(initial=1)))

    def most(action: Action, regime: Regime) -> Curve:
        span = law.span(action, regime)
        return bounds.upper(span.first_age) * span.cap

    viability = {r: least("fork", r) - most("terminate", r) - pressure for r in Regime}
    safety = {r: least("terminate", r) - most("fork", r) + pressure for r in Regime}
    eligibility = bounds.lower(law.span("fork", Regime.LOW).last_age)
    return Margins(
        pressure, eligibility, bounds.upper, viability, safety, {r: -viability[r] for r in Regime}
    )


def stretches(switch: Levels | None, low: int, high: int) -> Iterator[tuple[Regime, int, int]]:
    """Cut the populations from `low` to `high` where the regime changes."""
    switch_low, switch_high = switch or (1, FOREVER)
    yield Regime.LOW, low, min(high, switch_low - 1)
    yield Regime.IN, max(low, switch_low), min(high, switch_high)
    yield Regime.HIGH, max(low, switch_high + 1), high


def first_failure(margin: ByRegime, switch: Levels | None, low: int, high: int) -> int | None:
    """Return the least population in a range at which the rule in force has no margin, or None."""
    found = (
        margin[regime].first_not_positive(*ends) for regime, *ends in stretches(switch, low, high)
    )
    return next(filter(None, found), None)


def last_failure(margin: ByRegime, switch: Levels | None, low: int) -> int | None:
    found = (
        margin[regime].last_not_positive(*ends) for regime, *ends in stretches(switch, low, FOREVER)
    )
    return max(filter(None, found), default=None)


def in_force(margin: ByRegime, switch: Levels | None, population: int) -> float:
    return margin[Regime.of(population, *switch) if switch else Regime.IN](population)
